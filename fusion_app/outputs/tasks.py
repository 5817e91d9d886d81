"""How closely components' time courses follow the task."""

from collections.abc import Iterable

import pandas as pd

from fusion_app.compute.arrays import Array
from fusion_app.stats.components import correlate_rows


def task_correlations(runs: Iterable[tuple[Array, pd.DataFrame]]) -> pd.DataFrame:
    """The (components, trial types) r, each a mean over the runs that have the trial type.

    A run is its (time, components) courses and its (time, trial types) regressors.
    """
    each_run = [
        pd.DataFrame(correlate_rows(courses.T, task.to_numpy(float).T), None, task.columns)
        for courses, task in runs
    ]
    return pd.concat(each_run or [pd.DataFrame()]).groupby(level=0).mean()


def task_columns(correlations: pd.DataFrame) -> dict[str, pd.Series]:
    """The `task_correlations` as columns of a `_components.tsv`."""
    return {f"r_{trial_type}": values for trial_type, values in correlations.items()}

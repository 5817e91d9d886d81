"""The design of one run, or of several that are fitted together, from events and confounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from fusion_app.compute.arrays import Array
from fusion_app.errors import listing
from fusion_app.inputs.bold import BoldRun, read_events
from fusion_app.inputs.bold.events import MIN_VARIANCE_KEPT, responses_to
from fusion_app.inputs.mglm_contrasts import Weights
from fusion_app.notices import Notices

DERIVATIVES = ("derivative", "dispersion")


@dataclass(frozen=True, eq=False)
class TaskDesign:
    """Runs end to end. They share the trial types' columns, and each has its own nuisance.

    Attributes
    ----------
    matrix : (time, columns) DataFrame
        The trial types, their derivatives, then each run's confounds, drifts and constant.
    n_task_columns : int
        The trial types with their derivatives.
    events : DataFrame
        As `read_events` gives them, on the clock of `times`.
    times : (time,) array
        In seconds, running on from one run to the next.
    """

    matrix: pd.DataFrame
    trial_types: list[str]
    n_task_columns: int
    run_lengths: list[int]
    events: pd.DataFrame
    times: Array

    def vector(self, weights: Weights) -> Array:
        """A weight for each column."""
        vector = np.zeros(self.matrix.shape[1])
        vector[[self.trial_types.index(name) for name in weights]] = list(weights.values())
        return vector


def task_design(runs: Sequence[BoldRun], hrf_model: str, notices: Notices) -> TaskDesign:
    tables = [read_events(bold, notices) for bold in runs]
    trial_types = sorted({name for events in tables for name in events["trial_type"]})
    suffixes = ["", *(f"_{kind}" for kind in DERIVATIVES if kind in hrf_model)]
    task = []
    for bold, events in zip(runs, tables, strict=True):
        responses = np.zeros((bold.n_volumes, len(suffixes), len(trial_types)))
        for name, rows in events.groupby("trial_type"):
            column = trial_types.index(str(name))
            responses[..., column] = responses_to(rows, bold.frame_times, hrf_model)
        _check_filter(bold, responses[:, 0], trial_types, notices)
        task.append(responses.reshape(bold.n_volumes, -1))
    names = [name + suffix for suffix in suffixes for name in trial_types]
    n_task_columns = len(names)
    nuisance = [bold.nuisance() for bold in runs]
    for bold, own in zip(runs, nuisance, strict=True):
        names += [f"{name} ({bold.label})" if len(runs) > 1 else name for name in own]
    matrix = pd.DataFrame(np.hstack([np.vstack(task), block_diag(*nuisance)]), None, _apart(names))
    lengths = [bold.n_volumes for bold in runs]
    return TaskDesign(matrix, trial_types, n_task_columns, lengths, *_end_to_end(runs, tables))


def _check_filter(bold: BoldRun, responses: Array, names: list[str], notices: Notices) -> None:
    basis = bold.nuisance_basis()
    kept = (responses - basis @ (basis.T @ responses)).var(axis=0)
    if len(lost := np.flatnonzero(kept < MIN_VARIANCE_KEPT * responses.var(axis=0))):
        notices.warn(
            "The filter and the confounds absorb most of the response to "
            f'{listing(names[column] for column in lost)}. If blocks are long, lower "high_pass".'
        )


def _apart(names: list[str]) -> list[str]:
    """A trial type may be called what a confound or a drift is."""
    distinct: dict[str, None] = {}
    for name in names:
        unused = name
        while unused in distinct:
            unused += "_"
        distinct[unused] = None
    return list(distinct)


def _end_to_end(runs: Sequence[BoldRun], tables: list[pd.DataFrame]) -> tuple[pd.DataFrame, Array]:
    start, events, times = 0.0, [], []
    for bold, table in zip(runs, tables, strict=True):
        events.append(table.assign(onset=table["onset"] + start))
        times.append(bold.frame_times + start)
        start += bold.n_volumes * (bold.t_r or 1.0)
    return pd.concat(events, ignore_index=True), np.concatenate(times)

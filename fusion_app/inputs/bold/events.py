"""Events tables as they really are, and the task regressors that they give."""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from fusion_app.compute.arrays import Array
from fusion_app.errors import BadDataError, FusionError, NoInputError, counted, listing
from fusion_app.inputs.bold.runs import BoldRun
from fusion_app.inputs.bold.timing import SET_IT
from fusion_app.inputs.tables import Table, read_table
from fusion_app.notices import Notices
from fusion_app.stats.components import remove_span

UNNAMED_TYPE = "event"
NO_TYPE = ("", "n/a", "na", "nan", "#n/a")
RESPONSE_SECONDS = 24.0
MIN_VARIANCE_KEPT = 0.25


def read_events_table(path: Path, column: str | None, notices: Notices) -> pd.DataFrame:
    """The table's usable rows as `onset`, `duration` and `trial_type`, on its own clock.

    There is a `modulation` too where the table scales its events.
    """
    table = read_table(path)
    onsets = table.numbers(_required(table, "onset"))
    durations = table.numbers(_required(table, "duration"))
    for row in np.flatnonzero(durations < 0)[:1]:
        where = f"{path}, line {table.lines[row]}"
        raise BadDataError(where, "the duration is negative.", "Give seconds, 0 or n/a.")
    types = _trial_types(table, column, notices)
    events = pd.DataFrame({"onset": onsets, "duration": durations, "trial_type": types})
    if (heights := _modulation(table, notices)) is not None:
        events["modulation"] = heights
    for name, label in (("onset", "an onset"), ("trial_type", "a trial type")):
        if n_missing := int(events[name].isna().sum()):
            notices.note(f"{path.name}: left out {counted(n_missing, 'event')} without {label}.")
            events = events.dropna(subset=name)
    if events.empty:
        remedy = "Give each event an onset in seconds and a trial type."
        raise BadDataError(path, "it has no event with an onset and a trial type.", remedy)
    if n_unknown := int(events["duration"].isna().sum()):
        notices.note(f"{path.name}: took {counted(n_unknown, 'duration')} of n/a as 0.")
    return events.fillna({"duration": 0.0}).sort_values("onset", kind="stable", ignore_index=True)


def _column(table: Table, name: str) -> str | None:
    try:
        return table.column_name(name)
    except FusionError:
        return None


def _required(table: Table, name: str) -> str:
    if column := _column(table, name):
        return column
    raise BadDataError(
        table.path,
        f'there is no column "{name}". It has {listing(table.columns)}.',
        "An events table needs a header, with onset and duration in seconds.",
    )


def _modulation(table: Table, notices: Notices) -> Array | None:
    """Each event's height, where the table gives any other than 1."""
    name = _column(table, "modulation")
    if name is None or not any(table.text(name)):
        return None
    if not table.is_numeric(name):
        notices.warn('The events\' "modulation" column holds text, and is ignored.')
        return None
    heights = table.numbers(name)
    if n_unknown := int(np.isnan(heights).sum()):
        notices.note(f"{table.path.name}: took {counted(n_unknown, 'modulation')} of n/a as 1.")
    heights = np.nan_to_num(heights, nan=1.0)
    if (heights == 1).all():
        return None
    notices.note('Each event\'s response is scaled by its "modulation", which is not centred.')
    return heights


def _trial_types(table: Table, column: str | None, notices: Notices) -> list[str | None]:
    name = table.column_name(column) if column else _column(table, "trial_type")
    if name is None:
        others = [name for name in table.columns if name.lower() not in ("onset", "duration")]
        if others:
            notices.warn(
                f'The events have no trial_type, so all count as one condition, "{UNNAMED_TYPE}". '
                f'To tell them apart, set "trial_type_column" to one of {listing(others)}.'
            )
        return [UNNAMED_TYPE] * len(table)
    # Not `Table.text`: "NULL" and "-" are names that experiments give to conditions.
    cells = table.columns[name]
    types = [None if cell.lower() in NO_TYPE else " ".join(cell.split()) for cell in cells]
    distinct = sorted(set(filter(None, types)))
    folded = Counter(text.casefold() for text in distinct)
    if alike := [text for text in distinct if folded[text.casefold()] > 1]:
        notices.warn(f"The trial types {listing(alike)} differ only in case, and are kept apart.")
    return types


def read_events(run: BoldRun, notices: Notices) -> pd.DataFrame:
    """The run's `onset`, `duration` and `trial_type`, on the clock of `run.frame_times`.

    Onsets are earlier by the volumes dropped. An event that cannot reach a kept volume is left
    out, and one that began long before the first is shortened.
    """
    path = run.files.events
    if path is None:
        remedy = 'Add its _events.tsv, or name the tables with "events" in the "bold" section.'
        raise NoInputError(run.path, "it has no events table.", remedy)
    if run.t_r is None:
        raise BadDataError(run.path, "its events need a repetition time.", SET_IT)
    events = read_events_table(path, run.settings.trial_type_column, notices)
    length = (run.n_dropped + run.n_volumes) * run.t_r
    n_late = int((events["onset"] > length).sum())
    if 2 * n_late > len(events):
        raise BadDataError(
            path,
            f"{n_late} of its {len(events)} events start after the run ends at {length:g} s.",
            f"Check that onsets are in seconds, and that the repetition time is {run.t_r:g} s.",
        )
    if n_late:
        notices.warn(
            f"{path.name}: left out {counted(n_late, 'event')} after the run's end at {length:g} s."
        )
    onsets = events["onset"] - run.n_dropped * run.t_r
    starts = onsets.clip(lower=run.frame_times[0] - RESPONSE_SECONDS)
    events = events.assign(onset=starts, duration=events["duration"] - (starts - onsets))
    events = events[(events["duration"] >= 0) & (starts < run.frame_times[-1])]
    if events.empty:
        remedy = 'Check its onsets, and "dummy_scans".'
        raise BadDataError(path, "none of its events falls within the volumes kept.", remedy)
    return events.reset_index(drop=True)


def task_regressors(run: BoldRun, notices: Notices) -> pd.DataFrame:
    """A column for each trial type: convolved with SPM's HRF, and cleaned as the data are.

    For models that only compare their results with the task. A run without usable events gives
    no columns, and a fault in its table is a warning.
    """
    regressors = pd.DataFrame(index=range(run.n_volumes))
    if run.files.events is None:
        return regressors
    try:
        events = read_events(run, notices)
    except FusionError as error:
        notices.warn(f"The task is not shown. {error.where}: {error.cause} {error.remedy}")
        return regressors
    basis, columns = run.nuisance_basis(), {}
    for name, rows in events.groupby("trial_type"):
        response = responses_to(rows, run.frame_times, "spm")[:, 0]
        cleaned = remove_span(basis, response)
        if cleaned.var() < MIN_VARIANCE_KEPT * response.var():
            notices.warn(
                f'The filter and the confounds remove most of the response to "{name}". '
                'If its blocks are long, lower "high_pass".'
            )
        if cleaned.var() > 1e-12 * response.var():
            columns[name] = cleaned
    return pd.DataFrame(columns, regressors.index)


def responses_to(events: pd.DataFrame, frame_times: Array, hrf_model: str) -> Array:
    """The events convolved with one of nilearn's models: a column, then one for each derivative."""
    from nilearn.glm.first_level import compute_regressor

    heights = events.get("modulation", np.ones(len(events)))
    condition = (events["onset"], events["duration"], heights)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some stimulus onsets are earlier")
        return np.asarray(compute_regressor(condition, hrf_model, frame_times)[0])

"""Each participant's cleaned runs as one view, held on disk."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.files import writing_to
from fusion_app.inputs.bold import BoldGroup, Selection
from fusion_app.inputs.bold.group import pool
from fusion_app.workflows.avica.pairing import drop_incomplete, runs_by_subject
from fusion_app.workflows.bold import announce_failures, clean_runs, gather_group
from fusion_app.workflows.run import Run


def spatial_views(run: Run, selection: Selection) -> list[BoldGroup]:
    """Each participant's runs, under the mask that everyone fills."""
    everyone = gather_group(run, selection)
    return [replace(everyone, runs=own) for own in runs_by_subject(selection).values()]


def temporal_views(run: Run, selection: Selection) -> list[BoldGroup]:
    """Each participant's runs, on their own grid and under their own mask."""
    clean_runs(run, selection)
    views = {}
    for subject, runs in runs_by_subject(selection).items():
        own = Selection(list(runs))
        views[subject] = pool(own, run.cache_dir, run.notices)
        for failure in own.failures:
            selection.fail(next(b for b in runs if b.path == failure.file.path), failure.error)
    drop_incomplete(selection)
    announce_failures(run, selection)
    return [views[subject] for subject in selection.subjects]


@contextmanager
def joined(run: Run, views: Sequence[BoldGroup]) -> Iterator[list[Array]]:
    """Each view as a (time, places) memory map, in which every run's series have unit variance."""
    with writing_to(run.cache_dir):
        scratch = tempfile.TemporaryDirectory(dir=run.cache_dir, ignore_cleanup_errors=True)
    with scratch as folder:
        path = Path(folder, "views")  # One file, since each map holds a descriptor open.
        ends = []
        with writing_to(path), path.open("wb") as file:
            for done, view in enumerate(views, 1):
                for data in view:
                    sd = np.sqrt(np.einsum("tv,tv->v", data, data, dtype=float) / len(data))
                    file.write(np.ascontiguousarray(data / sd.astype(np.float32)).data)
                ends.append(file.tell() // np.dtype(np.float32).itemsize)
                run.progress("Joining runs", done, len(views))
        parts = np.split(np.memmap(path, np.float32, "r"), ends[:-1])
        yield [part.reshape(-1, view.masked.size) for part, view in zip(parts, views, strict=True)]


def by_run(view: BoldGroup, rows: Array) -> list[Array]:
    """Split an array that has a row for each of the view's time points."""
    return np.split(rows, np.cumsum([bold.n_volumes for bold in view.runs])[:-1])

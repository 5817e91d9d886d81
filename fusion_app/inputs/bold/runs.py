"""A run that is checked and ready to read, with all that is settled before its data are."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import orth

from fusion_app.compute.arrays import Array
from fusion_app.errors import BadDataError, NoInputError, UsageError, counted
from fusion_app.inputs.bold.companions import RunFiles
from fusion_app.inputs.bold.confounds import confound_columns, count_unsteady, read_confounds
from fusion_app.inputs.bold.patterns import keyed
from fusion_app.inputs.bold.series import open_series
from fusion_app.inputs.bold.timing import SET_IT, repetition_time, seconds_in
from fusion_app.inputs.entities import SHORT_NAMES
from fusion_app.inputs.map_files import MapFile, open_maps
from fusion_app.inputs.masks import read_mask
from fusion_app.inputs.spaces import Space, VolumeSpace
from fusion_app.spec.bold import Bold

DEFAULT_HIGH_PASS = 0.01
MIN_DIMENSIONS = 5
MIN_HEAD_MM = 100


def run_label(entities: Mapping[str, str]) -> str:
    """What messages and reports call a run, such as sub-01_task-rest_run-2."""
    ordered = {"subject": entities["subject"], **entities}
    shown = [key for key in ordered if key not in ("desc", "space", "res", "den", "cohort")]
    return "_".join(f"{SHORT_NAMES.get(key, key)}-{ordered[key]}" for key in shown)


@dataclass(frozen=True, eq=False)
class BoldRun:
    """One run without its data. It can be sent to another process.

    Attributes
    ----------
    n_places : int
        The size of its mask, or of its whole space where it has none.
    n_volumes, n_dropped : int
        The volumes kept, and those dropped before them.
    t_r : float or None
        In seconds. Only regional time series may lack it.
    start_time : float
        Seconds from a volume's onset to the moment that slice timing moved it to.
    confounds : (n_volumes, columns) DataFrame
        The spec's confounds, without gaps or constant columns.
    """

    files: RunFiles
    settings: Bold
    space: Space
    n_places: int
    n_volumes: int
    n_dropped: int
    t_r: float | None
    start_time: float
    confounds: pd.DataFrame
    warnings: tuple[str, ...]

    @property
    def path(self) -> Path:
        return self.files.bold.path

    @property
    def subject(self) -> str:
        return self.files.bold.subject

    @property
    def entities(self) -> dict[str, str]:
        """Those that its outputs carry: the source's, without desc."""
        return keyed(self.files.bold, ["desc"])

    @property
    def label(self) -> str:
        return run_label(self.entities)

    @property
    def template(self) -> str | None:
        return self.entities.get("space")

    @property
    def sources(self) -> list[Path]:
        files = self.files
        return [path for path in (self.path, files.mask, files.confounds, files.events) if path]

    @property
    def megabytes(self) -> float:
        """The most that its cleaned data take."""
        return 4 * self.n_volumes * self.n_places / 2**20

    @property
    def high_pass(self) -> float:
        """The cut-off in Hz, or 0."""
        default = DEFAULT_HIGH_PASS if self.t_r else 0.0
        return default if self.settings.high_pass is None else self.settings.high_pass

    @property
    def frame_times(self) -> Array:
        """Each kept volume's time in seconds, on the clock of `read_events`."""
        return self.start_time + np.arange(self.n_volumes) * (self.t_r or 1.0)

    def nuisance(self) -> pd.DataFrame:
        """What cleaning regresses out: the confounds, the filter's cosines and a constant."""
        from nilearn.signal import create_cosine_drift

        cosines = create_cosine_drift(self.high_pass, self.frame_times)
        names = [f"drift_{order}" for order in range(1, cosines.shape[1])]
        return pd.concat(
            [self.confounds, pd.DataFrame(cosines, None, [*names, "constant"])], axis=1
        )

    def nuisance_basis(self) -> Array:
        """An orthonormal (n_volumes, n_removed) basis of `nuisance`."""
        varying = self.nuisance().to_numpy()[:, :-1]
        centred = varying - varying.mean(axis=0)
        columns = np.column_stack([centred, np.ones(self.n_volumes)])
        # Tables hold few digits, so a column that repeats others differs by its rounding.
        return np.asarray(orth(columns / np.linalg.norm(columns, axis=0), rcond=1e-6))

    @property
    def n_removed(self) -> int:
        """The dimensions of time that cleaning removes, the mean included."""
        return int(self.nuisance_basis().shape[1])


def open_file(path: Path, settings: Bold) -> MapFile:
    return open_series(path) if settings.table else open_maps(path, stacked=True)


def open_run(files: RunFiles, settings: Bold) -> BoldRun:
    """Check everything about a run that needs no more than its header and its tables."""
    path = files.bold.path
    maps = open_file(path, settings)
    warnings: list[str] = []
    table = None
    if files.confounds and (settings.confounds or settings.dummy_scans is None):
        table = read_confounds(files.confounds, maps.n_maps)
    elif settings.confounds:
        remedy = 'Name the tables with "confounds_table", or remove "confounds" from the spec.'
        raise NoInputError(path, "it has no confounds table.", remedy)
    n_dropped = settings.dummy_scans or 0
    if table and settings.dummy_scans is None:
        n_dropped = count_unsteady(table)
    _check_length(maps, n_dropped)
    n_volumes = maps.n_maps - n_dropped
    columns = confound_columns(table, settings.confounds, n_dropped, warnings) if table else {}
    t_r = repetition_time(settings.t_r, files.sidecar, maps, warnings)
    if t_r is None and (not settings.table or settings.high_pass):
        raise BadDataError(path, "neither a sidecar nor its header has a repetition time.", SET_IT)
    run = BoldRun(
        files,
        settings,
        _corrected_space(maps, settings, warnings),
        int(read_mask(files.mask, maps.space).sum()) if files.mask else maps.space.size,
        n_volumes,
        n_dropped,
        t_r,
        seconds_in(files.sidecar, "StartTime", path) or 0.0,
        pd.DataFrame(columns, range(n_volumes), dtype=float),
        tuple(warnings),
    )
    _check_dimensions(run)
    return run


def _check_length(maps: MapFile, n_dropped: int) -> None:
    if maps.n_maps - n_dropped <= MIN_DIMENSIONS:
        dropped = f", of which {n_dropped} are to be dropped" if n_dropped else ""
        raise BadDataError(
            maps.path,
            f"it has {counted(maps.n_maps, 'volume')}{dropped}.",
            f"Give a time series that keeps more than {MIN_DIMENSIONS}.",
        )


def _check_dimensions(run: BoldRun) -> None:
    if run.t_r and run.high_pass >= 0.5 / run.t_r:
        raise UsageError(
            "bold.high_pass",
            f"{run.high_pass:g} Hz would remove everything at a repetition time of {run.t_r:g} s.",
            f"It is in Hz: for a period of {run.high_pass:g} s, give {1 / run.high_pass:.3g}.",
        )
    if run.n_volumes - run.n_removed < MIN_DIMENSIONS:
        raise BadDataError(
            run.path,
            f"the filter and the confounds remove {run.n_removed} of its {run.n_volumes} "
            "dimensions of time.",
            'Name fewer "confounds", or lower "high_pass".',
        )


def _corrected_space(maps: MapFile, settings: Bold, warnings: list[str]) -> Space:
    space = maps.space
    if not isinstance(space, VolumeSpace):
        for key in ("smoothing_fwhm", "voxel_size"):
            if getattr(settings, key):
                cause = f"it applies to volumes, and the runs have {space.describe()}."
                raise UsageError(f"bold.{key}", cause, "Remove it.")
        return space
    if settings.voxel_size is None:
        if not space.xform_code and max(space.voxel_size * space.shape) < MIN_HEAD_MM:
            warnings.append(
                "the header gives no orientation, and a field of view too small for a human "
                f'head ({space.describe()}). If its voxels are larger, set "voxel_size".'
            )
        return space
    sizes = np.array(settings.voxel_size)[np.argsort(space.orientation[:, 0])]
    origin = np.linalg.inv(space.affine)[:3, 3]
    affine = space.affine * [*(sizes / space.voxel_size), 1]
    affine[:3, 3] = -affine[:3, :3] @ origin
    return replace(space, affine=affine)

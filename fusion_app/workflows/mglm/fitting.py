"""Fitting a job's contrasts. Fits are cached, so that the group level repeats none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.records import WithExtras
from fusion_app.compute.threads import one_blas_thread
from fusion_app.errors import BadDataError
from fusion_app.inputs.bold import load_run
from fusion_app.inputs.bold.contrasts import Weights
from fusion_app.inputs.bold.design import TaskDesign, lagged_responses
from fusion_app.inputs.bold.group import NOTABLE_LOSS
from fusion_app.inputs.cache import CacheEntry
from fusion_app.inputs.spaces import MaskedSpace, VolumeSpace
from fusion_app.models.mglm.lag import best_lag
from fusion_app.notices import Notices
from fusion_app.outputs.mglm import ContrastFit
from fusion_app.outputs.model_file import nested, under
from fusion_app.spec.mglm import MglmSpec
from fusion_app.stats.time_axis import TimeAxis
from fusion_app.workflows.bold_jobs import Job
from fusion_app.workflows.run import Run

LAGS = np.arange(-10.0, 11.0)
# People's responses differ by a second or two, and so do the regions of one brain.
NOTABLE_LAG, NOTABLE_GAIN = 3.0, 1.2


class _Stacked(NamedTuple):
    data: Array
    mask: Mask
    mean: Array
    warnings: list[str]


class Stacked(WithExtras, _Stacked):
    """Runs end to end, under the mask that all of them fill."""

    has_mean: bool = True


def _stacked(job: Job) -> Stacked:
    runs = [load_run(bold, regress=False) for bold in job.runs]
    warnings = [text for clean in runs for text in clean.warnings]
    mask = np.logical_and.reduce([clean.masked.mask for clean in runs])
    if not mask.any():
        remedy = 'Check their masks and their alignment, or remove "combine_runs".'
        raise BadDataError(job.label, "there is no voxel in which all its runs have data.", remedy)
    if (lost := 1 - mask.sum() / max(clean.masked.size for clean in runs)) > NOTABLE_LOSS:
        warnings.append(f"The mask that all runs fill lacks {lost:.0%} of the largest run's.")
    data = np.empty((sum(bold.n_volumes for bold in job.runs), mask.sum()), np.float32)
    start, has_mean = 0, all(clean.has_mean for clean in runs)
    while runs:  # Each run is freed once it is copied.
        clean = runs.pop(0)
        rows = data[start : start + len(clean.data)]
        clean.data.compress(mask[clean.masked.mask], axis=1, out=rows)
        start += len(rows)
    return Stacked(data, mask, data.mean(axis=0), warnings).having(has_mean=has_mean)


@dataclass
class Fitter:
    """Reads the job's data only if a fit is not in the cache."""

    run: Run
    spec: MglmSpec
    job: Job
    design: TaskDesign

    @cached_property
    def _stacked(self) -> Stacked:
        return _stacked(self.job)

    @property
    def _space(self) -> VolumeSpace:
        space = self.job.runs[0].space
        assert isinstance(space, VolumeSpace)
        return space

    def fits(self, contrasts: dict[str, Weights]) -> Iterator[ContrastFit]:
        voxel_volume = abs(float(np.linalg.det(self._space.affine)))
        for name, weights in contrasts.items():
            stored = self._stored(self.design.vector(weights))
            for text in stored["data_warnings"].tolist():
                self.run.notices.warn(text)
            for text in stored["fit_warnings"].tolist():
                self.run.notices.warn(f'"{name}": {text}')
            model = self.run.estimator(self.spec)
            for key, value in under("estimator", stored).items():
                setattr(model, f"{key}_", value if value.ndim else value.item())
            masked = MaskedSpace(self._space, stored["mask"])
            yield ContrastFit(
                name,
                weights,
                model,
                masked,
                stored["mean"],
                voxel_volume,
                float(stored["grand_mean"]),
                self.job.runs[0].template,
                self.run.atlas,
            )

    @cached_property
    def _axes(self) -> list[TimeAxis]:
        return [bold.time_axis(regressed=False) for bold in self.job.runs]

    def _entry(self, *settings: object) -> CacheEntry:
        runs = self.job.runs
        return CacheEntry.of(
            self.run.cache_dir,
            [path for bold in runs for path in bold.data_files],
            (self.spec.model, self.spec.bold.model_dump(), *settings),
            (self.design.matrix.to_numpy(), [bold.file_rows for bold in runs], self.design.times),
        )

    def lag(self) -> float | None:
        """The seconds by which the responses follow the design, with a warning if they are many."""
        entry = self._entry("lag")
        if not (stored := entry.load()):
            design = self.design
            lagged = lagged_responses(self.job.runs, design.trial_types, self.spec.hrf_model, LAGS)
            nuisance = design.matrix.to_numpy()[:, design.n_task_columns :]
            with self.run.fitting(self.job.label), one_blas_thread():
                coords = self._space.coordinates(np.flatnonzero(self._stacked.mask))
                found = best_lag(self._stacked.data, coords, lagged, LAGS, nuisance, self._axes)
            entry.store(stored := {"lag": np.array(found or ())})
        if not len(stored["lag"]):
            return None
        lag, gain = stored["lag"].tolist()
        if abs(lag) >= NOTABLE_LAG and gain > NOTABLE_GAIN:
            self.run.notices.warn(
                f"The events look mistimed: the responses fit best {abs(lag):g} s "
                f"{'later' if lag > 0 else 'earlier'} than modelled. Check the onsets against "
                "discarded volumes and slice timing. A misfit costs power, and can give one trial "
                'type the response to another. To move them all, set "onset_shift" to '
                f"{self.spec.bold.onset_shift + lag:g}."
            )
        return float(lag)

    def _stored(self, contrast: Array) -> dict[str, Array]:
        model = self.run.estimator(self.spec)
        entry = self._entry(model.get_params(), contrast)
        # A fit that was cached without the check for rhythms is made again.
        if (stored := entry.load()) and "rhythm_periods" in under("estimator", stored):
            return stored
        data, mask, mean, data_warnings = self._stacked
        coords, said = self._space.coordinates(np.flatnonzero(mask)), Notices()
        with self.run.fitting(self.job.label, said):
            model.fit(data, self.design.matrix, coords, contrast, time_axes=self._axes)
        stored = nested("estimator", model.to_arrays()) | {
            "mask": mask,
            "mean": mean,
            "grand_mean": np.array(mean.mean(dtype=float) if self._stacked.has_mean else np.nan),
            "data_warnings": np.array(data_warnings, dtype=str),
            "fit_warnings": np.array(said.warnings, dtype=str),
        }
        entry.store(stored)
        return stored

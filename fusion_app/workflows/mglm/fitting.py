"""Fitting a job's contrasts. Fits are cached, so that the group level repeats none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.threads import one_blas_thread
from fusion_app.errors import BadDataError
from fusion_app.inputs.bold import load_run
from fusion_app.inputs.bold.group import NOTABLE_LOSS
from fusion_app.inputs.cache import CacheEntry
from fusion_app.inputs.mglm_contrasts import Weights
from fusion_app.inputs.mglm_design import TaskDesign
from fusion_app.inputs.spaces import MaskedSpace, VolumeSpace
from fusion_app.notices import Notices
from fusion_app.outputs.mglm import ContrastFit
from fusion_app.outputs.model_file import nested, under
from fusion_app.spec.mglm import MglmSpec
from fusion_app.workflows.bold_jobs import Job
from fusion_app.workflows.run import Run


class Stacked(NamedTuple):
    """Runs end to end, under the mask that all of them fill."""

    data: Array
    mask: Mask
    mean: Array
    warnings: list[str]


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
    start = 0
    while runs:  # Each run is freed once it is copied.
        clean = runs.pop(0)
        rows = data[start : start + len(clean.data)]
        clean.data.compress(mask[clean.masked.mask], axis=1, out=rows)
        start += len(rows)
    return Stacked(data, mask, data.mean(axis=0), warnings)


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
            yield ContrastFit(name, weights, model, masked, stored["mean"], voxel_volume)

    def _stored(self, contrast: Array) -> dict[str, Array]:
        model, runs = self.run.estimator(self.spec), self.job.runs
        entry = CacheEntry.of(
            self.run.cache_dir,
            [path for bold in runs for path in (bold.path, bold.files.mask) if path],
            (self.spec.model, model.get_params(), self.spec.bold.model_dump()),
            (self.design.matrix.to_numpy(), contrast, [bold.n_dropped for bold in runs]),
        )
        if stored := entry.load():
            return stored
        data, mask, mean, data_warnings = self._stacked
        coords, said = self._space.coordinates(np.flatnonzero(mask)), Notices()
        # The fit is thousands of small products, on which more threads only wait for each other.
        with self.run.fitting(self.job.label, said), one_blas_thread():
            model.fit(
                data, self.design.matrix, coords, contrast, run_lengths=self.design.run_lengths
            )
        stored = nested("estimator", model.to_arrays()) | {
            "mask": mask,
            "mean": mean,
            "data_warnings": np.array(data_warnings, dtype=str),
            "fit_warnings": np.array(said.warnings, dtype=str),
        }
        entry.store(stored)
        return stored

"""From raw voxels to the series that the mixture sees."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.models.mglm.design import Design
from fusion_app.stats.checks import InvalidDataError

BLOCK_VALUES = 2**18


def blocks(n_rows: int, row_length: int, n_values: int = BLOCK_VALUES) -> Iterator[slice]:
    """Slices of rows that hold about `n_values` values each."""
    step = max(1, n_values // row_length)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


@dataclass(frozen=True)
class Standardised:
    """The voxels that have noise in every run, without their nuisance and at unit variance.

    Attributes
    ----------
    varying : (all voxels,) bool array
    series : (voxels, time) float32 array
    nuisance_weights : (voxels, nuisance) array
        What was removed, in the units of `series`, apart from the runs' means.
    raw_effects : (voxels,) array
        The least-squares contrast in the data's own units.
    """

    varying: Mask
    series: Array
    nuisance_weights: Array
    raw_effects: Array


def _equalise_runs(block: Array, design: Design, precision: float) -> Mask:
    """In place, give each run of each row zero mean and unit noise; say which rows have noise."""
    varying = np.ones(len(block), dtype=bool)
    for run, basis in zip(design.runs, design.run_bases, strict=True):
        values = block[:, run]
        peak = np.abs(values).max(axis=1, keepdims=True)
        values /= np.where(peak > 0, peak, 1.0)
        values -= values.mean(axis=1, keepdims=True)
        residuals = values - (values @ basis) @ basis.T
        noise = np.sqrt(np.einsum("it,it->i", residuals, residuals) / (len(basis) - basis.shape[1]))
        varying &= noise > precision
        values /= np.maximum(noise, precision)[:, None]
    return varying


def standardise(data: Array, design: Design) -> Standardised:
    """Standardise (time, voxels) data, block by block."""
    n_volumes, n_voxels = data.shape
    precision = float(np.finfo(np.float32).eps) if data.dtype == np.float32 else 1e-12
    varying = np.empty(n_voxels, dtype=bool)
    series = np.empty((n_voxels, n_volumes), dtype=np.float32)
    nuisance_weights = np.empty((n_voxels, design.nuisance.shape[1]), dtype=np.float32)
    raw_effects = np.empty(n_voxels)
    filled = 0
    for columns in blocks(n_voxels, n_volumes):
        block = np.array(data[:, columns].T, dtype=np.float64, order="C")
        raw_effects[columns] = block @ design.regressor / (design.regressor @ design.regressor)
        varying[columns] = _equalise_runs(block, design, precision)
        block = block[varying[columns]]
        weights = block @ design.nuisance
        block -= weights @ design.nuisance.T
        spread = np.sqrt(np.einsum("it,it->i", block, block) / n_volumes)[:, None]
        rows = slice(filled, filled + len(block))
        series[rows], nuisance_weights[rows] = block / spread, weights / spread
        filled = rows.stop
    if filled < 2:
        raise InvalidDataError(
            f"Only {filled} of the {n_voxels} voxels of data have noise in every run; the rest "
            "are flat, or the design fits them exactly. Check the mask and the runs."
        )
    return Standardised(varying, series[:filled], nuisance_weights[:filled], raw_effects[varying])

"""Robust variance normalisation: scale each voxel by its noise, not by its signal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner, ByPart
from fusion_app.compute.disk import changing
from fusion_app.models.linked_ica.blocks import VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.holes import fill_from_subspace
from fusion_app.models.linked_ica.spectrum import Covariances, clear_spectra

MIN_ROUNDS, MAX_ROUNDS = 2, 15
SETTLED_HOLES = 0.005
"""The mean square by which what fills the holes may still change a scan, in units of noise."""
ENOUGH_VALUES = 6e6
"""A source that so many independent values do not show is too weak to change a voxel's scale."""
ENOUGH_DOF, FEWEST_DOF, DOF_FOR_A_PARTICIPANT = 20_000, 6000, 2
MAX_LEVERAGE = 0.5
VOXELS_PER_DIMENSION = 20
"""With fewer, a voxel has so much say in the signal subspace that its own noise hides there."""
MIN_NOISE_VARIANCE = 0.02
"""Of the modality's typical noise share; else a voxel that the signal fits by luck explodes."""
SAFE_DIFFERENCE = 0.2
"""A smaller share of noise is not taken as a difference of float32 sums."""


@dataclass(frozen=True)
class _Signal:
    """One modality's signal subspace among its ordinary `scans`."""

    scans: Mask
    basis: Array
    gains: Array
    leverage_weights: Array
    dof_per_voxel: float
    floor: float
    n_lost: int


def _rescale(block: VoxelBlock, signals: Mapping[int, _Signal], shares: Array) -> float:
    """This share of each modality's voxels. Fill any holes better too, and return that change."""
    with changing(block.data) as data:
        held = replace(block, data=data)
        change, n_holes = _refill(held, signals)
        for index, (t, columns, sample) in enumerate(held.samples(shares)):
            std = np.ones(len(block.columns), np.float32)  # Quicker than dividing chosen columns.
            std[columns] = _noise_std(sample, signals[t], n_holes[index, columns])
            data[index] /= std
            block.scale[index] *= std
    return change


def _refill(block: VoxelBlock, signals: Mapping[int, _Signal]) -> tuple[float, Array]:
    """The change, and each voxel's holes among the ordinary scans."""
    change = 0.0
    n_holes = np.zeros(block.scale.shape, dtype=np.float32)
    for index, rows, holes in block.each_hole():
        signal = signals[block.members[index]]
        basis = np.zeros((len(signal.scans), signal.basis.shape[1] + 1), dtype=np.float32)
        basis[signal.scans, 0], basis[signal.scans, 1:] = len(signal.basis) ** -0.5, signal.basis
        change = max(
            change, fill_from_subspace(block.data[index], rows, holes, basis, signal.gains)
        )
        n_holes[index] = holes[signal.scans[rows]].sum(axis=0)
    return change, n_holes


def _noise_std(data: Array, signal: _Signal, n_holes: Array) -> Array:
    usable = data if signal.scans.all() else data[signal.scans]
    scores = signal.basis.T @ usable
    total = np.einsum("ij,ij->j", usable, usable)
    squares = total - np.einsum("ij,ij->j", scores, scores)
    if len(close := np.flatnonzero(squares < SAFE_DIFFERENCE * total)):
        residual = signal.basis @ scores.take(close, axis=1) - usable.take(close, axis=1)
        squares[close] = np.einsum("ij,ij->j", residual, residual)
    # A voxel that helped to shape the subspace has lost some of its own noise to it.
    leverage = signal.leverage_weights @ scores**2
    free = np.maximum(len(usable) - signal.n_lost - len(scores) - n_holes, 1)
    noise = squares / (free * (1 - np.minimum(leverage, MAX_LEVERAGE)))
    # A direction that one voxel makes alone is its noise, which stood out among quieter voxels.
    is_alone = leverage * signal.dof_per_voxel > MAX_LEVERAGE
    floor = np.where(is_alone, 1, signal.floor) * total / (len(usable) - 1)
    return np.asarray(np.sqrt(np.maximum(noise, floor)), np.float32)


def normalise(blocks: BlockRunner[VoxelBlock], design: Design, ordinary: Mask) -> None:
    """Divide each voxel by its standard deviation outside its modality's signal subspace.

    Each modality is treated alone, so every structure and noise model sees the same data.
    """
    floors = np.empty(len(ordinary))
    enough = min(max(ENOUGH_VALUES / design.n_subjects, FEWEST_DOF), ENOUGH_DOF)
    most_dof = max(enough, DOF_FOR_A_PARTICIPANT * design.n_subjects)
    for round_number in range(MAX_ROUNDS):
        covariances = Covariances(blocks, design, most_dof)
        spectra = clear_spectra(covariances, design, ordinary, VOXELS_PER_DIMENSION)
        if round_number == 0:
            totals = np.sum(covariances.diagonals * ordinary, axis=1)
            noise_share = 1 - np.array([values.sum() for values, _ in spectra]) / totals
            floors = MIN_NOISE_VARIANCE * np.maximum(noise_share, 1e-2)
        signals = [
            _Signal(
                scans=scans,
                basis=vectors[scans].astype(np.float32),
                gains=np.append(1, np.maximum(1 - 1 / values, 0)).astype(np.float32),
                leverage_weights=(1 / (covariances.dof[t] * values)).astype(np.float32),
                dof_per_voxel=float(design.dof_per_voxel[t]),
                floor=float(floors[t]),
                n_lost=int(design.n_lost[t]),
            )
            for t, ((values, vectors), scans) in enumerate(zip(spectra, ordinary, strict=True))
        ]
        # The next round sees only the sample, so the others can wait for it.
        shares = covariances.shares if round_number + 1 < MIN_ROUNDS else np.ones(len(signals))
        change = max(blocks.map(_rescale, ByPart(enumerate(signals)), shares))
        if round_number + 1 >= MIN_ROUNDS and change < SETTLED_HOLES:
            break

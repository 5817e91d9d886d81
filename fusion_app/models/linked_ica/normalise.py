"""Robust variance normalisation: scale each voxel by its noise, not by its signal."""

from collections.abc import Sequence

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner
from fusion_app.models.linked_ica.blocks import VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.spectrum import Covariances, signal_spectra

ROUNDS = 2
MIN_NOISE_VARIANCE = 0.02
"""Of the modality's typical noise share; else a voxel that the signal fits by luck explodes."""


def _rescale(block: VoxelBlock, bases: Sequence[Array], scans: Mask, floors: Array) -> None:
    for index, t in enumerate(block.members):
        data = block.data[index]
        usable = data if scans[t].all() else data[scans[t]]
        basis = bases[t][scans[t]]
        residual = basis @ (basis.T @ usable)
        residual -= usable
        noise = np.einsum("ij,ij->j", residual, residual) / (len(usable) - 1 - basis.shape[1])
        total = np.einsum("ij,ij->j", usable, usable) / (len(usable) - 1)
        std = np.sqrt(np.maximum(noise, np.float32(floors[t]) * total))
        data /= std
        block.scale[index] *= std


def normalise(blocks: BlockRunner[VoxelBlock], design: Design, ordinary: Mask) -> None:
    """Divide each voxel by its standard deviation outside its modality's signal subspace.

    Each modality is treated alone, so every structure and noise model sees the same data.
    """
    floors = np.empty(len(ordinary))
    for round_number in range(ROUNDS):
        covariances = Covariances(blocks, design)
        signals = signal_spectra(blocks, covariances, design, ordinary)
        if round_number == 0:
            totals = np.sum(covariances.diagonals * ordinary, axis=1)
            noise_share = 1 - np.array([signal.values.sum() for signal in signals]) / totals
            floors = MIN_NOISE_VARIANCE * np.maximum(noise_share, 1e-2)
        bases = [signal.vectors.astype(np.float32) for signal in signals]
        blocks.map(_rescale, bases, ordinary, floors)


def recentre(block: VoxelBlock, present: Mask) -> None:
    """Make each voxel's mean over all its scans zero."""
    for index, t in enumerate(block.members):
        shift = (present[t] / present[t].sum()).astype(np.float32) @ block.data[index]
        np.subtract(block.data[index], shift, out=block.data[index], where=present[t, :, None])
        block.mean[index] += shift * block.scale[index]

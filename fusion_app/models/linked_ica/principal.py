"""Principal components across all modalities, when some scans are missing or ruined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.slices import ONE_THREAD, Slicer
from fusion_app.models.linked_ica.spectrum import (
    POWER_ITERATIONS,
    Covariances,
    Spectrum,
    centred,
    clear_spectra,
    eigen,
    signal_rank,
    subspace_iteration,
)

OUTLYING_ENERGY = 2.0
MIN_DOF_TO_JUDGE = 30
VOXELS_PER_DIMENSION = 3
BRIDGING_ROUNDS = 6
MAX_PREDICTORS, MAX_FEATURES = 100, 300


@dataclass(frozen=True)
class Bridge:
    """A linear map over participants that stands in for one modality's unusable scans.

    Left at zero, those rows would make a shared course look different in each modality, and the
    fit would start with it split in two. Only the start sees the stand-ins.

    Attributes
    ----------
    scans : (subjects,) bool array
        The usable ones.
    basis, predicted : (subjects, rank) arrays
        The modality's signal subspace, and its prediction in the other rows.
    """

    scans: Mask
    basis: Array
    predicted: Array

    def forward(self, vectors: Array) -> Array:
        own = centred(vectors, self.scans)
        whole = own + self.predicted @ (self.basis.T @ own)
        return np.asarray(whole - whole.mean(axis=0))

    def backward(self, vectors: Array) -> Array:
        whole = vectors - vectors.mean(axis=0)
        return centred(whole + self.basis @ (self.predicted.T @ whole), self.scans)


@dataclass(frozen=True)
class PrincipalSpace:
    """What all starts share.

    Attributes
    ----------
    vectors : (subjects, components) array
    n_signal : int
        How many of them stand clear of the noise.
    bridges : list of Bridge
    noise_variance : (modalities, subjects) array
        A first guess: 1, or for an outlying scan its whole variance.
    slicer : Slicer
    """

    vectors: Array
    n_signal: int
    bridges: list[Bridge]
    noise_variance: Array
    slicer: Slicer = ONE_THREAD

    def leading(self, count: int) -> "PrincipalSpace":
        return replace(self, vectors=self.vectors[:, :count], n_signal=min(self.n_signal, count))

    def readers(self, rows: Array) -> list[Array]:
        """Turn (k, subjects) weights into ones that touch only each modality's usable scans."""
        return self.slicer.each(lambda bridge: bridge.backward(rows.T).T, self.bridges)


def space_from(
    covariances: Covariances,
    design: Design,
    n_components: int,
    width: int = 0,
) -> PrincipalSpace:
    """Appendix B, with each modality weighted by its degrees of freedom.

    With a `width` there are so many vectors, of which only the first `n_components` need be exact.
    """
    energy, scans = covariances.diagonals, design.present
    if design.subject_noise:
        usual = np.nanmedian(np.where(scans, energy, np.nan), axis=1, keepdims=True)
        scans = scans & (
            (energy <= OUTLYING_ENERGY * usual) | (design.dof[:, None] < MIN_DOF_TO_JUDGE)
        )
    signals = clear_spectra(covariances, design, scans, VOXELS_PER_DIMENSION)
    bridges = _bridges(signals, design, scans)
    shares = design.dof / design.dof.sum()
    factors = design.slicer.each(_emphasis, signals, bridges, shares)

    each = design.slicer.each

    def join(parts: Sequence[Array]) -> Array:
        return np.asarray(sum(each(lambda s, b, p: s * b.forward(p), shares, bridges, parts)))

    def multiply(vectors: list[Array]) -> list[Array]:
        parts = covariances.times(each(lambda bridge: bridge.backward(vectors[0]), bridges))
        return [join(parts) + sum(each(lambda own: own @ (own.T @ vectors[0]), factors))]

    if covariances.matrices is not None:
        halves = [own.T for own in each(Bridge.forward, bridges, covariances.matrices)]
        emphasis = np.hstack(factors)
        spectrum = eigen(join(halves) + emphasis @ emphasis.T, width or n_components)
    else:
        guess = join(covariances.sketch(width or n_components))
        n_steps = POWER_ITERATIONS // 2 if width else POWER_ITERATIONS
        (spectrum,) = subspace_iteration(multiply, [guess], design.slicer, n_steps)
    stand_ins = [np.sum(b.predicted**2 * s.values) for b, s in zip(bridges, signals, strict=True)]
    total = shares @ (np.sum(energy * scans, axis=1) + stand_ins)
    total += sum(np.vdot(own, own) for own in factors)
    n_signal = signal_rank(
        spectrum.values,
        total,
        int(design.present.any(axis=0).sum() - design.n_lost.min()),
        design.dof.sum(),
        n_components,
    )
    vectors = spectrum.vectors[:, : width or n_components]
    signs = np.where(np.sum(vectors**3, axis=0) < 0, -1, 1)
    return PrincipalSpace(
        vectors * signs, n_signal, bridges, np.where(scans, 1.0, energy), design.slicer
    )


def _emphasis(signal: Spectrum, bridge: Bridge, share: float) -> Array:
    """Factors of a term that keeps a small modality's own sources above a large one's noise.

    The noise eigenvalues' spread falls with the root of the degrees of freedom, so a source stands
    out equally far in the joint spectrum if its modality's share is replaced by the root of it.
    """
    excess = np.maximum(signal.values - 1, 0)
    return np.asarray(bridge.forward(signal.vectors) * np.sqrt((np.sqrt(share) - share) * excess))


def _bridges(signals: Sequence[Spectrum], design: Design, scans: Mask) -> list[Bridge]:
    predicted, each = [np.zeros_like(signal.vectors) for signal in signals], design.slicer.each
    if len(scans) > 1 and not scans.all():
        axes = _feature_axes(signals, design)
        for _ in range(BRIDGING_ROUNDS):
            parts = each(lambda s, guess, own: (s.vectors + guess) @ own, signals, predicted, axes)
            predicted = each(partial(_predict, np.asarray(sum(parts))), signals, scans, parts)
    return [
        Bridge(own, signal.vectors, guess)
        for own, signal, guess in zip(scans, signals, predicted, strict=True)
    ]


def _feature_axes(signals: Sequence[Spectrum], design: Design) -> list[Array]:
    """From each modality's signal to features that add up over the modalities.

    With many modalities they are the leading axes of all, to keep each regression narrow.
    """
    strengths = [dof * signal.values for dof, signal in zip(design.dof, signals, strict=True)]
    roots = np.sqrt(np.concatenate(strengths))
    if len(roots) <= MAX_FEATURES:
        axes = np.diag(roots)
    else:
        features = np.hstack([signal.vectors for signal in signals], dtype=np.float32)
        products = np.vstack(
            design.slicer.each(lambda s: np.float32(s.vectors.T) @ features, signals)
        )
        axes = (
            roots[:, None]
            * eigen(products * np.outer(roots, roots), MAX_FEATURES).vectors[:, :MAX_FEATURES]
        )
    return np.split(axes, np.cumsum(list(map(len, strengths)))[:-1])


def _predict(features: Array, signal: Spectrum, scans: Mask, own: Array) -> Array:
    """Regress a modality's signal on the others' leading components, for the rows it lacks."""
    predicted = np.zeros_like(signal.vectors)
    if scans.all() or not len(signal.values) or not (features := features - own).any():
        return predicted
    features -= features[scans].mean(axis=0)
    known = features[scans]
    values, axes = eigen(known.T @ known).leading(min(len(known) // 2, MAX_PREDICTORS))
    ridged = values + 1e-4 * values[0] + 1e-12
    coefficients = (axes / ridged) @ (axes.T @ (known.T @ signal.vectors[scans]))
    predicted[~scans] = features[~scans] @ coefficients
    return predicted

"""The cycle of variance normalisation, prewhitening and order estimation (sections 2 and 4)."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from fusion_app.compute.arrays import Array
from fusion_app.compute.records import also_as_released
from fusion_app.compute.threads import blas_for_gram, one_blas_thread
from fusion_app.models.pica.run import Run
from fusion_app.stats.model_order import OrderEstimate, count_unattenuated, estimate_order
from fusion_app.stats.progress import Progress
from fusion_app.stats.reduction import pooled_covariance
from fusion_app.stats.residuals import as_given
from fusion_app.stats.run_noise import RunNoise, survey_noise
from fusion_app.stats.smoothness import dof_from_spectrum

MAX_CYCLES = 15
MIN_NOISE_DIMENSIONS = 5
# A few eigenvalues this far under the rest would make all the rest look like signal.
ATTENUATED = 0.8
# Of the median voxel's noise variance over its total, lest a noiseless voxel outweigh all others.
MIN_NOISE_SHARE = 1e-3


class Axes(NamedTuple):
    """The principal axes of prewhitened data, strongest first.

    `whitening` (rank, time) takes a series to its coordinates, and `colouring` (time, rank) takes
    them back. The orthonormal `frame` (time, rank) takes them to the prewhitened series.
    """

    eigenvalues: Array
    whitening: Array
    colouring: Array
    frame: Array

    def first(self, count: int) -> "Axes":
        return Axes(
            self.eigenvalues[:count],
            self.whitening[:count],
            self.colouring[:, :count],
            self.frame[:, :count],
        )


@also_as_released
@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """What makes a run's noise white in time, and equal in every voxel.

    Attributes
    ----------
    axes : Axes
    gains : (varying voxels,) array
        The factor on each standardised voxel.
    temporal : RunNoise
    order : OrderEstimate
    dof_per_voxel : float
    n_samples : float
        The effective number of voxels.
    """

    axes: Axes
    gains: Array
    temporal: RunNoise
    order: OrderEstimate
    dof_per_voxel: float
    n_samples: float

    @property
    def reflections(self) -> Array:
        return self.temporal.reflections

    @property
    def rank(self) -> int:
        return len(self.axes.eigenvalues)

    def whiten(self, run: Run, count: int | None = None) -> Array:
        """The run's first `count` coordinates, as a (count, varying voxels) float32 array."""
        whitened = self.axes.whitening[:count].astype(np.float32) @ run.values
        whitened *= self.gains.astype(np.float32)
        return np.asarray(whitened)


def effective_count(weights: Array) -> float:
    """The number of equally weighted samples whose mean would be as precise (Kish)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _signed(axes: Array, modes: Array) -> Array:
    """With fixed signs, so that rounding cannot change where the unmixing starts."""
    frame = modes @ axes
    return np.asarray(axes * np.sign(frame[np.abs(frame).argmax(axis=0), np.arange(len(axes))]))


@one_blas_thread()
def _principal_axes(covariance: Array, temporal: RunNoise) -> Axes:
    variances, modes = temporal.modes()
    whitening = (modes / np.sqrt(variances)).T
    eigenvalues, axes = np.linalg.eigh(whitening @ covariance @ whitening.T)
    axes = _signed(axes[:, ::-1], modes)
    return Axes(
        eigenvalues[::-1], axes.T @ whitening, (modes * np.sqrt(variances)) @ axes, modes @ axes
    )


class _Cycle:
    """The state of the cycle. Coordinates `n_signal` to `n_usable` are taken for noise."""

    def __init__(self, run: Run, dof_per_voxel: float | None) -> None:
        self.run = run
        self.estimates_dof = dof_per_voxel is None
        self.dof_per_voxel = dof_per_voxel or 1.0
        self.n_voxels = int(np.count_nonzero(run.weights))
        self.gains = np.ones(len(run.sd))
        self.n_equal_voxels = effective_count(run.weights)
        self.covariance = pooled_covariance(run.values, run.weights)
        self.fitted = self.used = survey_noise(
            self.covariance, run.axis, self.n_voxels, self.n_samples
        )
        self.n_signal, self.n_usable, self.n_fits = 0, self.used.rank, 0
        self.axes = _principal_axes(self.covariance, self.used)

    @property
    def n_samples(self) -> float:
        return max(self.n_equal_voxels * self.dof_per_voxel, 2.0)

    def prewhiten(self, ar_order: int | str) -> None:
        """Refit the noise's colour, and find the principal axes without it."""
        # A fit that took the signal for noise makes the dimensions beside it look attenuated.
        # Hiding those would confirm the mistake, so wait for a fit without the signal.
        noise_end = self.n_usable if self.n_fits >= 2 else None
        not_noise = np.delete(self.axes.colouring, slice(self.n_signal, noise_end), axis=1)
        self.n_fits += 1
        n_lags = self.fitted.auto_lags if isinstance(ar_order, str) else ar_order
        self.fitted = self.used = self.fitted.refit(self.covariance, n_lags, not_noise)
        if isinstance(ar_order, str):
            self.used = self.fitted.supported(self.n_samples * (self.n_usable - self.n_signal))
        self.axes = _principal_axes(self.covariance, self.used)

    def _estimate_dof(self) -> float:
        whitened = self.axes.whitening[: self.n_usable].astype(np.float32) @ self.run.values
        if self.n_voxels < whitened.shape[1]:
            whitened = whitened[:, self.run.weights > 0]
        dof = dof_from_spectrum(whitened, as_given(whitened))
        if self.n_voxels < len(self.covariance) or dof * self.n_voxels > 1.1 * self.n_usable:
            return dof
        # That estimate stops at one sample for each dimension. Beyond it, use the fact that the
        # eigenvalues' relative variance is dimensions / samples, leaving the largest to signal.
        noise = self.axes.eigenvalues[self.n_usable // 12 : self.n_usable]
        return float(len(noise) / max(noise.var() / noise.mean() ** 2, 1.0) / self.n_voxels)

    def choose_order(self) -> OrderEstimate:
        if self.estimates_dof:
            self.dof_per_voxel = min(self._estimate_dof(), 1.0)
        if self.n_voxels >= len(self.covariance):
            self.n_usable = count_unattenuated(self.axes.eigenvalues, self.n_samples, ATTENUATED)
        order = estimate_order(self.axes.eigenvalues[: self.n_usable], self.n_samples)
        n_noise = max(self.n_usable // 4, MIN_NOISE_DIMENSIONS)
        self.n_signal = max(min(order.orders["laplace"], self.n_usable - n_noise), 0)
        return order

    def renormalise(self) -> None:
        """Scale each voxel by its residual's SD, and take the covariance again."""
        noise = slice(self.n_signal, self.n_usable)
        dof = self.n_usable - self.n_signal
        coordinates = self.axes.whitening.astype(np.float32) @ self.run.values
        signal, weights = coordinates[: self.n_signal], self.run.weights
        variance = np.einsum("ij,ij->j", coordinates[noise], coordinates[noise]) / np.float64(dof)
        # A voxel pulls the components towards itself, and so must not gain weight by fitting them.
        leverage = (1 / self.axes.eigenvalues[: self.n_signal]) @ signal**2
        leverage *= weights * self.gains**2 / weights.sum()
        variance /= (1 - np.minimum(leverage, 0.9)) ** 2
        self.gains = 1 / np.sqrt(np.maximum(variance, MIN_NOISE_SHARE * np.median(variance)))
        coordinates *= (self.gains * np.sqrt(weights / weights.sum())).astype(np.float32)
        # Dividing by an estimated variance inflates the dimensions that took no part in it.
        colouring = self.axes.colouring * np.sqrt(max(dof - 2, 1) / dof)
        colouring[:, noise] = self.axes.colouring[:, noise]
        with blas_for_gram(len(coordinates)):
            self.covariance = colouring @ (coordinates @ coordinates.T) @ colouring.T


def fit_noise_model(
    run: Run, ar_order: int | str, normalise: bool, dof_per_voxel: float | None, progress: Progress
) -> NoiseModel:
    """Alternate between the noise model and the Laplace order, until the order repeats."""
    cycle = _Cycle(run, dof_per_voxel)
    seen: list[tuple[int, int]] = []
    for step in range(MAX_CYCLES):
        progress("Modelling the noise", step, None)
        if step:
            cycle.renormalise()
        cycle.prewhiten(ar_order)
        order = cycle.choose_order()
        state = order.orders["laplace"], cycle.n_usable
        if state in seen[1:]:
            break
        seen.append(state)
    else:
        warnings.warn(
            f"The order was still changing after {MAX_CYCLES} cycles of the noise model, last from "
            f"{seen[-2][0]} to {seen[-1][0]}. Try a small fixed ar_order.",
            ConvergenceWarning,
            stacklevel=4,
        )
    axes = cycle.axes.first(cycle.n_usable)
    noise = NoiseModel(
        axes=axes,
        gains=cycle.gains,
        temporal=cycle.used,
        order=order,
        dof_per_voxel=cycle.dof_per_voxel,
        n_samples=cycle.n_samples,
    )
    return noise if normalise else in_own_units(run, noise)


def in_own_units(run: Run, noise: NoiseModel) -> NoiseModel:
    """The same model with the principal axes of the data as they came.

    The order stays that of the normalised data, since the criteria need noise of one level.
    """
    gains, (_, whitening, colouring, frame) = run.sd / run.sd.max(), noise.axes
    covariance = pooled_covariance(run.values, run.weights * gains**2)
    eigenvalues, turn = np.linalg.eigh(whitening @ covariance @ whitening.T)
    turn = _signed(turn[:, ::-1], frame)
    axes = Axes(eigenvalues[::-1], turn.T @ whitening, colouring @ turn, frame @ turn)
    return replace(noise, axes=axes, gains=gains)

"""The one model of a run's noise in time, which all the models of BOLD runs use.

The noise is stationary on the run's grid, and is seen only along the directions that censoring,
filters, confounds and spikes have spared. `survey_noise` finds those directions, and
`RunNoise.refit` fits the noise's colour outside whatever a model takes for signal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from scipy.fft import idct
from scipy.linalg import eigvalsh, solve_triangular

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import one_blas_thread
from fusion_app.stats import autoregression as ar
from fusion_app.stats import disturbances, pass_band
from fusion_app.stats.model_order import (
    RANK_TOLERANCE,
    count_unattenuated,
    estimate_order,
    expected_spectrum,
)
from fusion_app.stats.time_axis import TimeAxis, complement

MAX_AUTO_LAGS = 20
DIMENSIONS_PER_LAG = 8
# Of the pass band's power. Below it, a filter has taken most of any signal too.
USABLE_POWER = 0.1
# A narrower band leaves too little noise to judge components by.
FEWEST_IN_BAND = 16
HOLE, HOLE_ROUNDS = 0.3, 3
SURVEY_LAGS = 2
SOURCE_ROUNDS = 4
ROUGH_AUTOCORRELATIONS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.8)


@dataclass(frozen=True, eq=False)
class RunNoise:
    """Where a run's noise can be seen, and its colour there.

    Attributes
    ----------
    axis : TimeAxis
    basis : (rows, rank) array
        The usable directions, orthonormal.
    reflections : (lags,) array
        The partial autocorrelations of a run that has not been low-pass filtered.
    spectrum : (axis.length,) array or None
        The power in each cosine of a run that has, relative to its pass band's.
    spikes : int array
        The rows that are set aside for being far noisier than the rest.
    """

    axis: TimeAxis
    basis: Array
    reflections: Array = field(default_factory=lambda: np.empty(0))
    spectrum: Array | None = None
    spikes: Array = field(default_factory=lambda: np.empty(0, dtype=np.intp))

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @cached_property
    def lost(self) -> Array:
        """The (rows, rows − rank) orthonormal directions that are not usable."""
        return complement(self.basis)

    @property
    def auto_lags(self) -> int:
        """The most lags that so many dimensions can support."""
        return min(MAX_AUTO_LAGS, self.rank // DIMENSIONS_PER_LAG)

    @property
    def autocorrelation(self) -> float:
        """Between neighbouring places of the grid."""
        if self.spectrum is None:
            return float(self.reflections[:1].sum())
        turns = np.cos(np.pi * np.arange(self.axis.length) / self.axis.length)
        return float(np.average(turns, weights=self.spectrum))

    def grid_filter(self) -> Array:
        """The (length, length) matrix that would whiten the run if it had lost nothing."""
        if self.spectrum is None:
            return ar.whitening_matrix(self.reflections, self.axis.length)
        waves = pass_band.cosines(self.axis.length)
        return np.asarray((waves / np.sqrt(self.spectrum)) @ waves.T)

    def covariance(self, directions: Array) -> Array:
        """Of the noise along (rows, k) `directions`."""
        if self.spectrum is None:
            return ar.noise_covariance(self.reflections, self.axis.spread(directions))
        waves = directions.T @ pass_band.cosines(self.axis.length)[self.axis.ticks]
        return np.asarray((waves * self.spectrum) @ waves.T)

    def modes(self) -> tuple[Array, Array]:
        """The noise's (rank,) variances, ascending, along its (rows, rank) principal directions."""
        variances, modes = np.linalg.eigh(self.covariance(self.basis))
        return variances, self.basis @ modes

    def whitening(self) -> tuple[Array, Array]:
        """(rows, rank) readers of independent noise of unit variance, and the courses they read."""
        if self.spectrum is not None:  # Its covariance may be all but singular.
            variances, modes = self.modes()
            return modes / np.sqrt(variances), modes * np.sqrt(variances)
        root = np.linalg.cholesky(self.covariance(self.basis))
        return solve_triangular(root, self.basis.T, lower=True).T, self.basis @ root

    def serial_filter(self) -> tuple[Array, Array]:
        """A matrix that turns the rows into a white series, and the directions that this lacks.

        What the filter leaves of a voxel's own colour is stationary in that series. A filtered
        run's is shorter than the run: it is the pass band, sampled no faster than it needs.
        """
        if self.spectrum is None:
            whiten = self.grid_filter()
            if len(self.axis.gaps):
                root = np.linalg.cholesky(self.covariance(np.eye(len(self.basis))))
                whiten = solve_triangular(root, np.eye(len(root)), lower=True)
            return whiten, whiten @ self.lost
        variances, modes = self.modes()
        waves = modes.T @ pass_band.cosines(self.axis.length)[self.axis.ticks]
        waves *= np.sqrt(self.spectrum / variances[:, None])
        by_frequency = np.linalg.eigh((waves * np.arange(self.axis.length)) @ waves.T)[1]
        whiten = idct(by_frequency.T @ (modes / np.sqrt(variances)).T, axis=0, norm="ortho")
        return whiten, np.empty((self.rank, 0))

    def filling(self) -> Array:
        """The (length, rows) matrix that gives the whole grid: the rows, and their best guesses."""
        root = np.linalg.inv(self.grid_filter())
        across = root @ root[self.axis.ticks].T
        return np.asarray(np.linalg.solve(across[self.axis.ticks], across.T).T)

    def without(self, directions: Array) -> "RunNoise":
        """The same noise, unseen along these (rows, k) directions too."""
        inside = self.basis.T @ directions / np.linalg.norm(directions, axis=0)
        vectors, sizes, _ = np.linalg.svd(inside)
        return replace(self, basis=self.basis @ vectors[:, np.count_nonzero(sizes > 1e-5) :])

    @one_blas_thread()
    def refit(self, covariance: Array, n_lags: int, signal: Array | None = None) -> "RunNoise":
        """Fit the colour to a pooled (rows, rows) covariance, outside the (rows, k) `signal`."""
        if self.spectrum is not None:
            seen = self.basis if signal is None else self.without(signal).basis
            spectrum = pass_band.fit_spectrum(covariance, self.axis, seen, self.spectrum)
            return replace(self, spectrum=spectrum)
        hidden = self.lost if signal is None else np.hstack([self.lost, signal])
        n_lags *= hidden.shape[1] < len(hidden)
        start = np.pad(self.reflections, (0, n_lags))[:n_lags]
        on_grid = self.axis.spread(self.axis.spread(covariance).T)
        fitted = ar.fit_autoregression(on_grid, self.axis.unseen(hidden), start)
        return replace(self, reflections=fitted)

    def supported(self, n_values: float) -> "RunNoise":
        """With only the lags that BIC keeps, given so many independent values."""
        kept = ar.significant_lags(self.reflections, n_values)
        return replace(self, reflections=self.reflections[:kept])

    def principal_axes(self, covariance: Array) -> tuple[Array, Array]:
        """The whitened covariance's descending eigenvalues, and their (rows, rank) time courses."""
        whiten, courses = self.whitening()
        eigenvalues, axes = np.linalg.eigh(whiten.T @ covariance @ whiten)
        return eigenvalues[::-1], courses @ axes[:, ::-1]

    @one_blas_thread()
    def roughly_fitted(self, covariance: Array) -> "RunNoise":
        """With the AR(1) that best levels the smaller eigenvalues, which signal leaves alone."""
        if self.spectrum is not None:
            return self

        @cache
        def spread(place: int) -> float:
            values = eigvalsh(observed, trials[place].covariance(self.basis))
            low, high = np.quantile(values[values > RANK_TOLERANCE * values[-1]], [0.1, 0.7])
            return float(high / low)

        observed = self.basis.T @ covariance @ self.basis
        trials = [replace(self, reflections=np.array([one])) for one in ROUGH_AUTOCORRELATIONS]
        place, before = len(trials) // 3, -1
        while place != before:  # Downhill, since each trial costs an eigenproblem.
            near = range(max(place - 1, 0), min(place + 2, len(trials)))
            place, before = min(near, key=spread), place
        return trials[place]

    @one_blas_thread()
    def refit_beside_sources(self, covariance: Array, n_samples: float) -> "RunNoise":
        """Fit the colour outside the components that stand out, until their number repeats."""
        noise, used, previous = self, self, -1
        for _ in range(SOURCE_ROUNDS):
            eigenvalues, courses = used.principal_axes(covariance)
            order = min(estimate_order(eigenvalues, n_samples).orders["laplace"], self.rank // 2)
            if order == previous:
                break
            noise = noise.refit(covariance, max(self.auto_lags, 1), courses[:, :order])
            used, previous = noise.supported(n_samples * (self.rank - order)), order
        return used

    def power(self) -> Array:
        """The noise's variance in each cosine of the grid."""
        if self.spectrum is not None:
            return self.spectrum
        return np.diag(ar.noise_covariance(self.reflections, pass_band.cosines(self.axis.length)))


def common_colour(noises: Sequence[RunNoise]) -> list[RunNoise]:
    """The same runs with one colour, their mean, for each length of grid."""
    colours = {}
    for length in {noise.axis.length for noise in noises}:
        alike = [noise for noise in noises if noise.axis.length == length]
        most = max(len(noise.reflections) for noise in alike)
        reflections = np.mean([np.pad(n.reflections, (0, most))[:most] for n in alike], axis=0)
        spectrum = None
        if any(noise.spectrum is not None for noise in alike):
            powers = np.array([noise.power() for noise in alike])
            # A run has next to no say on the frequencies that it lacks.
            spectrum = np.average(powers, axis=0, weights=(powers > USABLE_POWER) + 1e-3)
        colours[length] = reflections, spectrum
    return [
        RunNoise(noise.axis, noise.basis, *colours[noise.axis.length], noise.spikes)
        for noise in noises
    ]


def filled_directions(covariance: Array, basis: Array, n_samples: float) -> Array:
    """What is left of `basis` without the directions that an unknown cleaning has emptied."""
    eigenvalues, axes = np.linalg.eigh(basis.T @ covariance @ basis)
    eigenvalues, axes = eigenvalues[::-1], axes[:, ::-1]
    eigenvalues = eigenvalues[eigenvalues > 1e-7 * eigenvalues.mean()]
    eigenvalues = eigenvalues[eigenvalues > 1e-3 * np.median(eigenvalues)]
    return np.asarray(basis @ axes[:, : count_unattenuated(eigenvalues, n_samples, 0.1)])


def _within_band(noise: RunNoise) -> RunNoise:
    variances, modes = noise.modes()
    return replace(noise, basis=modes[:, variances > USABLE_POWER])


def _holes(covariance: Array, noise: RunNoise, n_samples: float) -> Array:
    """The directions of the pass band that a pipeline's own confounds have all but emptied."""
    whiten = noise.whitening()[0]
    eigenvalues, axes = np.linalg.eigh(whiten.T @ covariance @ whiten)
    levels = eigenvalues / expected_spectrum(noise.rank, max(n_samples, noise.rank))[::-1]
    middle = noise.rank * 2 // 3
    n_holes = int(np.flatnonzero(levels[:middle] < HOLE * levels[middle]).max(initial=-1)) + 1
    return np.asarray(whiten @ axes[:, :n_holes])


def _survey_band(covariance: Array, first: RunNoise, n_samples: float | None) -> RunNoise:
    noise = _within_band(first.refit(covariance, 0))
    for _ in range(HOLE_ROUNDS if n_samples else 0):
        if not (holes := _holes(covariance, noise, n_samples or 0.0)).size:
            break
        noise = _within_band(noise.without(holes).refit(covariance, 0))
    return noise


@one_blas_thread()
def survey_noise(
    covariance: Array, axis: TimeAxis, n_series: int, n_samples: float | None = None
) -> RunNoise:
    """Find the usable directions of a run, and a first guess at the colour of a filtered one.

    Parameters
    ----------
    covariance : (rows, rows) array
        The mean outer product of the run's series, in double precision.
    n_series, n_samples : int, float
        Their number, and how many of them count as independent. By default all do.
    """
    n_samples = n_samples or n_series
    noise = RunNoise(axis, complement(axis.removed))
    # With fewer series than rows, a direction that was emptied looks like one that is unsampled.
    sees_rank = n_series >= len(covariance)
    if (spectrum := pass_band.low_passed_spectrum(covariance, axis)) is not None:
        noise = _survey_band(
            covariance, replace(noise, spectrum=spectrum), n_samples if sees_rank else None
        )
    elif sees_rank:
        noise = replace(noise, basis=filled_directions(covariance, noise.basis, n_samples))
    if not sees_rank or noise.rank < disturbances.MIN_RANK:
        return noise
    return _without_disturbances(covariance, noise, n_samples)


def _without_disturbances(covariance: Array, noise: RunNoise, n_samples: float) -> RunNoise:
    impulses = np.eye(len(covariance))
    if noise.spectrum is not None:
        waves = pass_band.cosines(noise.axis.length)[noise.axis.ticks]
        # A spike has passed through the filter too.
        impulses = (waves * np.sqrt(np.minimum(noise.spectrum, 1))) @ waves.T
        after_gaps = np.flatnonzero(np.diff(noise.axis.ticks) > 1) + 1
        edges = disturbances.edge_transients(
            covariance, *noise.whitening(), impulses, n_samples, after_gaps
        )
        coloured = noise = noise.without(edges).refit(covariance, 0)
    else:
        coloured = noise.refit(covariance, SURVEY_LAGS)
    spikes = disturbances.spikes(covariance, coloured.whitening()[0], impulses)
    return replace(noise.without(impulses[:, spikes]), spikes=spikes) if len(spikes) else noise

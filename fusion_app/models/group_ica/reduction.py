"""The two-stage reduction, which gives the number of components and the start of EM."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.records import WithExtras
from fusion_app.models.group_ica import noise
from fusion_app.models.group_ica.order import distinct_networks
from fusion_app.models.group_ica.runs import WhitenedRuns, split_runs, temporal_gram
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.model_order import RANK_TOLERANCE, OrderEstimate, estimate_order
from fusion_app.stats.progress import Progress
from fusion_app.stats.run_noise import RunNoise, common_colour
from fusion_app.stats.time_axis import TimeAxis, checked_axes, complement

# Dimensions that the first stage passes on, over all runs.
USUAL_DIMENSIONS = 600
MAX_DIMENSIONS = 2000
FEWEST_VOXELS = 3


class _Reduction(NamedTuple):
    runs: WhitenedRuns
    energies: Array
    noise_variances: Array
    scores: Array
    order: OrderEstimate | None
    dof_per_voxel: float
    spectrum_dof: float
    spectra: list[Array]


class Reduction(WithExtras, _Reduction):
    """Whitened runs and their leading principal components.

    Attributes
    ----------
    runs : WhitenedRuns
    energies, noise_variances : (runs,) arrays
        Each whitened run's sum of squares, and the level of its noise.
    scores : (used voxels, q) array
        Of the concatenated runs, each in units of its noise, on orthonormal directions.
    order : OrderEstimate or None
        Of the second stage, unless the number of components was given.
    dof_per_voxel, spectrum_dof : float
        The value used, and the one that the runs' eigenvalues suggest.
    spectra : list of arrays
        Each whitened run's eigenvalues.
    estimated_order : int
        The number of networks, even where another was asked for.
    low_passed : tuple of bool
        For each run.
    """

    estimated_order: int = 0
    low_passed: tuple[bool, ...] = ()


def noise_unit(noise_variances: Array) -> float:
    """The standard deviation of a typical run's noise."""
    return float(np.exp(np.log(noise_variances).mean() / 2))


def _spectrum(runs: WhitenedRuns, index: int, gram: Array) -> tuple[Array, Array]:
    """A whitened run's eigenvalues and eigenvectors, largest first."""
    values, vectors = np.linalg.eigh(runs.whiten_gram(index, gram))
    rank = min(runs.ranks[index], np.count_nonzero(values > RANK_TOLERANCE * values[-1]))
    return values[::-1][:rank] / runs.n_voxels, vectors[:, ::-1][:, :rank]


def _first_stage(
    values: Array, vectors: Array, rank: int, n_samples: float, fewest: int, most: int
) -> tuple[Array, float]:
    """A run's leading directions, scaled to give scores in units of its noise; and that noise."""
    order = estimate_order(values, n_samples).orders["laplace"]
    variance = float(values[order:].sum() / (rank - order))
    kept = min(max(order, fewest), most, len(values))
    variances = np.full(kept, variance)
    if kept < len(values):
        # These were picked for being large, and would pass for signal in the second stage.
        variances[order:] = np.maximum(values[order:kept], variance)
    return vectors[:, :kept] / np.sqrt(variances), variance


def _check_order(n_components: int, runs: WhitenedRuns) -> None:
    maximum = min(int(runs.ranks.sum()) - 2, runs.n_voxels - 2)
    if n_components > maximum:
        raise InvalidOptionError(
            f"n_components is {n_components}, but these runs hold at most {maximum}. "
            "Ask for fewer, or for 'laplace'."
        )


def _check_noise_exists(ascending: Array, n_voxels: int) -> None:
    n_present = np.count_nonzero(ascending > 10 * RANK_TOLERANCE * ascending[-1])
    if n_present <= min(len(ascending), n_voxels) / 4:
        raise InvalidDataError(
            f"Together the runs span only {n_present} dimensions, so they hold no noise of their "
            "own, and the model needs some. Give distinct runs that have not been denoised."
        )


def _two_stages(
    runs: WhitenedRuns,
    grams: Sequence[Array],
    n_components: int | str,
    dof: float | None,
    local_dof: float = 0.0,
) -> Reduction:
    spectra = [_spectrum(runs, index, gram) for index, gram in enumerate(grams)]
    eigenvalues = [values for values, _ in spectra]
    spectrum_dof = noise.estimate_dof_per_voxel(eigenvalues, runs.n_voxels)
    dof = spectrum_dof if dof is None else dof
    n_samples, n_runs = runs.n_voxels * dof, len(grams)
    asked = 0 if isinstance(n_components, str) else n_components
    fewest = max(int(min(USUAL_DIMENSIONS, n_samples / 2)) // n_runs, asked, 1)
    most = max(MAX_DIMENSIONS, 2 * asked) // n_runs + 1
    stages = [
        _first_stage(values, vectors, rank, n_samples, fewest, most)
        for (values, vectors), rank in zip(spectra, runs.ranks, strict=True)
    ]
    directions = [of_run for of_run, _ in stages]
    variances = np.array([variance for _, variance in stages])
    values, vectors = np.linalg.eigh(runs.joint_gram(directions) / runs.n_voxels)
    _check_noise_exists(values, runs.n_voxels)
    # Independent voxels give the spread that the criteria expect; smooth ones give more.
    order = estimate_order(values, n_samples, adjust=dof < 1)
    most = order.orders[n_components if isinstance(n_components, str) else "laplace"]
    scores = _scores(runs, directions, vectors[:, ::-1][:, : max(most, asked)], np.sqrt(variances))
    networks = distinct_networks(runs, scores[:, :most], variances, max(dof, local_dof))
    if networks.shape[1] < most:
        capped = {name: min(count, networks.shape[1]) for name, count in order.orders.items()}
        order = order._replace(orders=capped)
    energies = np.array([values.sum() * runs.n_voxels for values in eigenvalues])
    found = Reduction(runs, energies, variances, networks, order, dof, spectrum_dof, eigenvalues)
    found.estimated_order = networks.shape[1]
    if not asked:
        return found
    # The networks come before stronger components that are only their variation between people.
    rest = scores[:, :asked] if asked > networks.shape[1] else networks[:, :asked]
    return found._replace(scores=rest, order=None)


def _in_common_colour(own: Reduction, grams: Sequence[Array]) -> Reduction:
    """The same reduction with one filter for all runs, so that their courses can be compared."""
    runs = WhitenedRuns.of(own.runs.raw, own.runs.weights, common_colour(own.runs.noises))
    energies = np.array([np.trace(runs.whiten_gram(*pair)) for pair in enumerate(grams)])
    variances = own.noise_variances * energies / own.energies
    filtered = tuple(noise.spectrum is not None for noise in own.runs.noises)
    common = own._replace(runs=runs, energies=energies, noise_variances=variances)
    return common.having(low_passed=filtered)


def _orthonormal(by_run: Sequence[Array], units: Array) -> list[Array]:
    """Directions that read the runs in their `units`, orthonormal there, spanning `by_run`."""
    basis = np.linalg.qr(np.vstack(by_run))[0]
    parts = split_runs(basis, [len(part) for part in by_run])
    return [part / unit for part, unit in zip(parts, units, strict=True)]


def _scores(runs: WhitenedRuns, directions: list[Array], leading: Array, noise_std: Array) -> Array:
    """The scores of the concatenated runs on the second stage's `leading` eigenvectors."""
    parts = split_runs(leading, [of_run.shape[1] for of_run in directions])
    by_run = [d @ part * std for d, part, std in zip(directions, parts, noise_std, strict=True)]
    return runs.project(_orthonormal(by_run, noise_std))


def _residual_shares(runs: WhitenedRuns, maps: Array, units: Array, ratios: Array) -> Array:
    """The share of each voxel's energy that the time courses of `maps` leave unexplained.

    The voxels of `runs` have unit energy. In the regression they are multiplied by `ratios`.
    """
    basis = np.linalg.qr(maps * ratios[:, None])[0]
    courses = runs.cross_products_with_mean(basis * ratios[:, None])
    in_units = [of_run / unit for of_run, unit in zip(courses, units, strict=True)]
    shares = 1 - np.sum(runs.project_with_mean(_orthonormal(in_units, units)) ** 2, axis=1)
    if np.median(shares) < RANK_TOLERANCE:
        raise InvalidDataError(
            f"{maps.shape[1] - 1} components leave no noise in these runs, and the model needs "
            "some. Ask for fewer, or give runs that have not been reduced or denoised."
        )
    # A voxel that weighs much in a map has had some of its own noise fitted.
    leverage = np.minimum(np.sum(basis**2, axis=1), 0.5)
    return np.asarray(np.maximum(shares, RANK_TOLERANCE) / (1 - leverage))


def _residual_weights(runs: WhitenedRuns, rough: Reduction, units: Array) -> Array:
    """Weights for `runs`, whose voxels each have unit energy, by what `rough` leaves of them."""
    # What a voxel or two could give alone is their noise, not a component.
    of_voxel = np.sum(rough.energies / rough.noise_variances) / runs.n_voxels
    fewest = min(FEWEST_VOXELS, runs.n_voxels / 50)
    scores = rough.scores[:, np.sum(rough.scores**2, axis=0) > fewest * of_voxel]
    # The mean over voxels is a regressor here. Subtracted, it would add noise to quiet voxels.
    maps, ratios = np.column_stack([np.ones(len(scores)), scores]), np.ones(len(scores))
    # At first the active voxels count too little, so their courses are poor.
    for _ in range(2):
        ratios = _residual_shares(runs, maps, units, ratios) ** -0.5
    weights = runs.weights.copy()
    # In units of the noise, so that the likelihood does not depend on the data's own.
    weights[weights > 0] *= ratios * np.sqrt(rough.runs.ranks.sum()) / noise_unit(units**2)
    return weights


def reduce_runs(
    raw: Sequence[Array],
    n_components: int | str,
    dof_per_voxel: float | None,
    progress: Progress,
    axes: Sequence[TimeAxis] | None = None,
    local_dof: float = 0.0,
) -> Reduction:
    """Reduce each run, then all together (eqs. 23 and 24), twice.

    The first round scales each voxel by its total variance. What it leaves unexplained gives the
    noise of each voxel, by which the second round scales. Until the end, each run has its own
    filter in time.
    """

    time_axes = checked_axes(axes, [len(run) for run in raw])

    def whitened(
        weights: Array, dof: float | None, n_done: int
    ) -> tuple[WhitenedRuns, list[Array]]:
        grams, noises, n_voxels = [], [], int(np.count_nonzero(weights))
        for run, axis in zip(raw, time_axes, strict=True):
            grams.append(temporal_gram(run, weights))
            noises.append(noise.model_in_time(grams[-1], axis, n_voxels, dof))
            progress("Reducing the runs", n_done + len(grams), 2 * len(raw))
        runs = WhitenedRuns.of(raw, weights, noises)
        if not isinstance(n_components, str):
            _check_order(n_components, runs)
        return runs, grams

    energy, units = noise.voxel_energy(raw)
    weights = np.divide(1, np.sqrt(energy), out=np.zeros_like(energy), where=energy > 0)
    runs, grams = whitened(weights, None, 0)
    # Components forced on noise would raise the weight of their own voxels, and so stand out.
    rough = _two_stages(
        runs, grams, n_components if isinstance(n_components, str) else "laplace", None
    )
    # The voxels' energies are those of the raw runs, in every direction of time.
    plain = [RunNoise(axis, complement(axis.removed)) for axis in time_axes]
    weights = _residual_weights(WhitenedRuns.of(runs.raw, runs.weights, plain), rough, units)
    runs, grams = whitened(weights, dof_per_voxel or rough.spectrum_dof, len(raw))
    final = _in_common_colour(
        _two_stages(runs, grams, n_components, dof_per_voxel, local_dof), grams
    )
    noise.warn_if_uneven(final.spectra, runs.n_voxels, final.low_passed)
    return final

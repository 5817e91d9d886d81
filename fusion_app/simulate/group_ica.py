"""The simulations of Guo and Pagnoni (2008), and studies of any size like them.

The paper gives its loadings and its cases, but shows its maps and time courses only in a figure.
Here the maps are discs on a Gaussian background, and the courses are smooth random series of
unit variance, so that a loading is in units of the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import lfilter

from fusion_app.compute.arrays import Array

SINGLE_GROUP_LOADINGS = np.array(
    [
        [1.0, 0.5, 0.3], [0.3, 1.0, 0.5], [0.5, 0.3, 1.0],
        [0.9, 0.4, 0.3], [0.3, 0.9, 0.4], [0.4, 0.3, 0.9],
        [0.8, 0.4, 0.2], [0.2, 0.8, 0.4], [0.4, 0.2, 0.8],
    ]
)  # fmt: skip
TWO_GROUP_LOADINGS = np.array(
    [
        [1.0, 0.5, 0.3], [0.3, 1.0, 0.5], [0.5, 0.3, 1.0],
        [1.0, 0.6, 0.8], [0.6, 1.0, 0.2], [0.3, 0.4, 1.0],
    ]
)  # fmt: skip
ACTIVE_SHARE = 0.06
ACTIVE_HEIGHT = 4.0
BACKGROUND_STD = 0.25


class Study(NamedTuple):
    """Simulated runs and their truth.

    Attributes
    ----------
    runs : list of (time, voxels) float32 arrays
    labels : (runs,) array of int
    maps : (q, voxels) array
    active : (q, voxels) array of bool
    time_courses : (runs, time, q) array
        Loadings included.
    shape : tuple of int
        The grid that the voxels fill, in C order.
    """

    runs: list[Array]
    labels: Array
    maps: Array
    active: Array
    time_courses: Array
    shape: tuple[int, ...]


def _standardised(courses: Array) -> Array:
    centred = courses - courses.mean(axis=-2, keepdims=True)
    return np.asarray(centred / centred.std(axis=-2, keepdims=True))


def _smooth_courses(rng: np.random.Generator, *shape: int) -> Array:
    return _standardised(gaussian_filter1d(rng.standard_normal(shape), 1.0, axis=-2))


def _discs(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> Array:
    """Discs or balls of one size, each bent around the earlier ones."""
    points = np.indices(shape).reshape(len(shape), -1).T
    active = np.zeros((count, len(points)), dtype=bool)
    size = round(len(points) * min(ACTIVE_SHARE, 0.4 / count))
    for disc in active:
        distances = ((points[rng.choice(len(points))] - points) ** 2).sum(axis=1).astype(float)
        distances[active.any(axis=0)] = np.inf
        disc[np.argsort(distances, kind="stable")[:size]] = True
    return active


def _noise(
    rng: np.random.Generator, length: int, shape: tuple[int, ...], fwhm: float, lag_one: float
) -> Array:
    noise = rng.standard_normal((length, *shape), dtype=np.float32)
    if fwhm:
        sigma = fwhm / np.sqrt(8 * np.log(2))
        noise = gaussian_filter(noise, [0] + [sigma] * len(shape), mode="wrap")
        noise /= noise.std()
    if lag_one:
        noise[1:] *= np.sqrt(1 - lag_one**2)
        noise = lfilter([1.0], [1.0, -lag_one], noise, axis=0)
    return np.asarray(noise.reshape(length, -1))


def _observe(
    rng: np.random.Generator,
    courses: Array,
    labels: Array,
    shape: tuple[int, ...],
    fwhm: float = 0.0,
    autocorrelation: float = 0.0,
) -> Study:
    active = _discs(rng, courses.shape[2], shape)
    maps = ACTIVE_HEIGHT * active + BACKGROUND_STD * rng.standard_normal(active.shape)
    runs = [
        (of_run @ maps + _noise(rng, len(of_run), shape, fwhm, autocorrelation)).astype(np.float32)
        for of_run in courses
    ]
    return Study(runs, labels, maps, active, courses, shape)


def single_group(case: int, *, jitter: float = 0.1, random_state: int = 0) -> Study:
    """The paper's nine subjects and three sources, with 60 volumes of 40 × 40 voxels.

    Parameters
    ----------
    case : {0, 1, 2, 3}
        The subjects share their courses; add noise of deviation `jitter` to them; share their
        spectra but not their phases; or share nothing.
    """
    rng = np.random.default_rng(random_state)
    shape = (len(SINGLE_GROUP_LOADINGS), 60, 3)
    courses = np.broadcast_to(_smooth_courses(rng, *shape[1:]), shape)
    if case == 1:
        courses = courses + jitter * rng.standard_normal(shape)
    elif case == 2:
        spectra = np.fft.rfft(courses, axis=1)
        spectra *= np.exp(2j * np.pi * rng.random(spectra.shape))
        courses = np.fft.irfft(spectra, shape[1], axis=1)
    elif case == 3:
        courses = _smooth_courses(rng, *shape)
    elif case != 0:
        raise ValueError(f"case is {case!r}. Use 0, 1, 2 or 3.")
    return _observe(
        rng, courses * SINGLE_GROUP_LOADINGS[:, None], np.zeros(shape[0], int), (40, 40)
    )


def two_groups(case: int, *, random_state: int = 0) -> Study:
    """The paper's two groups of three, who share their courses in case 1 and not in case 2."""
    if case not in (1, 2):
        raise ValueError(f"case is {case!r}. Use 1 or 2.")
    rng = np.random.default_rng(random_state)
    labels = np.repeat([0, 1], 3)
    courses = _smooth_courses(rng, 2, 60, 3)[labels * (case - 1)]
    return _observe(rng, courses * TWO_GROUP_LOADINGS[:, None], labels, (40, 40))


def cohort(
    group_sizes: tuple[int, ...] = (6, 6),
    *,
    n_components: int = 3,
    n_volumes: int = 40,
    shape: tuple[int, ...] = (30, 30),
    jitter: float | tuple[float, ...] = 0.1,
    difference: float | tuple[float, ...] = 0.0,
    amplitude: float = 1.0,
    runs_each: int = 1,
    fwhm: float = 0.0,
    autocorrelation: float = 0.0,
    random_state: int = 0,
) -> Study:
    """Groups of participants whose courses vary around their group's.

    Parameters
    ----------
    jitter, difference : float, or one for each component
        The deviation of what each participant, and each group, adds to a course of unit variance.
    amplitude : float
        The loadings are uniform from 0.3 to 1 times this.
    runs_each : int
        Consecutive runs of one participant, which share that participant's courses.
    fwhm, autocorrelation : float
        The noise's smoothness in voxels, and its AR(1) coefficient.
    """
    rng = np.random.default_rng(random_state)
    labels = np.repeat(np.arange(len(group_sizes)), group_sizes)
    size = (n_volumes, n_components)
    courses = _smooth_courses(rng, *size) + np.multiply(
        difference, _smooth_courses(rng, len(group_sizes), *size)[labels]
    )
    courses += np.multiply(jitter, rng.standard_normal(courses.shape))
    courses *= amplitude * rng.uniform(0.3, 1.0, (len(labels), 1, n_components))
    courses, labels = np.repeat(courses, runs_each, axis=0), np.repeat(labels, runs_each)
    return _observe(rng, courses, labels, shape, fwhm, autocorrelation)


def clean(runs: list[Array], n_confounds: int, *, random_state: int = 0) -> list[Array]:
    """Regress the three slowest cosines, and random confounds of its own, out of each run."""
    rng = np.random.default_rng(random_state)
    cleaned = []
    for run in runs:
        cosines = np.cos(np.pi * np.outer(np.arange(len(run)) + 0.5, np.arange(3)) / len(run))
        basis = np.linalg.qr(np.hstack([cosines, _smooth_courses(rng, len(run), n_confounds)]))[0]
        cleaned.append((run - basis @ (basis.T @ run)).astype(np.float32))
    return cleaned

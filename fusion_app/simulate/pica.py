"""Simulated runs with known sources, after Beckmann and Smith (figure 1 and section 5)."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.stats import gamma

from fusion_app.compute.arrays import Array, Mask
from fusion_app.stats.autoregression import ar_coefficients

FWHM_PER_SD = float(np.sqrt(8 * np.log(2)))
BURN_IN = 100
# Partial autocorrelations, of which each colour of noise takes the first few.
REFLECTIONS = np.array([40, 15, -10, 12, 8, -6, 5, 10, -5, 4, 6, -4, 5, 3, -5, 10]) / 100
NOISE_COLOURS = {"white": 0, "ar1": 1, "ar4": 4, "ar16": 16}


class SimulatedRun(NamedTuple):
    """(time, voxels) `data`, with the true (time, q) `time_courses` and (q, voxels) `maps`."""

    data: Array
    time_courses: Array
    maps: Array


def _smooth(fields: Array, shape: tuple[int, ...], fwhm: float) -> Array:
    """Smooth each row on its grid, and restore unit variance."""
    sd = [0.0] + [fwhm / FWHM_PER_SD] * len(shape)
    smooth = gaussian_filter(fields.reshape(-1, *shape), sd, mode="wrap").reshape(fields.shape)
    return np.asarray(smooth / smooth.std())


def simulate_noise(
    n_time: int, shape: tuple[int, ...], colour: str, fwhm: float, rng: np.random.Generator
) -> Array:
    """(time, voxels) Gaussian noise of unit variance, smoothed by `fwhm` voxels on its grid."""
    denominator = np.append(1.0, -ar_coefficients(REFLECTIONS[: NOISE_COLOURS[colour]]))
    noise = rng.standard_normal((int(np.prod(shape)), n_time + BURN_IN), dtype=np.float32)
    noise = lfilter(np.ones(1, np.float32), denominator.astype(np.float32), noise)
    return _smooth(np.ascontiguousarray(noise[:, BURN_IN:].T), shape, fwhm)


def sparse_maps(
    n_sources: int, n_voxels: int, rng: np.random.Generator, active: float = 0.05
) -> Array:
    """Maps in which the fraction `active` of the voxels hold Gamma values of mean 1."""
    size = n_sources, n_voxels
    return np.asarray((rng.random(size) < active) * rng.gamma(4, 0.25, size))


def simulate_run(
    n_sources: int = 10,
    n_time: int = 180,
    shape: tuple[int, ...] = (5000,),
    *,
    noise: str = "white",
    fwhm: float = 0.0,
    amplitude: float = 0.6,
    maps: Array | None = None,
    random_state: int = 0,
) -> SimulatedRun:
    """Sparse sources in noise whose SD varies fourfold over the voxels.

    Parameters
    ----------
    n_sources, n_time : int
    shape : tuple of int
        The grid of voxels.
    noise : {"white", "ar1", "ar4", "ar16"}
    fwhm : float
        The smoothing of the noise and the maps, in voxels. Both keep their variance.
    amplitude : float
        The SD of a source in its average active voxel, where the median noise SD is 1.
    maps : (sources, voxels) array, optional
        Maps to use in place of new ones, as for the runs of a group.
    random_state : int
    """
    rng = np.random.default_rng(random_state)
    n_voxels = int(np.prod(shape))
    maps = amplitude * (sparse_maps(n_sources, n_voxels, rng) if maps is None else maps)
    if fwhm and len(maps):
        maps = _smooth(maps, shape, fwhm) * maps.std()
    courses = lfilter([1.0], [1.0, -0.5], rng.standard_normal((n_time, len(maps))), axis=0)
    courses = (courses - courses.mean(axis=0)) / courses.std(axis=0)
    data = simulate_noise(n_time, shape, noise, fwhm, rng)
    data *= (2 ** rng.uniform(-1, 1, n_voxels)).astype(np.float32)
    data += courses.astype(np.float32) @ maps.astype(np.float32)
    data += 100
    return SimulatedRun(data, courses, maps)


def block_response(n_time: int, t_r: float, block: float, onset: float = 0.0) -> Array:
    """`block` seconds on then off, through a Gamma response of mean 6 s and SD 3 s; range 1."""
    step = t_r / 30
    times = np.arange(onset, n_time * t_r, step)
    boxcar = (times - onset) % (2 * block) < block
    response = np.convolve(boxcar, gamma.pdf(np.arange(0, 32, step), 4, scale=1.5))[: len(times)]
    sampled = np.interp(np.arange(n_time) * t_r, times, response)
    return np.asarray(sampled / np.ptp(sampled))


def _blobs(brain: Mask, centres: Array, sd: float) -> Array:
    """Gaussian blobs of peak 1, cut off at 0.3, at centres given as fractions of the grid."""
    voxels = np.argwhere(brain)
    squared = ((voxels - (centres * brain.shape)[:, None]) ** 2).sum(axis=2).min(axis=0)
    heights = np.exp(-squared / (2 * sd**2))
    return np.asarray(np.where(heights > 0.3, heights / heights.max(), 0.0))


def simulate_audiovisual(percent: float, random_state: int = 0) -> tuple[SimulatedRun, Mask]:
    """The paper's visual and auditory activation, on a simulated resting background.

    There are 180 volumes, 3 s apart, of an ellipsoid of about 18,000 voxels with a mean of 100.
    The background has AR(1) noise with a median SD of 0.7, and 20 slow sources in blobs.

    Parameters
    ----------
    percent : float
        The peak-to-peak activation in the strongest voxel, as a percentage of the mean.
    random_state : int

    Returns
    -------
    run : SimulatedRun
        Its truth is the visual source (30 s blocks), then the auditory (45 s).
    brain : bool array
        The grid's mask.
    """
    rng = np.random.default_rng(random_state)
    n_time, shape, n_resting = 180, (36, 46, 21), 20
    offsets = np.indices(shape).T / (np.array(shape) - 1) - 0.5
    brain = ((offsets**2).sum(axis=-1) <= 0.265).T
    noise = simulate_noise(n_time, shape, "ar1", 1.2, rng)[:, brain.ravel()]
    noise *= 0.7 * 2 ** rng.uniform(-0.5, 0.5, noise.shape[1])
    resting_maps = [_blobs(brain, rng.uniform(0.2, 0.8, (2, 3)), 2.5) for _ in range(n_resting)]
    resting = lfilter([0.6], [1.0, -0.8], rng.standard_normal((n_time, n_resting)), axis=0)
    visual = _blobs(brain, np.array([[0.42, 0.14, 0.45], [0.58, 0.14, 0.45]]), 2.5)
    auditory = _blobs(brain, np.array([[0.14, 0.5, 0.45], [0.86, 0.5, 0.45]]), 2.0)
    maps = percent * np.stack([visual, auditory])
    courses = np.column_stack([block_response(n_time, 3.0, block) for block in (30.0, 45.0)])
    data = 100 + noise + 0.7 * resting @ np.stack(resting_maps) + courses @ maps
    return SimulatedRun(data.astype(np.float32), courses, maps), brain

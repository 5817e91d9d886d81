"""The simulation of Richard et al. (2021), section 4.2, and a run spoilt with noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.stats.components import recovery


@dataclass(frozen=True)
class SimulatedViews:
    """Views, and the truth behind them.

    Attributes
    ----------
    views : list of (samples, features) arrays
    sources : (samples, k) array
        Laplace, with unit variance.
    mixing : list of (features, k) arrays
    noise_std : (views, k) array
    """

    views: list[Array]
    sources: Array
    mixing: list[Array]
    noise_std: Array

    def source_error(self, estimate: Array) -> float:
        """The mean over the sources of 1 − |r| with the matching column of `estimate`."""
        return float(1 - recovery(self.sources.T, estimate.T).mean())

    def best_average(self) -> Array:
        """The views' average under the true unmixing matrices and weights, (samples, k)."""
        weights = self.noise_std**-2 / np.sum(self.noise_std**-2, axis=0)
        parts = zip(self.views, self.mixing, weights, strict=True)
        return np.asarray(sum(view @ np.linalg.pinv(mix).T * weight for view, mix, weight in parts))


def simulate_views(
    n_views: int = 10,
    n_sources: int = 5,
    n_samples: int = 1000,
    mean_log_noise: float = 0.0,
    *,
    widths: Sequence[int] | None = None,
    sensor_noise: float = 0.0,
    random_state: int = 0,
) -> SimulatedViews:
    """Draw views of shared sources, with a noise level for each view and source.

    The views' weights are uniform on the simplex, and log σ has variance ½ about `mean_log_noise`.
    Beyond the paper, `widths` gives each view's number of features, and `sensor_noise` is the
    standard deviation of white noise on every feature.
    """
    rng = np.random.default_rng(random_state)
    sources = rng.laplace(scale=np.sqrt(0.5), size=(n_samples, n_sources))
    weights = rng.dirichlet(np.ones(n_views), size=n_sources).T
    level = np.exp(rng.normal(mean_log_noise, np.sqrt(0.5), n_sources))
    noise_std = level / np.sqrt(n_views * weights)
    mixing = [rng.normal(size=(width, n_sources)) for width in widths or [n_sources] * n_views]
    views = []
    for mix, std in zip(mixing, noise_std, strict=True):
        view = (sources + std * rng.normal(size=sources.shape)) @ mix.T
        views.append(view + sensor_noise * rng.normal(size=view.shape) if sensor_noise else view)
    return SimulatedViews(views, sources, mixing, noise_std)


def spoil_run(path: Path, strength: float, seed: int = 0) -> None:
    """Add white noise to a NIfTI run in place, at `strength` times its voxels' median SD."""
    image = nib.Nifti1Image.from_filename(path)
    values = image.get_fdata(dtype=np.float32).copy()
    sd = values.std(axis=3)
    noise = np.random.default_rng(seed).normal(size=values[sd > 0].shape)
    values[sd > 0] += strength * np.median(sd[sd > 0]) * noise
    nib.save(nib.Nifti1Image(values, image.affine, image.header, dtype=np.float32), path)

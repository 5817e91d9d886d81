"""The starting point: ICA of the concatenated views."""

import numpy as np

from fusion_app.models.avica.geometry import Problem
from fusion_app.models.avica.likelihood import Parameters, raise_to_floor
from fusion_app.models.avica.reduction import leading_scores
from fusion_app.stats.ica import ica_rotation

_ICA_SAMPLES = 20_000


def concatenated_ica(problem: Problem, rng: np.random.Generator) -> Parameters:
    """Find sources common to the views, then turn each view towards them."""
    n_samples, n_views, n_sources = problem.whitened.shape
    joined = problem.whitened.reshape(n_samples, -1)
    common = leading_scores(joined, n_sources)
    rotation = ica_rotation(
        common.T, sources="any", n_init=3, tol=1e-3, max_samples=_ICA_SAMPLES, random_state=rng
    )
    cross = rotation.matrix @ (common.T @ joined) / n_samples
    cross = cross.reshape(n_sources, n_views, n_sources).transpose(1, 0, 2)
    # The model's unmixed signals are uncorrelated, so a whitened view needs only a rotation.
    left, _, right = np.linalg.svd(cross)
    turns = left @ right
    if not problem.adaptive:
        return Parameters(turns * np.sqrt(2), np.ones((n_views, n_sources)))
    shared = np.clip(np.sum(turns * cross, axis=2) ** 2, 1e-4, 1 - 1e-6)
    precision = raise_to_floor(shared / (1 - shared), problem.floor)
    return Parameters(turns * np.sqrt(1 + 1 / precision)[..., None], precision)

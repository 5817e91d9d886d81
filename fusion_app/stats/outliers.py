"""Flags for components and scans that one participant makes unusual."""

import numpy as np
from scipy import stats

from fusion_app.compute.arrays import Array, Mask

DOMINANCE_LEVEL, MIN_DOMINANCE = 0.001, 0.2
TUKEY_FENCE, OUTLYING_RATIO = 1.5, 1.5


def dominance_threshold(n_participants: int) -> float:
    """The share of a course's sum of squares beyond which one participant dominates it.

    A Gaussian course exceeds it at most once in a thousand, and it is never under a fifth.
    """
    n = n_participants
    by_chance = stats.beta.isf(DOMINANCE_LEVEL / n, 0.5, (n - 2) / 2) * (n - 1) / n
    return max(float(by_chance), MIN_DOMINANCE)


def outlying_scans(residual_std: Array) -> Mask:
    """Which of (participants, modalities) residuals are far above their modality's others."""
    logs = np.log(np.maximum(residual_std, 1e-30))
    lower, median, upper = np.nanpercentile(logs, [25, 50, 75], axis=0)
    fence = upper + TUKEY_FENCE * (upper - lower)
    return np.asarray(logs > np.maximum(fence, median + np.log(OUTLYING_RATIO)))

"""Flags for components and scans that one participant makes unusual."""

import numpy as np
import scipy

from fusion_app.compute.arrays import Array, Mask

DOMINANCE_LEVEL, MIN_DOMINANCE = 0.001, 0.2
OUTLYING_DEVIATIONS, OUTLYING_RATIO = 3.5, 1.5


def dominance_threshold(n_participants: int) -> float:
    """The share of a course's sum of squares beyond which one participant dominates it.

    A Gaussian course exceeds it at most once in a thousand, and it is never under a fifth.
    """
    n = n_participants
    by_chance = scipy.stats.beta.isf(DOMINANCE_LEVEL / n, 0.5, (n - 2) / 2) * (n - 1) / n
    return max(float(by_chance), MIN_DOMINANCE)


def outlying_scans(residual_std: Array) -> Mask:
    """Which of (participants, modalities) residuals are far above their modality's others."""
    logs = np.log(np.maximum(residual_std, 1e-30))
    excess = logs - np.nanmedian(logs, axis=0)
    # Not by quartiles: among a few scans, the noisy ones would set the upper quartile themselves.
    spread = scipy.stats.median_abs_deviation(logs, axis=0, scale="normal", nan_policy="omit")
    return np.asarray(excess > np.maximum(OUTLYING_DEVIATIONS * spread, np.log(OUTLYING_RATIO)))

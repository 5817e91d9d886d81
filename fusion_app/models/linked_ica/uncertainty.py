"""What the variational posterior leaves out of the courses' uncertainty."""

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.covariance import diagonals
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.posterior import Posterior, Statistics
from fusion_app.models.linked_ica.slots import Slots

MAX_LIKENESS = 0.98
"""Two like Gaussian sources can turn freely, and their curvature is then singular."""


def without_doubt(information: Array, doubt: Array) -> Array:
    """The information about the courses, less the maps' variance on its diagonal.

    That variance rightly offsets a scan's own trace in the maps when the means are found, but the
    plain posterior also counts it as knowledge.
    """
    return np.asarray(information - doubt[:, :, None] * np.eye(doubt.shape[1]))


def mixing_variance(design: Design, posterior: Posterior, statistics: Statistics) -> Array:
    """Entry (i, j) is the variance of the amount of course i that has got into course j.

    The posterior treats maps and courses as independent, so it misses that they can turn together
    at little cost. This is Laplace's approximation for each pair, with the maps integrated out.
    """
    weights, moments = posterior.weights[design.weights.index], diagonals(statistics.moments)
    power = diagonals(statistics.gram) - statistics.spread
    own = moments.T @ (weights**2 * power) + design.n_subjects
    mutual = np.full_like(own, design.n_subjects)
    for index in range(len(design.maps.sizes)):
        rows = np.flatnonzero(design.maps.index == index)
        slots = Slots.of(posterior.owners[rows], np.ones(weights[rows].shape, dtype=bool))
        places = (rows[slots.users.argmax(axis=0)], slots.components)
        dof, spread, size = design.dof[rows[0]], statistics.spread[places], power[places]
        overlap = slots.spread(weights[rows] * moments[rows]).T @ slots.spread(weights[rows])
        pairs = (slots.components[:, None], slots.components)
        # Map i takes up part of the change to course j, as far as its prior lets it.
        np.subtract.at(own, pairs, (spread / dof)[:, None] * overlap**2 * size)
        strength = overlap.diagonal() * (size + spread) / dof
        reach = np.divide(
            strength / (1 + strength),
            overlap.diagonal(),
            out=np.zeros_like(strength),
            where=strength > 0,
        )
        np.add.at(mutual, pairs, dof * np.outer(reach, reach) * overlap * overlap.T)
    own = np.maximum(own, design.n_subjects)
    likeness = np.minimum(mutual**2 / (own * own.T), MAX_LIKENESS)
    return np.asarray((1 - np.eye(len(own))) / (own * (1 - likeness)))


def course_std(courses: Array, variance: Array, mixing: Array) -> Array:
    """From the variance given the maps. Mixing takes it no further than the prior's."""
    added = (courses**2 + variance) @ mixing
    return np.asarray(np.sqrt(variance + np.minimum(added, np.maximum(1 - variance, 0))))

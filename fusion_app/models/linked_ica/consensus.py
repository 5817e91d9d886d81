"""The ensemble: who each member leaves out, and the courses that the members agree on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.models.linked_ica.design import Design
from fusion_app.stats.components import match_components, recovery, unit_columns

SHARE_LEFT_OUT = 0.05
MIN_DIMENSIONS_KEPT = 8
"""In each modality. A smaller cohort varies only the start."""
MATCHING_ROUNDS = 10
MATCH_POWER = 3
"""Of |r|, as a weight. Less lets in other components; more follows the nearest member alone."""


class Member(NamedTuple):
    """One finished start: its (subjects, components) courses, whom it saw, its F and change."""

    courses: Array
    seen: Mask
    free_energy: float
    change: float = 0.0


def lots(courses: Array, rng: np.random.Generator) -> Array:
    """A random number for each participant, from 0 up, that does not depend on the rows' order.

    The rank on the first course names a participant wherever their row stands.
    """
    names = np.argsort(np.argsort(courses[:, 0])) if courses.size else np.arange(len(courses))
    return np.asarray(rng.permutation(len(courses))[names])


def seen_by(member: int, lot: Array, design: Design) -> Mask:
    """The first member sees everyone. The others leave out a twentieth, each a different one."""
    count = max(round(SHARE_LEFT_OUT * len(lot)), 1) if member else 0
    seen = (lot - member * count) % len(lot) >= count
    # Those whom a modality cannot spare stay.
    scarce = (design.present & seen).sum(axis=1) - design.n_lost < MIN_DIMENSIONS_KEPT
    return np.asarray(seen | design.present[scarce].any(axis=0))


def consensus_courses(members: Sequence[Member]) -> tuple[Array, Array]:
    """The mean of the members' matched courses, and each component's agreement.

    There are as many as the median member has, or the first if it has more: it saw everyone, so it
    can detect a weaker source. The agreement is the mean |r| of a member's course with the
    consensus, and a member without the component counts as 0.
    """
    counts = sorted(member.courses.shape[1] for member in members)
    count = max(counts[(len(counts) - 1) // 2], members[0].courses.shape[1])
    typical = [member for member in members if member.courses.shape[1] == count]
    if not typical[0].courses.size:
        return typical[0].courses, np.empty(0)

    def centrality(candidate: Member) -> float:
        return float(sum(_agreement(candidate.courses, member).sum() for member in members))

    courses = max(typical, key=centrality).courses
    for _ in range(MATCHING_ROUNDS):
        matched, weights = np.array([_matched(courses, m) for m in members]).swapaxes(0, 1)
        total, weight = np.sum(matched * weights, axis=0), weights.sum(axis=0)
        courses = total / np.maximum(weight, 1e-9)
    agreement = np.zeros(courses.shape[1])
    for member, own, own_weight in zip(members, matched, weights, strict=True):
        others = (total - own * own_weight) / np.maximum(weight - own_weight, 1e-9)
        # With the member in the mean, r is too high; without, too low.
        means = unit_columns(courses[member.seen]) + unit_columns(others[member.seen])
        agreement += np.abs(np.sum(unit_columns(own[member.seen]) * means, axis=0))
    agreement /= 2 * len(members)
    return courses, np.minimum(agreement, 1)


def _agreement(courses: Array, member: Member) -> Array:
    return recovery(courses[member.seen].T, member.courses[member.seen].T)


def _matched(courses: Array, member: Member) -> tuple[Array, Array]:
    """The member's courses in this order and sign, and a weight for each value.

    A poor match is mostly another component, and so counts for little.
    """
    pairs = match_components(courses[member.seen].T, member.courses[member.seen].T)
    matched, weights = np.zeros((2, *courses.shape))
    matched[:, pairs.reference] = member.courses[:, pairs.estimate] * np.sign(pairs.correlation)
    weights[:, pairs.reference] = member.seen[:, None] * np.abs(pairs.correlation) ** MATCH_POWER
    return matched, weights

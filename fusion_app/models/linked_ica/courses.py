"""q(H): each participant's courses, and their covariance without an inverse for each person."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.matrices import inverses
from fusion_app.models.linked_ica.covariance import CourseCovariance, diagonals, precisions
from fusion_app.models.linked_ica.crowds import Crowd, divide
from fusion_app.models.linked_ica.slices import ONE_THREAD, Slicer

INVERSES_AT_ONCE = 64


def course_posterior(
    patterns: Sequence[Array],
    noise: Array,
    information: Array,
    drive: Array,
    guess: Array,
    slicer: Slicer = ONE_THREAD,
    known: Array | None = None,
) -> tuple[Array, CourseCovariance]:
    """The mean and covariance of q(H) (eqs. D.4 and D.5).

    Any covariance gives a valid bound, so people with the same scans but their own noise levels
    can share a basis. Their means take one step towards the exact ones.

    Parameters
    ----------
    patterns : sequence of arrays
        The rows of those who have the same scans.
    noise : (modalities, subjects) array
    information : (modalities, components, components) array
        ⟨XᵀX⟩ ∘ ⟨W Wᵀ⟩.
    drive, guess : (subjects, components) arrays
        The precision times the mean, and the means so far.
    known : (crowds, components, components) array or None
        Recent bases, which still nearly diagonalise what they did.
    """
    alike, loners, crowds = divide(patterns, noise)
    examples = [*(rows[0] for rows in alike), *loners]
    matrices = np.empty((len(examples), *information.shape[1:]))
    log_precisions = np.empty(len(examples))

    def invert(own: slice) -> None:
        matrices[own], log_precisions[own] = inverses(
            precisions(noise.take(examples[own], axis=1), information)
        )

    if examples:
        slicer.map(invert, len(examples), information[0].size)
    courses, variances = np.empty(drive.shape), np.zeros(drive.shape)
    slots = np.empty(len(drive), dtype=int)
    log_volume = 0.0
    for slot, rows in enumerate(alike):
        slots[rows], courses[rows] = slot, drive[rows] @ matrices[slot]
        log_volume -= len(rows) * log_precisions[slot]
    if len(loners):
        slots[loners] = np.arange(len(alike), len(matrices))
        courses[loners] = (matrices[len(alike) :] @ drive[loners, :, None])[:, :, 0]
        log_volume -= log_precisions[len(alike) :].sum()
    bases = np.empty((len(crowds), *information.shape[1:]))
    for n, rows in enumerate(crowds):
        recent = known[n] if known is not None and len(known) == len(crowds) else None
        crowd = Crowd(rows, noise, information, recent)
        slots[rows], bases[n], variances[rows] = len(matrices) + n, crowd.basis, crowd.variances
        step = partial(crowd.step, drive, guess, courses)
        slicer.map(step, len(rows), len(noise) * drive.shape[1])
        log_volume += crowd.log_volume
    return courses, CourseCovariance(slots, matrices, bases, variances, float(log_volume))


def exact_courses(
    noise: Array, information: Array, drive: Array, slicer: Slicer = ONE_THREAD
) -> tuple[Array, Array]:
    """Everyone's exact means and variances, which is worth its cost once.

    Several drives may lie along a third axis.
    """
    drives = np.atleast_3d(drive)
    courses, variances = np.empty(drives.shape), np.empty(drives.shape[:2])

    def solve(rows: slice) -> None:
        distinct, index = np.unique(noise[:, rows], axis=1, return_inverse=True)
        covariance = inverses(precisions(distinct, information))[0][index.ravel()]
        courses[rows] = covariance @ drives[rows]
        variances[rows] = diagonals(covariance)

    slicer.map(solve, len(drive), 4 * information[0].size)  # Each has four matrices on the way.
    return courses.reshape(drive.shape), variances

"""Variables that guide the components, as one more view.

Guide k owns component k. The view ties that course to the guide's estimate from the scans, and the
maps, the weights and the other components are fitted around it. A course tied to the guide itself
would correlate by chance with every source that the model leaves out, and in new people its map
would pick those up.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from fusion_app.compute.arrays import Array

TIE = 1e6
"""The view's precision, far above any that the scans give."""


def view_information(components: Array, n_components: int) -> Array:
    return np.diag(TIE * np.isin(np.arange(n_components), components))


@dataclass(frozen=True)
class Guides:
    """Those that have a weight.

    Attributes
    ----------
    courses : (subjects, guides) array
        The estimates, standardised.
    duals : (subjects, guides) array
        What each participant's scans count for in the filter that gives an estimate.
    optimism : (subjects, guides) array
        The estimate, less what it would be if the filter had not seen the participant.
    """

    courses: Array
    duals: Array
    optimism: Array

    @classmethod
    def none(cls, n_subjects: int) -> "Guides":
        return cls(*np.empty((3, n_subjects, 0)))

    def __len__(self) -> int:
        return int(self.courses.shape[1])

    def joined(self, noise: Array, information: Array, drive: Array) -> tuple[Array, Array, Array]:
        """These terms of the courses' posterior, with the view as one more modality."""
        if not len(self):
            return noise, information, drive
        own = view_information(np.arange(len(self)), drive.shape[1])
        drive = drive + self.courses @ own[: len(self)]
        return np.vstack([noise, np.ones(len(drive))]), np.vstack([information, own[None]]), drive

    def log_likelihood(self, courses: Array, variances: Array) -> float:
        """Less a constant. The `variances` are summed over the participants."""
        if not len(self):
            return 0.0
        own = slice(len(self))
        squares = np.sum((courses[:, own] - self.courses) ** 2) + variances[own].sum()
        return float(-TIE * squares / 2)

    def leading(self, courses: Array) -> Array:
        """The guides' courses in place of those most like them, and the others clear of them."""
        if not len(self):
            return courses
        likeness = np.linalg.lstsq(courses, self.courses)[0]
        replaced = scipy.linalg.qr(likeness.T, pivoting=True)[2][: len(self)]
        others = np.delete(courses, replaced, axis=1)
        others -= self.courses @ np.linalg.lstsq(self.courses, others)[0]
        return np.hstack([self.courses, others])

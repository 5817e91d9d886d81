"""A first pass over a modality's scans: what masks, holes and checks need to know."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.disk import Shelf, Shelvable, release
from fusion_app.inputs.cache import digest
from fusion_app.inputs.maps.preparing import FULL_COVERAGE, Prepared

# A resampled skeleton fills only this much of its voxels.
MIN_COVERAGE = FULL_COVERAGE // 10
# With fewer distinct values, as in a questionnaire, equal rows are natural.
MIN_TELLING_VALUES = 10
SURVEY_BYTES_PER_PLACE = 33


@dataclass
class Survey(Shelvable):
    """Sums over the scans, for each place of the space."""

    size: int
    n_scans: int = 0
    lowest: float = np.inf
    faint_shares: list[float] = field(default_factory=list)
    blank: list[str] = field(default_factory=list)
    labels_by_content: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def __post_init__(self) -> None:
        self.total = np.zeros(self.size)
        self.covered_total = np.zeros(self.size)
        self.covered_squares = np.zeros(self.size)
        self.coverage_total = np.zeros(self.size, np.uint32)
        self.fullest_coverage = np.zeros(self.size, np.uint8)
        self.n_covered = np.zeros(self.size, np.uint32)

    def add(self, label: str, scan: Prepared) -> None:
        if is_blank(scan):
            self.blank.append(label)
            return
        self.n_scans += 1
        self.faint_shares.append(scan.faint_share)
        self.lowest = min(self.lowest, float(scan.values.min()))
        covered = scan.coverage >= MIN_COVERAGE
        if len(scan.columns) == self.size and covered.all():  # Slices are several times faster.
            self._add(slice(None), scan.values, scan.coverage)
            self.total += scan.values
        else:
            self._add(scan.columns[covered], scan.values[covered], scan.coverage[covered])
            self.total[scan.columns] += scan.values
        sample = scan.values[:: len(scan.values) // 1000 + 1]
        if len(np.unique(sample)) >= MIN_TELLING_VALUES:
            self.labels_by_content[digest(scan.values)].append(label)

    def _add(self, columns: Array | slice, values: Array, coverage: Array) -> None:
        values = values.astype(np.float64)
        self.covered_total[columns] += values
        self.covered_squares[columns] += values**2
        self.coverage_total[columns] += coverage
        self.fullest_coverage[columns] = np.maximum(self.fullest_coverage[columns], coverage)
        self.n_covered[columns] += 1

    def _sums(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def shelve(self, shelf: Shelf) -> None:
        vars(self).update({name: shelf.put(sums) for name, sums in self._sums().items()})

    def release(self) -> None:
        for sums in self._sums().values():
            release(sums)

    @property
    def mean(self) -> Array:
        """The mean, with zero for a scan that has no data in a place."""
        return self.total / max(self.n_scans, 1)

    def covered_by(self, share: float) -> Mask:
        """Where this share of the scans has data. One scan without is always allowed."""
        needed = min(np.ceil(share * self.n_scans), self.n_scans - 1)
        return np.asarray(self.n_covered >= max(needed, 1))

    def identical(self) -> list[list[str]]:
        return [labels for labels in self.labels_by_content.values() if len(labels) > 1]


def is_blank(scan: Prepared) -> bool:
    """Whether the scan has no data anywhere, which marks a missing one."""
    return not scan.coverage.any()

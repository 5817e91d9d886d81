"""The two passes over a modality's scans. Any share of them can be read alone, and joined after."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from statistics import median_high
from typing import ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from fusion_app.compute.arrays import Array
from fusion_app.compute.disk import is_shared, writing_rows
from fusion_app.compute.threads import map_in_order
from fusion_app.inputs.maps.holes import HoleFiller
from fusion_app.inputs.maps.levels import Level, level_of, rescaled
from fusion_app.inputs.maps.preparing import Prepared, Preparer
from fusion_app.inputs.maps.sources import Scan
from fusion_app.inputs.maps.survey import Sighted, Survey, is_blank
from fusion_app.inputs.spaces import MaskedSpace
from fusion_app.stats.progress import Progress

# A scan that lacks more has failed, and what is left of it cannot be trusted.
LARGEST_HOLE = 0.5
# Of the first few scans' extent. A smaller scan is set aside until the mask can tell.
DOUBTFUL_EXTENT, N_FIRST = 0.75, 3


class Joinable(Protocol):
    def absorb(self, other: Self) -> None: ...


Found = TypeVar("Found", bound=Joinable)
Result = TypeVar("Result")
Item = TypeVar("Item")


def _cut(items: Sequence[Item], number: int, count: int) -> Sequence[Item]:
    return items[len(items) * number // count : len(items) * (number + 1) // count]


@dataclass(frozen=True)
class Pass(ABC, Generic[Found]):
    name: str
    preparer: Preparer
    scans: Mapping[str, Scan]

    @abstractmethod
    def run(self, tick: Callable[[], object]) -> Found:
        """`tick` is called for each scan."""

    @property
    def can_travel(self) -> bool:
        return all(scan.file.can_travel for scan in self.scans.values())

    def part(self, number: int, count: int) -> Self:
        ordered = sorted(self.scans.items(), key=lambda item: item[1].position)
        return replace(self, scans=dict(_cut(ordered, number, count)))

    def on(self, n_threads: int) -> Self:
        return replace(self, preparer=replace(self.preparer, n_threads=n_threads))


@dataclass(frozen=True)
class Surveying(Pass[Survey]):
    """A sum cannot give a scan back, so with `is_wary` it leaves out those that may be hollow."""

    is_wary: bool = True

    def run(self, tick: Callable[[], object]) -> Survey:
        survey = Survey(self.preparer.space.size)

        def with_data() -> Iterator[Sighted]:
            for sighted in self.preparer.each(self.scans, Sighted.of):
                if sighted.extent:
                    yield sighted
                else:
                    survey.blank.append(sighted.label)
                tick()

        def trusted() -> Iterator[Sighted]:
            first = list(islice(scans := with_data(), N_FIRST * self.is_wary))
            usual = median_high([sighted.extent for sighted in first] or [0])
            for sighted in chain((first.pop(0) for _ in range(len(first))), scans):
                if sighted.extent < DOUBTFUL_EXTENT * usual:
                    survey.doubtful.append(sighted.label)
                else:
                    yield sighted

        survey.add_all(trusted())
        return survey


@dataclass
class Tally:
    """What filling found: by label for the usable scans, and each column's range."""

    low: Array
    high: Array
    n_filled: dict[str, int] = field(default_factory=dict)
    n_missing: dict[str, int] = field(default_factory=dict)
    levels: dict[str, Level | None] = field(default_factory=dict)
    blank: list[str] = field(default_factory=list)
    hollow: list[str] = field(default_factory=list)

    def absorb(self, other: "Tally") -> None:
        self.low, self.high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        self.n_filled |= other.n_filled
        self.n_missing |= other.n_missing
        self.levels |= other.levels
        self.blank += other.blank
        self.hollow += other.hollow


class _Row(NamedTuple):
    label: str
    values: Array | None = None
    n_filled: int = 0
    n_missing: int = 0
    level: Level | None = None


@dataclass(frozen=True)
class Filling(Pass[Tally]):
    """Writes each label's row of the `matrix`, as NaN without a usable scan. None only counts."""

    masked: MaskedSpace
    filler: HoleFiller
    scale: str | None = None
    matrix: Array | None = None
    rows: Mapping[str, int] = field(default_factory=dict)

    @property
    def can_travel(self) -> bool:
        return super().can_travel and (self.matrix is None or is_shared(self.matrix))

    def part(self, number: int, count: int) -> Self:
        part = super().part(number, count)
        absent = _cut([label for label in self.rows if label not in self.scans], number, count)
        labels = [label for label in (*part.scans, *absent) if label in self.rows]
        return replace(part, rows={label: self.rows[label] for label in labels})

    def run(self, tick: Callable[[], object]) -> Tally:
        tally = Tally(*np.full((2, self.masked.size), np.nan, np.float32))
        rows = self.preparer.each(self.scans, self._row)
        with writing_rows(self.matrix) as write:
            for label, values, n_filled, n_missing, level in rows:
                tick()
                if values is None:
                    (tally.hollow if n_filled else tally.blank).append(label)
                elif self.matrix is not None:
                    write(self.rows[label], values)
                    tally.n_filled[label], tally.levels[label] = n_filled, level
                    tally.n_missing[label] = n_missing
                    np.fmin(tally.low, values, out=tally.low)
                    np.fmax(tally.high, values, out=tally.high)
            nothing = np.full(self.masked.size, np.nan, np.float32)
            for label, row in self.rows.items():
                if label not in tally.n_filled:
                    write(row, nothing)
        return tally

    def _row(self, label: str, scan: Prepared) -> _Row:
        if is_blank(scan):
            return _Row(label)
        row, count = self.filler.fill(scan, self.masked, self.preparer.smoothing_fwhm)
        if count > LARGEST_HOLE * len(row):
            return _Row(label, None, count)
        if self.scale:
            row = rescaled(row, self.scale, self.filler, self.scans[label].file.path, label)
        level = None if self.scale else level_of(row, self.filler)
        values = row.astype(np.float32, copy=False)
        return _Row(label, values, count, int(np.count_nonzero(np.isnan(values))), level)


@dataclass(frozen=True)
class Matrix:
    """A modality's assembled values, the places that they stand for, and the threads for them."""

    masked: MaskedSpace
    values: Array
    n_threads: int = 1
    parts: ClassVar[tuple[()]] = ()

    @property
    def n_values(self) -> int:
        return int(self.values.shape[1])

    @property
    def can_travel(self) -> bool:
        return is_shared(self.values)


@dataclass(frozen=True)
class Reader:
    """Runs passes in this process, each only when its result is asked for."""

    progress: Progress
    n_threads: int

    def map(
        self, stage: str, function: Callable[[Matrix], Result], matrices: Sequence[Matrix]
    ) -> list[Result]:
        results: list[Result] = []
        self.progress(stage, 0, len(matrices))
        given = [replace(m, n_threads=max(self.n_threads // len(matrices), 1)) for m in matrices]
        with threadpool_limits(1):
            for result in map_in_order(function, given, self.n_threads):
                results.append(result)
                self.progress(stage, len(results), len(matrices))
        return results

    def run(self, verb: str, passes: Sequence[Pass[Found]]) -> Iterator[Found]:
        return (self._run_one(f"{verb} {each.name}", each) for each in passes)

    def _run_one(self, stage: str, one: Pass[Found]) -> Found:
        counts = iter(range(len(one.scans) + 1))

        def tick() -> None:
            self.progress(stage, next(counts), len(one.scans))

        tick()
        return one.run(tick)

"""One scan read, smoothed and resampled. Nothing here depends on the other participants."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.threads import map_in_order
from fusion_app.inputs.cache import CacheEntry, digest
from fusion_app.inputs.maps.sources import Scan, Source
from fusion_app.inputs.resampling import antialiasing_fwhm, resample, share_inside, smooth
from fusion_app.inputs.spaces import ColumnSpace, Space, VolumeSpace

FULL_COVERAGE = 255
MIN_MAP_SIZE = 10
MIN_COLUMNS_FOR_THREADS = 2**16
"""Handing a shorter row from thread to thread takes longer than preparing it."""

Result = TypeVar("Result")


class Prepared(NamedTuple):
    """A scan at the ascending `columns` of its space where it has anything.

    `coverage`, up to FULL_COVERAGE, is how much of each place held data before smoothing.
    Images mark places without data by zero or NaN alike, and tables and arrays by NaN.
    `faint_share` is the fraction of a volume's positive values that are under a tenth of its peak.
    """

    columns: Array
    values: Array
    coverage: Array
    faint_share: float

    def dense(self, size: int) -> tuple[Array, Array]:
        if len(self.columns) == size:
            return self.values, self.coverage
        values, coverage = np.zeros(size, np.float32), np.zeros(size, np.uint8)
        values[self.columns], coverage[self.columns] = self.values, self.coverage
        return values, coverage


def _faint_share(row: Array) -> float:
    positive = row[(row > 0) & (row < np.inf)]
    sample = positive[:: len(positive) // 20_000 + 1]
    return float(np.mean(sample < 0.1 * np.percentile(sample, 99.5))) if sample.size else 0.0


@lru_cache(4)
def _every_column(size: int) -> Array:
    columns = np.arange(size)
    columns.flags.writeable = False
    return columns


def _has_data(values: Array, known: Mask, space: Space) -> Mask:
    """Zero is a value in tables and arrays, but a whole map of zeros marks a missing one."""
    if not isinstance(space, ColumnSpace):
        return np.asarray(values != 0)
    is_map = not space.names and space.size >= MIN_MAP_SIZE
    return known if not is_map or (values != 0).any() else np.zeros_like(known)


@dataclass(frozen=True)
class Preparer:
    """Brings scans to `space`, through the cache in `cache_dir` unless that is None."""

    space: Space
    smoothing_fwhm: float | None
    cache_dir: Path | None
    n_threads: int = 1

    def prepare(self, scan: Scan, row: Array | None = None) -> Prepared:
        """`row` is the scan's map, where it has been read already."""
        entry = self._entry(scan)
        if entry and row is None and (stored := entry.load()):
            places = np.unpackbits(stored["places"], count=self.space.size).view(bool)
            columns = places.nonzero()[0]
            return Prepared(columns, stored["values"], stored["coverage"], float(stored["faint"]))
        row = next(scan.file.rows([scan.position])) if row is None else row
        values, coverage = self._transform(row, scan.file.space)
        if (places := coverage > 0).all():
            columns = _every_column(len(places))
        else:
            places |= values != 0
            columns = places.nonzero()[0]
            values, coverage = values[columns], coverage[columns]
        faint = _faint_share(row) if isinstance(self.space, VolumeSpace) else 0.0
        prepared = Prepared(columns, values, coverage, faint)
        if entry:
            kept = {"values": prepared.values, "coverage": prepared.coverage}
            entry.store({"places": np.packbits(places), "faint": prepared.faint_share, **kept})
        return prepared

    def prepare_all(self, source: Source) -> Iterator[tuple[str, Prepared]]:
        return self.each(source.scans, lambda label, prepared: (label, prepared))

    def each(
        self, scans: Mapping[str, Scan], finish: Callable[[str, Prepared], Result]
    ) -> Iterator[Result]:
        """What `finish` makes of each label and its scan, on the threads."""

        def prepare(job: tuple[str, Array | None]) -> Result:
            return finish(job[0], self.prepare(scans[job[0]], job[1]))

        is_small = isinstance(self.space, ColumnSpace) and self.space.size < MIN_COLUMNS_FOR_THREADS
        return map_in_order(prepare, self._jobs(scans), 1 if is_small else self.n_threads)

    def _jobs(self, by_label: Mapping[str, Scan]) -> Iterator[tuple[str, Array | None]]:
        """A stack is read here in one pass, since a compressed one cannot be read at random."""
        scans = sorted(by_label.items(), key=lambda item: item[1].position)
        files = list({scan.file.path: scan.file for _, scan in scans}.values())
        if len(files) != 1 or files[0].n_maps == 1 or files[0].is_seekable:
            yield from ((label, None) for label, _ in scans)
            return
        entries = {scan.position: self._entry(scan) for _, scan in scans}
        unread = {position: None for position, e in entries.items() if not (e and e.is_fresh())}
        rows = files[0].rows(list(unread))
        for label, scan in scans:
            yield label, next(rows) if scan.position in unread else None

    def _entry(self, scan: Scan) -> CacheEntry | None:
        if self.cache_dir is None or isinstance(self.space, ColumnSpace):
            return None
        target = self.space
        grid = None
        if isinstance(target, VolumeSpace) and not target.matches(scan.file.space):
            grid = (target.shape, target.affine)
        settings = digest("map", scan.position, self.smoothing_fwhm or 0.0, grid)
        return CacheEntry.of(self.cache_dir, [scan.file.path], settings)

    def _transform(self, row: Array, source: Space) -> tuple[Array, Array]:
        known = np.isfinite(row)
        values = row if known.all() else np.where(known, row, np.float32(0))
        covered = _has_data(values, known, source)
        if isinstance(source, VolumeSpace) and isinstance(self.space, VolumeSpace):
            needed = antialiasing_fwhm(source, self.space)
            values = smooth(values, source, np.maximum(needed, self.smoothing_fwhm or 0))
            if not source.matches(self.space):
                coverage = np.round(FULL_COVERAGE * share_inside(covered, source, self.space))
                return resample(values, source, self.space), coverage.astype(np.uint8)
        return values, covered.view(np.uint8) * np.uint8(FULL_COVERAGE)

"""Save a long fit now and then, so that an interrupted one goes on to the same result."""

import hashlib
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any, TypeAlias, get_type_hints

import numpy as np
from isal import isal_zlib

import fusion_app
from fusion_app.compute.archives import Read, reading_archive, writing_archive
from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import BlockRunner
from fusion_app.compute.disk import Shelf
from fusion_app.models.linked_ica.blocks import Slab, VoxelBlock, cut_each
from fusion_app.models.linked_ica.inputs import Modality
from fusion_app.models.linked_ica.iterate import FitState
from fusion_app.models.linked_ica.solution import Solution

Put: TypeAlias = Callable[[str, Any], None]
Stored: TypeAlias = Mapping[str, Read]

MIN_SECONDS = 3.0
"""A shorter fit saves nothing."""
WORK_FOR_EACH_SAVE = 20.0
"""In units of a save's time: the latest one's, and what the next is expected to take."""
BYTES_IN_A_SECOND = 3e8
SHARE_AT_RISK, MAX_SECONDS_AT_RISK = 0.1, 600.0
BLOCK_ARRAYS = ("labels", "maps", "trial")
FORMAT = 2
"""Raise it when a `FitState` gains a field, so that older checkpoints are passed over."""

logger = logging.getLogger(__name__)


def fit_key(runner: BlockRunner[Any], modalities: Sequence[Modality], *options: object) -> str:
    """A name that changes with every value of the data, every option, and the version."""
    layout = [(m.group, m.n_columns, m.n_removed, m.present.tobytes()) for m in modalities]
    slabs = runner.over(cut_each(modalities)).map(_digest)
    return hashlib.sha256(
        repr((fusion_app.__version__, FORMAT, options, layout, slabs)).encode()
    ).hexdigest()[:32]


def _digest(slab: Slab) -> int:
    (modality,) = slab.modalities
    values = np.ascontiguousarray(modality.read(modality.present, slab.columns))
    return isal_zlib.crc32(values.data.cast("B"))


class Checkpoints:
    """One fit's two files: what its finished starts left, and the start that is under way.

    With no `folder` nothing is kept. The `key` reads all the data, so it is called only if needed.
    """

    def __init__(self, folder: Path | None, key: Callable[[], str]) -> None:
        self._folder, self._make_key = folder, key
        self._began = monotonic()
        self._due = self._began + MIN_SECONDS
        self._unsaved: Mapping[str, Array] | None = None
        self._was_used = False
        self._unsaved_since: float | None = None
        self.n_saved = 0

    @cached_property
    def _key(self) -> str:
        return self._make_key()

    def _path(self, kind: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{self._key}-{kind}.npz"

    @contextmanager
    def _reading(self, kind: str) -> Iterator[Stored | None]:
        if self._folder is None or not any(self._folder.glob(f"*-{kind}.npz")):
            yield None
            return
        with reading_archive(path := self._path(kind)) as stored:
            if stored is None and path.exists():
                logger.warning(f"The checkpoint {path} is damaged, so its work is done again.")
            self._was_used |= stored is not None
            yield stored

    def finished(self, shelf_for_maps: Callable[[], Shelf | None]) -> dict[str, Array]:
        """What `after_start` was last given, or nothing."""
        self._unsaved = None
        with self._reading("best") as stored:
            shelf = shelf_for_maps() if stored else None
            return {n: read(shelf if "maps_" in n else None) for n, read in (stored or {}).items()}

    def best(self) -> Solution | None:
        """The same, where that was a solution."""
        return Solution.from_arrays(arrays) if (arrays := self.finished(lambda: None)) else None

    def resume(self, attempt: int, blocks: BlockRunner[VoxelBlock]) -> FitState | None:
        """The saved state of this start, with the blocks' maps set to match."""
        with self._reading("state") as stored:
            if stored is None or stored["attempt"]() != attempt:
                return None
            maps = ([stored[f"{n}/{name}"]() for name in BLOCK_ARRAYS] for n in count())
            blocks.assign(VoxelBlock.hold_maps, maps)
            state: FitState = _read(FitState, "state", stored)
        return state

    def after_iteration(
        self, attempt: int, state: FitState, blocks: BlockRunner[VoxelBlock], n_columns: int = 0
    ) -> None:
        """`n_columns` is the length of a component's maps."""
        if self._folder is None:
            return
        now, n_bytes = monotonic(), 8 * n_columns * len(state.posterior.labels)
        self._unsaved_since = self._unsaved_since or now
        # The time spent normalising does not count, since a resumed fit spends it again.
        worthwhile = self._unsaved_since + WORK_FOR_EACH_SAVE * n_bytes / BYTES_IN_A_SECOND
        if now < max(self._due, worthwhile):
            return

        def write(put: Put) -> None:
            numbers = count()

            def put_maps(arrays: Sequence[Array]) -> None:
                number = next(numbers)
                for name, array in zip(BLOCK_ARRAYS, arrays, strict=True):
                    put(f"{number}/{name}", array)

            put("attempt", attempt)
            _write(state, "state", put)
            blocks.fold(put_maps, _maps_of)

        self._save_finished()
        self._save("state", write)

    def after_start(self, best: Solution | Mapping[str, Array]) -> None:
        """The best start so far, or what an ensemble keeps of each."""
        if self._folder is not None:
            self._unsaved = best.to_arrays() if isinstance(best, Solution) else best
            if self._was_used or monotonic() >= self._began + MIN_SECONDS:
                self._save_finished()

    def _save_finished(self) -> None:
        def write(put: Put) -> None:
            for name, array in (self._unsaved or {}).items():
                put(name, array)

        if self._unsaved is not None and self._save("best", write):
            self._unsaved = None
            self._path("state").unlink(missing_ok=True)

    def _save(self, kind: str, write: Callable[[Put], None]) -> bool:
        """A full disk costs the checkpoint, but neither the fit nor the checkpoint before."""
        path, started = self._path(kind), monotonic()
        try:
            with writing_archive(path) as put:
                write(put)
        except OSError as error:
            warnings.warn(
                f"No checkpoint could be written to {path.parent} ({error.strerror}). The fit "
                "went on without one. Free some space there, so that long fits can resume.",
                stacklevel=2,
            )
            return False
        finally:
            now = self._unsaved_since = monotonic()
            at_risk = min(SHARE_AT_RISK * (now - self._began), MAX_SECONDS_AT_RISK)
            self._due = now + max(MIN_SECONDS, WORK_FOR_EACH_SAVE * (now - started), at_risk)
        self.n_saved += 1
        return True


def _maps_of(block: VoxelBlock) -> list[Array]:
    """Copies, since reading a shelved block after its visit would leave it in memory."""
    return [getattr(block, name).copy() for name in BLOCK_ARRAYS]


def _write(value: Any, name: str, put: Put) -> None:
    if not is_dataclass(value):
        put(name, value)
        return
    for field in fields(value):
        _write(getattr(value, field.name), f"{name}/{field.name}", put)


def _read(kind: Any, name: str, stored: Stored) -> Any:
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{key: _read(hint, f"{name}/{key}", stored) for key, hint in hints.items()})
    is_plain = getattr(kind, "__origin__", kind) in (int, float, bool, list)
    return stored[name]().tolist() if is_plain else stored[name]()

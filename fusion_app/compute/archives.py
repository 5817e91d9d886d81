"""NumPy archives that are written one array at a time, and appear whole or not at all."""

import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fusion_app.compute.arrays import Array

AXES = ".axes"


@contextmanager
def writing_archive(path: Path) -> Iterator[Callable[[str, Any], None]]:
    """Yield a function of a name and an array. Drafts that a killed process left are removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for stale in path.parent.glob(f"{path.name}.*.draft"):
        stale.unlink(missing_ok=True)
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}.draft")

    def write(name: str, array: Array) -> None:
        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)

    def put(name: str, values: Any) -> None:
        # The order of the axes in memory is kept, since the rounding of products depends on it.
        array = np.asarray(values)
        axes = np.argsort(-np.abs(array.strides), kind="stable")
        if np.any(np.diff(axes) < 0):
            write(name + AXES, axes)
        write(name, array.transpose(axes))

    try:
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                yield put
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def reading_archive(path: Path) -> Iterator[dict[str, Callable[[], Array]] | None]:
    """Yield a function that reads each array, or None where the file is absent or damaged."""

    def read(name: str) -> Array:
        with archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
        return array.transpose(np.argsort(read(name + AXES))) if name + AXES in names else array

    with ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(path))
            is_whole = archive.testzip() is None
        except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile):
            is_whole = False
        if not is_whole:
            yield None
            return
        names = {name.removesuffix(".npy") for name in archive.namelist()}
        yield {name: partial(read, name) for name in names if not name.endswith(AXES)}

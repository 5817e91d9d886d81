"""The hidden folder in which a batch is written, and the removal of those that killed jobs left."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from fusion_app.inputs.cache import digest


def _lock(file: IO[bytes]) -> None:
    """Raises OSError if another job holds the lock, or the file system has none."""
    if sys.platform == "win32":
        raise OSError("No locks.")
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def staging_folder(output_dir: Path, key: str) -> Iterator[Path]:
    """A job holds a lock for as long as it lives, so a folder whose lock is free is abandoned."""
    prefix = f".staging-{digest(key)[:12]}-"
    for earlier in output_dir.glob(f"{prefix}*"):
        with suppress(OSError), (earlier / "lock").open("rb+") as lock:
            _lock(lock)
            shutil.rmtree(earlier, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=output_dir))
    try:
        with (folder / "new").open("wb") as lock:
            with suppress(OSError):
                _lock(lock)
                (folder / "new").rename(folder / "lock")
            (files := folder / "files").mkdir()
            yield files
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def require_intact(files: Path) -> None:
    """Where locks do not reach across machines, another job may have removed some drafts."""
    if not any((files.parent / name).exists() for name in ("lock", "new")):
        raise OSError("another job is writing the same outputs")

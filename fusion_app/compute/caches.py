"""Folders for numba's and matplotlib's caches, where the usual ones are read-only or shared."""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PREBUILT = Path(sys.prefix, "share", "fusion-app")
"""Caches made when the container image was built. Other installations have none."""
SHARED_MEMORY = Path("/dev/shm")
WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH


def is_private(folder: Path) -> bool:
    """Whether nobody else can write to the folder, or put another in its place."""
    if os.name != "posix":
        return True
    real = folder.resolve()
    own = real.stat()
    # In a user namespace, root's files show another owner: that of /proc.
    trusted = {os.geteuid(), 0, *(path.stat().st_uid for path in [Path("/proc")] if path.exists())}
    return (
        own.st_uid == os.geteuid()
        and not own.st_mode & WRITABLE_BY_OTHERS
        and all(
            above.st_uid in trusted
            and (above.st_mode & stat.S_ISVTX or not above.st_mode & WRITABLE_BY_OTHERS)
            for above in map(Path.stat, real.parents)
        )
    )


def _scratch_places() -> Iterator[Path]:
    """A read-only container has no /tmp to write to, but it has shared memory."""
    with suppress(FileNotFoundError):
        # tempfile's last resort is the working folder, which may be the user's data set.
        if (usual := Path(tempfile.gettempdir())) != Path.cwd() or usual == Path("/tmp"):
            yield usual
    yield from [SHARED_MEMORY] if SHARED_MEMORY.is_dir() else []


def _user_folder(variable: str, default: str) -> Path | None:
    """An XDG base folder. None where there is no home, since a home is not ours to make."""
    if given := os.environ.get(variable):
        return Path(given)
    with suppress(RuntimeError, OSError):
        return Path.home() / default if Path.home().is_dir() else None
    return None


def lasting_folder(first_choice: str = "") -> Path | None:
    """A private folder that later runs find again, or None if there can be none."""
    name = f"fusion-app-{os.geteuid()}" if os.name == "posix" else "fusion-app"
    places = [first_choice, _user_folder("XDG_CACHE_HOME", ".cache"), *_scratch_places()]
    for folder in (Path(place, name) for place in places if place):
        with suppress(OSError):
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(mode=0o700, exist_ok=True)
            if not folder.is_symlink() and is_private(folder) and os.access(folder, os.W_OK):
                return folder.resolve()
    return None


def temporary_copy(source: Path) -> Path | None:
    """A private copy for this process. Neither library reads a cache that it cannot write to."""
    for place in _scratch_places():
        with suppress(OSError):
            folder = Path(tempfile.mkdtemp(prefix="fusion-app-", dir=place))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            if is_private(folder):
                return Path(shutil.copytree(source, folder.resolve() / source.name))
    return None


def _can_make(folder: Path | None) -> bool:
    nearest = next(filter(os.path.exists, (folder, *folder.parents)), None) if folder else None
    return nearest is not None and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _matplotlib_has_folders() -> bool:
    if given := os.environ.get("MPLCONFIGDIR"):
        return _can_make(Path(given))
    if sys.platform == "linux":
        bases = _user_folder("XDG_CONFIG_HOME", ".config"), _user_folder("XDG_CACHE_HOME", ".cache")
        return all(base and _can_make(base / "matplotlib") for base in bases)
    return _can_make(Path(os.path.expanduser("~/.matplotlib")))  # noqa: PTH111 (never raises)


def prepare_font_cache() -> None:
    """Give matplotlib a folder before it is imported, or it warns and lists the fonts anew.

    In the image that is always the prebuilt one, so that the host's settings stay out.
    """
    if "matplotlib" in sys.modules:
        return
    folder = None
    if (PREBUILT / "matplotlib").is_dir():
        folder = temporary_copy(PREBUILT / "matplotlib")
    elif not _matplotlib_has_folders() and (lasting := lasting_folder()):
        folder = lasting / "matplotlib"
    if folder:
        os.environ["MPLCONFIGDIR"] = str(folder)

"""What a run may use: threads, memory, a scratch folder and a cluster."""

import ctypes
import gc
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


class ScratchError(OSError):
    """A scratch file cannot be written. `filename` is its folder."""


class ClusterError(RuntimeError):
    """The Dask cluster broke down during the work."""


class SchedulerError(ClusterError):
    """The Dask cluster that was asked for cannot be used."""


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's cgroup and its ancestors, since a job's limit may sit on any of them."""
    try:
        lines = CGROUP_MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            yield CGROUP_ROOT / controllers / folder


def _numbers(*files: Path) -> list[int]:
    """The positive numbers in cgroup files; none where there is no limit."""
    try:
        numbers = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def available_threads() -> int:
    """The CPUs that this process may use, by affinity and by cgroup quota."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(
            folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min((limit for limit in limits if limit), default=1)


def available_memory_mb() -> int:
    """The memory that this process may use, by cgroup limit or else by the machine's size."""
    import psutil

    limits = [int(psutil.virtual_memory().total)]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits) // 2**20


def return_free_memory() -> None:
    """glibc keeps freed arrays of a few MB for later use, where larger ones cannot use them."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def without_collecting() -> Iterator[None]:
    """For making many objects that last, which Python would search for cycles over and over."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def resident_mb() -> float:
    import psutil

    return float(psutil.Process().memory_info().rss / 2**20)


@dataclass(frozen=True)
class Resources:
    """Ceilings for one run.

    Attributes
    ----------
    n_threads : int
        Threads in all, those of BLAS included.
    mem_mb : int
        Data that would not fit in this many MiB stream from `work_dir`.
    work_dir : Path or None
        A scratch folder. None means the system's temporary folder.
    scheduler : str or None
        A Dask scheduler's address, a scheduler file, or ``"local"``.
    checkpoint_dir : Path or None
        Long fits save their progress here, and the same fit resumes from it. The caller removes it.
    maps_on_disk : bool
        Fitted maps are memory maps of scratch files, even if memory has room for them now.
    """

    n_threads: int = field(default_factory=available_threads)
    mem_mb: int = field(default_factory=available_memory_mb)
    work_dir: Path | None = None
    scheduler: str | None = None
    checkpoint_dir: Path | None = None
    maps_on_disk: bool = False

    def has_room_for(self, megabytes: float) -> bool:
        """Whether this much more fits beside what the process holds now."""
        if resident_mb() + megabytes > self.mem_mb:
            return_free_memory()
        return resident_mb() + megabytes <= self.mem_mb

"""Compiling kernels with numba: for which CPU, and where the machine code is kept."""

import hashlib
import os
import platform
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
from llvmlite import binding

from fusion_app.compute import caches

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class Target(NamedTuple):
    """LLVM's name for a class of CPUs, every feature that its code may use, and how it is tuned."""

    name: str
    needs: frozenset[str]
    tuning: str = ""


# The levels of the x86-64 psABI.
V2 = frozenset({"cx16", "sahf", "popcnt", "crc32", "sse3", "ssse3", "sse4.1", "sse4.2"})
V3 = V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
V4 = V3 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
TARGETS = {
    "x86_64": (
        Target("x86-64-v4", V4, "-prefer-256-bit"),
        Target("x86-64-v3", V3),
        Target("x86-64-v2", V2),
    ),
    # Every 64-bit ARM CPU has NEON, so generic code is vectorised there.
    "aarch64": (Target("generic", frozenset()),),
}
"""What the image's kernels are built for, fastest first."""


def best_target(machine: str, features: Collection[str]) -> Target | None:
    """The fastest target whose code a CPU with these features can run."""
    return next((t for t in TARGETS.get(machine, ()) if t.needs.issubset(features)), None)


def host_features() -> list[str]:
    """Those that both this CPU and its operating system support, and that numba may use."""
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return []
    barred = () if numba.config.ENABLE_AVX else ("avx",)
    return sorted(name for name, has in features.items() if has and not name.startswith(barred))


def _prebuilt_folder() -> Path | None:
    target = best_target(platform.machine(), host_features())
    if target is None or numba.config.CPU_NAME or numba.config.CPU_FEATURES is not None:
        return None
    source = caches.PREBUILT / "kernels" / target.name
    if not source.is_dir() or not (folder := caches.temporary_copy(source)):
        return None
    # Not through the environment, which a job on an older node could inherit.
    numba.config.CPU_NAME, numba.config.CPU_FEATURES = target.name, target.tuning
    return folder


@cache
def kernel_folder() -> Path | None:
    """A cache is code that gets run, so it is kept only where nobody else can write."""
    if prebuilt := _prebuilt_folder():
        return prebuilt
    folder = caches.lasting_folder(numba.config.CACHE_DIR)
    # Unlike nodes that compile into one folder at once can take each other's file names.
    config = numba.config
    kind = (config.CPU_NAME or binding.get_host_cpu_name(), config.CPU_FEATURES, host_features())
    key = hashlib.sha256(repr((kind, OPTIONS)).encode()).hexdigest()[:16]
    return folder / f"kernels-{key}" if folder else None


def compiled(function: Function) -> Function:
    """`numba.njit`, cached where that is safe and possible. Other code's caches stay put."""
    folder, usual = kernel_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")
    try:
        is_cached = folder is not None and _is_writable(folder)
        return cast(Function, numba.njit(cache=is_cached, **OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = usual


def inlined(function: Function) -> Function:
    """A called kernel exists in two versions that round differently: its own, and its caller's.

    numba runs the first after compiling and the second from its cache, so calls must not remain.
    """
    kernel = compiled(function)
    kernel.targetoptions["forceinline"] = True  # type: ignore[attr-defined]
    return kernel


def _is_writable(folder: Path) -> bool:
    """Checked here, since numba would fall back on folders of its own choice."""
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)

"""Linked ICA and related decompositions of neuroimaging data."""

from importlib import import_module
from pathlib import Path
from typing import Any

# Loaded on first use, so that `--help` does not wait for scikit-learn and numba.
_ESTIMATOR_FOLDERS = {
    "AVICA": "avica",
    "GroupICA": "group_ica",
    "LinkedICA": "linked_ica",
    "MixtureOfGLMs": "mglm",
    "ProbabilisticICA": "pica",
}

__all__ = list(_ESTIMATOR_FOLDERS)


def _read_version() -> str:
    """The `version` file lies inside an installed package, and beside a checked-out one."""
    package = Path(__file__).parent
    installed = package / "version"
    return (installed if installed.exists() else package.parent / "version").read_text().strip()


__version__ = _read_version()


def __getattr__(name: str) -> Any:
    if name not in _ESTIMATOR_FOLDERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.models.{_ESTIMATOR_FOLDERS[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])

"""What `structure` and `e_step` come to for a given number of components."""

from collections.abc import Sequence

import numpy as np

from fusion_app.stats.checks import InvalidOptionError

STRUCTURES = ("full", "tensor", "group-tensor")
# The terms of the exact E-step: the most that "auto" takes, and the most that can be asked for.
AUTO_EXACT_TERMS = 100
MAX_EXACT_TERMS = 10_000


def asked_structures(structure: str | Sequence[str]) -> list[str]:
    if isinstance(structure, list | tuple):
        return list(structure)
    return [structure]  # type: ignore[list-item]


def structure_of_each(structure: str | Sequence[str], size: int) -> list[str]:
    if isinstance(structure, str):
        return [structure] * size
    if len(structure) > size:
        raise InvalidOptionError(
            f"structure lists {len(structure)} components, but the model has {size}. "
            "Shorten the list, or raise n_components."
        )
    return [*structure, *["full"] * (size - len(structure))]


def choose_e_step(e_step: str, n_gaussians: int, size: int) -> str:
    n_terms = int(n_gaussians) ** int(size)
    if e_step == "exact" and n_terms > MAX_EXACT_TERMS:
        most = int(np.log(MAX_EXACT_TERMS) / np.log(n_gaussians))
        raise InvalidOptionError(
            f"e_step is 'exact', which takes at most {most} components, not {size}. Use 'auto'."
        )
    if e_step == "auto":
        return "exact" if n_terms <= AUTO_EXACT_TERMS else "factorised"
    return e_step

"""Checks of an estimator's arguments and data, made before any long work."""

from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fusion_app.compute.arrays import Array


class InvalidOptionError(ValueError):
    """An argument that the estimator cannot take."""


class InvalidDataError(ValueError):
    """Data that the estimator cannot fit."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InvalidOptionError(f"{name} is {value!r}. Use one of {listed}.")


def check_integer(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InvalidOptionError(f"{name} is {value!r}. Use a whole number of at least {minimum}.")


def check_number(name: str, value: object, low: float = 0.0, high: float = np.inf) -> None:
    """Require a finite number from `low` to `high`, both included."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else np.nan  # type: ignore[arg-type]
    if not (np.isfinite(number) and low <= number <= high):
        bounds = f"from {low:g} to {high:g}" if np.isfinite(high) else f"of at least {low:g}"
        raise InvalidOptionError(f"{name} is {value!r}. Use a number {bounds}.")


def unread_matrix(name: str, values: ArrayLike) -> Array:
    """Return `values` as a numeric 2D array, without copying or reading one that already is."""
    matrix = np.asanyarray(values)
    if matrix.dtype.kind not in "fiub":
        try:
            matrix = matrix.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InvalidDataError(f"{name} holds values that are not real numbers.") from error
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InvalidDataError(
            f"{name} has shape {matrix.shape}. Give a 2D array with a row for each participant "
            "or time point, and a column for each voxel."
        )
    return matrix


def as_matrix(name: str, values: ArrayLike, *, allow_nan: bool = False) -> Array:
    """The same, once every value is known to be finite."""
    matrix = unread_matrix(name, values)
    # Row by row, so that a large array needs no mask of its own size.
    rows = max(1, 2**20 // matrix.shape[1])
    for start in range(0, len(matrix), rows):
        chunk = matrix[start : start + rows]
        bad = np.isinf(chunk) if allow_nan else ~np.isfinite(chunk)
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InvalidDataError(
                f"{name} holds {chunk[row, column]} in row {start + row}, column {column}. "
                "Mask that column, or replace the value."
            )
    return matrix

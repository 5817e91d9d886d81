"""Names, signs and matching of components."""

from typing import NamedTuple

import numpy as np
import scipy

from fusion_app.compute.arrays import Array

RELIABLE_FROM = 0.92
"""The consensus it takes to return at |r| > 0.9. The margin is for the luck of a small ensemble."""


class Matching(NamedTuple):
    """Row `reference[i]` pairs with row `estimate[i]`, at the signed `correlation[i]`."""

    reference: Array
    estimate: Array
    correlation: Array


def component_names(count: int) -> list[str]:
    return [f"ic{number:03d}" for number in range(1, count + 1)]


def skew_signs(maps: Array) -> Array:
    """The sign, for each row, that makes its heavier tail the positive one."""
    centred = maps - maps.mean(axis=1, keepdims=True)
    return np.where(np.einsum("ij,ij,ij->i", centred, centred, centred, dtype=float) < 0, -1.0, 1.0)


def unit_columns(columns: Array) -> Array:
    """Each column in float64, centred and of length 1, or all zero if it is constant."""
    # The shift leaves exactly zero of a constant, whatever the rounding.
    centred = np.subtract(columns, columns[:1], dtype=np.float64)
    centred -= centred.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return np.asarray(centred / np.where(lengths > 0, lengths, 1.0))


def correlate_rows(first: Array, second: Array) -> Array:
    """Pearson's r of each row of `first` with each row of `second`; 0 for a constant row."""
    return np.asarray(np.clip(unit_columns(first.T).T @ unit_columns(second.T), -1.0, 1.0))


def match_components(reference: Array, estimate: Array) -> Matching:
    """Pair the rows of two (components, samples) arrays one to one, for the largest sum of |r|."""
    correlation = correlate_rows(reference, estimate)
    rows, columns = scipy.optimize.linear_sum_assignment(-np.abs(correlation))
    return Matching(rows, columns, correlation[rows, columns])


def recovery(reference: Array, estimate: Array) -> Array:
    """|r| of each reference row with its match, and 0 for a row left without one."""
    matching = match_components(reference, estimate)
    scores = np.zeros(len(reference))
    scores[matching.reference] = np.abs(matching.correlation)
    return scores


def remove_span(basis: Array, values: Array) -> Array:
    """What is left of `values` outside the span of the orthonormal columns of `basis`."""
    return np.asarray(values - basis @ (basis.T @ values))

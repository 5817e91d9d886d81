"""Permutation tests of a linear model that stay valid when the spread goes with the variable.

Two things see to that. The statistic is studentised by where the variance lies. And residuals are
brought to a common spread before they are permuted, and take on the spread of where they land, so
the null data have the skew and the unequal variances of the real ones.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import map_in_order
from fusion_app.compute.unlocked import long_product
from fusion_app.stats.association_design import ChangeModel, LinearModel, StudyDesign
from fusion_app.stats.permutation import Shuffler, sign_flips
from fusion_app.stats.progress import Progress
from fusion_app.stats.variables import orthonormal_basis

DRAWS_AT_ONCE, VALUES_AT_ONCE = 250, 2**17
VALUES_FOR_A_THREAD = 2**21
TIE_TOLERANCE = 1e-4
"""Statistics this close count as tied, so that rounding cannot make a p-value smaller."""
MIN_FOR_A_SPREAD, MIN_FOR_A_TREND = 5, 15
SPREAD_STEPS, FARTHEST_VALUE = 10, 3.0
NEGLIGIBLE = 1e-12


class Squares(NamedTuple):
    """Mean squares, each (draws, columns).

    `robust` is what `effect` would be by chance, by the sandwich estimate with HC2 weights.
    `score` is the data's projection on the first column of the effect, whose sign it keeps.
    """

    effect: Array
    robust: Array
    residual: Array
    score: Array

    def studentised(self) -> Array:
        """A robust F, with half of its correction taken from the other columns.

        A small group's own variance is so uncertain that relying on it alone costs much power.
        """
        correction = self.robust / self.residual
        shared = correction.mean(axis=1, keepdims=True)
        return np.asarray(self.effect / (self.residual * np.sqrt(correction * shared)))


class Resampler:
    """One model, and (model's rows, columns) of data that its confounds have been taken from."""

    def __init__(self, model: LinearModel, data: Array) -> None:
        self.model = model
        in_block = self._block_columns()
        basis = np.hstack([model.effect, model.nuisance, in_block / np.sqrt(in_block.sum(axis=0))])
        freedom = 1 - np.sum(basis**2, axis=1)
        free = np.divide(1, freedom, out=np.zeros_like(freedom), where=freedom > 1e-6)
        weights = np.sum(model.effect**2, axis=1) / model.df_effect
        # Between Satterthwaite's and the residual's, as the statistic's variance estimate is.
        self.df_robust = float(np.sqrt(model.df_residual / np.sum(weights**2)))
        self._basis = basis.astype(np.float32)
        self._standard = self._standardised(data, free).astype(np.float32)
        self._batch = max(1, VALUES_AT_ONCE // self._standard.size)
        evenly = np.full(len(data), 1 / model.df_residual)
        # Someone alone in a level leaves no residual, so the others' variance stands in for theirs.
        robust = weights * free + weights[free == 0].sum() * evenly
        self._weights = np.array([robust, evenly], dtype=np.float32)

    def _block_columns(self) -> Array:
        return np.asarray(self.model.blocks[:, None] == np.arange(self.model.blocks.max() + 1))

    def _standardised(self, data: Array, free: Array) -> Array:
        model, in_block = self.model, self._block_columns()
        squares = (data - model.effect @ (model.effect.T @ data)) ** 2 * free[:, None]
        spread = _spread(_spread_terms(model), squares)
        self._spread = spread.astype(np.float32)
        self._averaging = (in_block / in_block.sum(axis=0)).T.astype(np.float32)
        # These means leave standardised residuals that sum to zero, and so fake no effect.
        means = (in_block.T @ (data / spread)) / (in_block.T @ (1 / spread))
        return np.asarray((data - means[model.blocks]) / spread)

    def _drawn(self, permutations: Array, signs: Array) -> Array:
        """A permutation keeps each block's mean at zero, where a new sample's would vary.

        With unequal spreads that mean shows in the effect, so each draw adds that of the residuals
        with `signs`.
        """
        data = np.take(self._standard, permutations, axis=0)
        means = long_product(self._averaging * signs[:, None].astype(np.float32), self._standard)
        data += means if len(self._averaging) == 1 else np.take(means, self.model.blocks, axis=1)
        data *= self._spread
        return np.asarray(data)

    def threaded_squares(self, permutations: Array, signs: Array, n_threads: int) -> Squares:
        """The same `squares` to the bit, since each thread takes whole batches."""
        least = max(len(signs) / n_threads, VALUES_FOR_A_THREAD / self._standard.size)
        size = self._batch * math.ceil(least / self._batch)
        shares = [slice(start, start + size) for start in range(0, len(signs), size)]
        parts = map_in_order(
            lambda own: self.squares(permutations[own], signs[own]), shares, len(shares)
        )
        return Squares(*map(np.concatenate, zip(*parts, strict=True)))

    def observed(self) -> Squares:
        rows = np.arange(len(self._standard))[None]
        return self.squares(rows, np.zeros(rows.shape))

    def squares(self, permutations: Array, signs: Array) -> Squares:
        """For (draws, rows) permutations, and as many random signs."""
        step, df_effect = self._batch, self.model.df_effect
        result = np.empty((len(permutations), 4, self._standard.shape[1]))
        for start in range(0, len(permutations), step):
            own = slice(start, start + step)
            data = self._drawn(permutations[own], signs[own])
            scores = long_product(self._basis.T, data)
            data -= self._basis @ scores
            result[own, 0] = np.mean(scores[:, :df_effect] ** 2, axis=1)
            result[own, 1:3] = long_product(self._weights, np.square(data, out=data))
            result[own, 3] = scores[:, 0]
        robust, residual = np.maximum(result[:, 1:3], NEGLIGIBLE).swapaxes(0, 1)
        return Squares(result[:, 0], robust, residual, result[:, 3])


class Flipper(Resampler):
    """For a mean change: each person's sessions trade places, which turns their sign."""

    def _block_columns(self) -> Array:
        return np.empty((len(self.model.rows), 0))

    def _standardised(self, data: Array, free: Array) -> Array:
        return data

    def _drawn(self, permutations: Array, signs: Array) -> Array:
        return np.asarray(self._standard * np.where(signs < 0, -1, 1).astype(np.float32)[..., None])


def resampler_for(model: LinearModel, data: Array) -> Resampler:
    return (Flipper if isinstance(model, ChangeModel) else Resampler)(model, data)


def _spread_terms(model: LinearModel) -> Array:
    """An orthonormal basis of the ways in which the log variance may go with the variable."""
    values = model.variable.values[model.rows]
    levels, counts = np.unique(values, return_counts=True)
    if model.variable.levels or len(levels) == 2:
        columns = (values[:, None] == levels[counts >= MIN_FOR_A_SPREAD]).astype(np.float64)
        is_known = columns.shape[1] > 1
    else:
        standard = (values - values.mean()) / values.std()
        columns = np.clip(standard, -FARTHEST_VALUE, FARTHEST_VALUE)[:, None]
        is_known = len(values) >= MIN_FOR_A_TREND
    if not is_known:
        return np.empty((len(values), 0))
    # Those in a level too small to judge get the mean spread.
    judged = columns.any(axis=1, keepdims=True) | (columns.shape[1] == 1)
    return orthonormal_basis((columns - columns.mean(axis=0, where=judged)) * judged)


def _spread(terms: Array, squares: Array) -> Array:
    """Each value's standard deviation, up to a factor for each column, by a Gamma regression.

    A column's slopes are shrunk to the mean of all, unless it clearly differs from the rest.
    """
    if not terms.shape[1]:
        return np.ones_like(squares)
    squares = (squares + NEGLIGIBLE) / (squares.mean(axis=0) + NEGLIGIBLE)
    slopes = np.zeros((terms.shape[1], squares.shape[1]))
    for _ in range(SPREAD_STEPS):
        ratios = squares * np.exp(-terms @ slopes)
        errors = ratios / ratios.mean(axis=0) - 1
        step = terms.T @ errors
        slopes += step / np.maximum(np.abs(terms @ step).max(axis=0), 1)
    if slopes.shape[1] > 1:
        noise, mean = np.mean(errors**2), slopes.mean(axis=1, keepdims=True)
        distances = np.mean((slopes - mean) ** 2, axis=0) + NEGLIGIBLE
        variance = distances.sum() / (len(distances) - 1)
        kept = np.maximum(max(1 - noise / variance, 0), 1 - 2 * noise / distances)
        slopes = mean + kept * (slopes - mean)
    return np.asarray(np.exp(terms @ slopes / 2))


def draws(
    models: Sequence[LinearModel],
    design: StudyDesign,
    n_permutations: int,
    rng: np.random.Generator,
) -> Iterator[list[tuple[Array, Array]]]:
    """Each model's permutations and signs, some at a time.

    One draw serves them all, so the correlation between their tests is kept.
    """
    samples = {model.rows.tobytes(): model.rows for model in models}
    shuffler = Shuffler(list(samples.values()), design.block_codes, design.family_codes)
    for done in range(0, n_permutations, DRAWS_AT_ONCE):
        count = min(DRAWS_AT_ONCE, n_permutations - done)
        drawn = dict(zip(samples, shuffler.draw(count, rng), strict=True))
        signs = sign_flips(design.family_codes, count, rng)
        yield [(drawn[model.rows.tobytes()], signs[:, model.rows]) for model in models]


def resample(
    resamplers: Sequence[Resampler],
    design: StudyDesign,
    n_permutations: int,
    rng: np.random.Generator,
    progress: Progress,
    stage: str,
    n_threads: int = 1,
) -> Iterator[list[Squares]]:
    """Each resampler's squares, some draws at a time and the observed ones first."""
    yield [each.observed() for each in resamplers]
    done = 0
    for part in draws([each.model for each in resamplers], design, n_permutations, rng):
        pairs = zip(resamplers, part, strict=True)
        yield [each.threaded_squares(*own, n_threads) for each, own in pairs]
        done += len(part[0][0])
        progress(stage, done, n_permutations)


def tie_bar(observed: Array) -> Array:
    """What a resampled statistic must reach to count against this one."""
    return np.asarray(np.maximum(observed - TIE_TOLERANCE * (1 + observed), 0))

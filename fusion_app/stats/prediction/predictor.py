"""Ridge regression of a variable on features, for what the confounds leave of both."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from fusion_app.compute.arrays import Array
from fusion_app.stats.components import remove_span
from fusion_app.stats.prediction.folds import Target

PENALTIES = np.logspace(-3, 3, 19)
"""In units of the features' mean eigenvalue."""
UNPENALISED = 1e3
"""Times the root of the largest penalty: a column of this length is as good as free."""
ODDS_PRIOR_VARIANCE = 25.0


class Guess(NamedTuple):
    """Both are (participants, outcome columns).

    `shift` is the linear prediction, standardised as in training. `value` is the predicted
    quantity, or a level's probability. Both are at the training mean of the confounds.
    """

    shift: Array
    value: Array


@dataclass(frozen=True)
class Predictor:
    """The linear part is (features − `centre`) `weights` − (confounds − `confound_centre`) `leak`.

    Attributes
    ----------
    levels : array of str
        Of a variable of groups.
    mean, confound_slopes : (columns,), (confounds, columns) arrays
        The variable's own regression on the confounds.
    spread : (columns,) array
        The linear part's standard deviation in training.
    odds : (1 + columns, columns) array
        From 1 and the linear part to log odds.
    """

    levels: Array
    mean: Array
    centre: Array
    weights: Array
    confound_centre: Array
    leak: Array
    confound_slopes: Array
    spread: Array
    odds: Array

    def guess(self, features: Array, confounds: Array) -> Guess:
        linear = (features - self.centre) @ self.weights
        linear -= (confounds - self.confound_centre) @ self.leak
        shift = linear / np.where(self.spread > 0, self.spread, np.inf)
        if not len(self.levels):
            return Guess(shift, self.mean + linear)
        odds = self.odds[0] + linear @ self.odds[1:]
        is_binary = len(self.levels) == 2
        return Guess(
            shift, scipy.special.expit(odds) if is_binary else scipy.special.softmax(odds, 1)
        )

    def confounds_part(self, confounds: Array) -> Array:
        return np.asarray((confounds - self.confound_centre) @ self.confound_slopes)

    def on_axes(self, axes: Array, centre: Array) -> "Predictor":
        """The same for values that `axes` turns into its features, and whose mean is `centre`."""
        return replace(self, centre=centre, weights=axes @ self.weights)

    def to_arrays(self) -> dict[str, Array]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})


def fit_predictor(target: Target, features: Array, rows: Array, families: Array) -> Predictor:
    """From these rows of the target, whose `features` and `families` are given.

    The penalty is chosen by leaving one out, among one member of each family: a twin who stays in
    would vouch for any overfit. Those left-out predictions also calibrate the probabilities.
    """
    from sklearn.linear_model import LogisticRegression, Ridge

    outcome, confounds = target.columns[rows], target.confounds[rows]
    mean, centre, usual = outcome.mean(axis=0), features.mean(axis=0), confounds.mean(axis=0)
    solve = np.linalg.pinv(confounds - usual, 1e-7)
    slopes, carried = solve @ (outcome - mean), solve @ (features - centre)
    left = features - centre - (confounds - usual) @ carried
    sample = _unrelated(families, outcome)
    weights, shifts = np.zeros((features.shape[1], len(mean))), np.zeros(outcome[sample].shape)
    if np.sum(left**2) > 1e-12 * np.sum((features - centre) ** 2):
        penalty, shifts = _leave_one_out(left[sample], outcome[sample], confounds[sample])
        weights = Ridge(penalty).fit(left, outcome).coef_.reshape(len(mean), -1).T
    odds = np.empty((0, len(mean)))
    if levels := target.variable.levels:
        codes = target.variable.values[rows][sample]
        logistic = LogisticRegression(C=ODDS_PRIOR_VARIANCE).fit(shifts, codes)
        odds = np.vstack([logistic.intercept_, logistic.coef_.T])
    names, spread = np.array(levels, dtype=str), np.std(left @ weights, axis=0)
    return Predictor(names, mean, centre, weights, usual, carried @ weights, slopes, spread, odds)


def _unrelated(families: Array, outcome: Array) -> Array:
    """One of each family, unless that leaves too few of anything."""
    sample = np.unique(families, return_index=True)[1]
    is_enough = len(sample) >= 10 and np.ptp(outcome[sample], axis=0).all()
    return sample if is_enough else np.arange(len(families))


def _leave_one_out(features: Array, outcome: Array, confounds: Array) -> tuple[float, Array]:
    """The best penalty, and what the features add to each left-out prediction."""
    from sklearn.linear_model import RidgeCV

    penalties = PENALTIES * max(np.sum(features**2), 1e-300) / min(features.shape)
    basis = (
        scipy.linalg.orth(confounds - confounds.mean(axis=0), 1e-7) if confounds.size else confounds
    )
    leverage = np.sum(basis**2, axis=1, keepdims=True) + 1 / len(basis)
    # Whoever alone has a level of a confound cannot be left out.
    if (alone := leverage[:, 0] > 1 - 1e-6).any():
        penalty, shifts = _leave_one_out(features[~alone], outcome[~alone], confounds[~alone])
        whole = np.zeros(outcome.shape)
        whole[~alone] = shifts
        return penalty, whole
    columns = np.hstack([features, basis * UNPENALISED * np.sqrt(penalties[-1])])
    ridge = RidgeCV(penalties, scoring=_closeness, gcv_mode="svd", store_cv_results=True)
    ridge.fit(columns, outcome)
    guesses = ridge.cv_results_[..., np.argmin(np.abs(penalties - ridge.alpha_))]
    centred = outcome - outcome.mean(axis=0)
    plain = outcome - remove_span(basis, centred) / (1 - leverage)
    return float(ridge.alpha_), guesses.reshape(outcome.shape) - plain


def _closeness(_: object, guesses: Array, outcome: Array) -> float:
    """With a scorer, `RidgeCV` keeps its predictions and not their errors."""
    return float(-np.mean((np.ravel(guesses) - np.ravel(outcome)) ** 2))

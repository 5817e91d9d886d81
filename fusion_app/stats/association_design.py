"""The linear model that tests each variable: who is in it, and whether it can be tested."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.components import remove_span, unit_columns
from fusion_app.stats.permutation import families_by_kind
from fusion_app.stats.variables import RANK_TOLERANCE, Variable, orthonormal_basis

MIN_RESIDUAL_DF = 2


class UntestableError(InvalidDataError):
    """A variable whose effect these participants cannot show."""

    def __init__(self, n_participants: int, reason: str) -> None:
        super().__init__(n_participants, reason)
        self.n_participants, self.reason = n_participants, reason


@dataclass(frozen=True, eq=False)
class Change(Variable):
    """Stands for the mean of data that are each person's change between two sessions.

    `values` are 1, and `description` says which way the change goes. The test adjusts only for
    `covariates`, which are changes too, since whatever is constant in a person has cancelled.
    """

    covariates: tuple[Variable, ...] = ()


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Orthonormal bases over `rows`, each orthogonal to the other and to the blocks' means."""

    variable: Variable
    rows: Array
    blocks: Array
    nuisance: Array
    effect: Array

    @property
    def df_effect(self) -> int:
        return int(self.effect.shape[1])

    @property
    def df_residual(self) -> int:
        used = int(self.blocks.max()) + 1 + self.nuisance.shape[1] + self.df_effect
        return int(len(self.rows) - used)

    def adjusted(self, columns: Array) -> Array:
        """What the blocks and confounds leave of (rows, k) columns."""
        return _adjusted(columns, self.blocks, self.nuisance)

    def scaled(self, columns: Array) -> Array:
        """(rows, k) columns at a length of 1, or 0 where they hold nothing to test."""
        return unit_columns(columns)

    def regressor(self) -> Array:
        """The variable's first column, as the blocks and confounds leave it."""
        columns = self.variable.columns(self.rows)
        return self.adjusted(columns - columns[0])[:, 0]

    def residuals(self, columns: Array) -> Array:
        """`adjusted` columns at a length of 1, or 0 where nothing is left."""
        left = self.adjusted(self.scaled(columns))
        lengths = np.linalg.norm(left, axis=0)
        return np.asarray(left / np.where(lengths > RANK_TOLERANCE, lengths, np.inf))


class ChangeModel(LinearModel):
    """The model of a `Change`. Nothing is centred, since the mean is what is tested."""

    @property
    def df_residual(self) -> int:
        return super().df_residual + 1

    def adjusted(self, columns: Array) -> Array:
        return np.asarray(columns - self.nuisance @ (self.nuisance.T @ columns))

    def scaled(self, columns: Array) -> Array:
        return _unit_length(columns)

    def regressor(self) -> Array:
        return self.adjusted(np.ones((len(self.rows), 1)))[:, 0]


def _unit_length(columns: Array) -> Array:
    lengths = np.linalg.norm(double := columns.astype(np.float64), axis=0)
    return np.asarray(double / np.where(lengths > 0, lengths, 1.0))


def _change_model(change: Change) -> ChangeModel:
    rows = np.flatnonzero(np.all([each.known for each in (change, *change.covariates)], axis=0))
    ones = np.ones((len(rows), 1))
    columns = np.hstack([ones[:, :0], *(each.columns(rows) for each in change.covariates)])
    nuisance, mean = orthonormal_basis(_unit_length(columns)), _unit_length(ones)
    effect = orthonormal_basis(remove_span(nuisance, mean))
    if len(rows) - nuisance.shape[1] - 1 < MIN_RESIDUAL_DF:
        raise UntestableError(len(rows), f"{len(rows)} participants with both sessions are too few")
    if not effect.size:
        names = ", ".join(f'"{each.name}"' for each in change.covariates)
        raise UntestableError(len(rows), f"it is fully determined by {names}")
    return ChangeModel(change, rows, np.zeros(len(rows), dtype=np.intp), nuisance, effect)


def _within_blocks(columns: Array, blocks: Array) -> Array:
    sums = np.zeros((blocks.max() + 1, columns.shape[1]))
    np.add.at(sums, blocks, columns)
    return np.asarray(columns - (sums / np.bincount(blocks)[:, None])[blocks])


def _adjusted(columns: Array, blocks: Array, nuisance: Array) -> Array:
    within = _within_blocks(columns, blocks)
    return remove_span(nuisance, within)


class StudyDesign:
    """What the tests of all variables share. `association_tests` describes the arguments."""

    def __init__(
        self,
        n_participants: int,
        confounds: Sequence[Variable],
        removed: Sequence[Variable],
        blocks: Variable | None,
        families: Variable | None,
    ) -> None:
        self._confounds, self._removed = confounds, removed
        self._blocks, self._families = blocks, families
        self._n_participants = n_participants
        for variable in (*confounds, *removed, *filter(None, (blocks, families))):
            self._check(variable)
        self.block_codes = np.zeros(n_participants, dtype=np.intp)
        self.family_codes = np.arange(n_participants)
        if blocks:
            self.block_codes = np.unique(blocks.values, return_inverse=True)[1]
        if families:
            # Whoever has no family is a family of one.
            codes = np.unique(families.values, return_inverse=True)[1]
            self.family_codes = np.where(families.known, codes, n_participants + self.family_codes)
        if blocks and families:
            self._check_nesting(blocks, families)

    def _check(self, variable: Variable) -> None:
        if variable.values.shape != (self._n_participants,) or np.isinf(variable.values).any():
            raise InvalidDataError(
                f'"{variable.name}" needs one finite value or NaN for each of the '
                f"{self._n_participants} participants."
            )

    @staticmethod
    def _check_nesting(blocks: Variable, families: Variable) -> None:
        both = np.column_stack([families.values, blocks.values])[families.known & blocks.known]
        ids, counts = np.unique(np.unique(both, axis=0)[:, 0], return_counts=True)
        if (counts > 1).any():
            split = ids[counts > 1][0]
            name = families.levels[int(split)] if families.levels else f"{split:g}"
            raise InvalidDataError(
                f'The family {name} of "{families.name}" lies in several blocks of '
                f'"{blocks.name}". List "{blocks.name}" among the confounds instead.'
            )

    def model(self, variable: Variable) -> LinearModel:
        """The variable's model among those who have it and every confound."""
        self._check(variable)
        if isinstance(variable, Change):
            return _change_model(variable)
        others = [confound for confound in self._confounds if confound.name != variable.name]
        others += self._removed
        needed = [variable, *others, *filter(None, [self._blocks])]
        rows = np.flatnonzero(np.all([each.known for each in needed], axis=0))
        names = ", ".join(dict.fromkeys(f'"{each.name}"' for each in needed[1:]))
        among = f"the {len(rows)} participants who have it" + (f" and {names}" if names else "")
        if len(np.unique(variable.values[rows])) < 2:
            raise UntestableError(len(rows), f"it does not vary among {among}")
        blocks = np.unique(self.block_codes[rows], return_inverse=True)[1]
        columns = np.hstack([np.empty((len(rows), 0)), *(each.columns(rows) for each in others)])
        nuisance = orthonormal_basis(_within_blocks(unit_columns(columns), blocks))
        tested = unit_columns(variable.columns(rows))
        effect = orthonormal_basis(_adjusted(tested, blocks, nuisance))
        model = LinearModel(variable, rows, blocks, nuisance, effect)
        if model.df_residual < MIN_RESIDUAL_DF:
            raise UntestableError(len(rows), f"{among} are too few for the model")
        if reason := self._obstacle(model, names):
            raise UntestableError(len(rows), reason)
        return model

    def _obstacle(self, model: LinearModel, confound_names: str) -> str | None:
        values = model.variable.values[model.rows]
        if (
            self._blocks
            and len(set(zip(model.blocks, values, strict=True))) <= max(model.blocks) + 1
        ):
            return f'it is constant within each block of "{self._blocks.name}"'
        if model.df_effect == 0:
            return f"it is fully determined by {confound_names}"
        if self._families:
            kinds = families_by_kind(model.rows, self.block_codes, self.family_codes)
            if not any(np.ptp(values[members]) for members in kinds.values()):
                return (
                    f'it is constant among the families of "{self._families.name}" that have '
                    "one size, and only those can trade places"
                )
        return None

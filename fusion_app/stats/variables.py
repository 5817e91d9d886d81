"""What is known of each participant, and its columns in a linear model."""

import unicodedata
from dataclasses import dataclass

import numpy as np

from fusion_app.compute.arrays import Array, Mask

# Of a unit-length column: less than this is left only by rounding.
RANK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Variable:
    """One value for each participant.

    Attributes
    ----------
    name : str
    values : ndarray of shape (participants,)
        Floats, with NaN for a missing value. A categorical variable holds indices into `levels`.
    levels : tuple of str
        The levels' names. Empty for a continuous variable.
    description : str
        How it was read, for a report.
    """

    name: str
    values: Array
    levels: tuple[str, ...] = ()
    description: str = ""

    @property
    def known(self) -> Mask:
        return np.asarray(~np.isnan(self.values))

    def columns(self, rows: Array) -> Array:
        """Its values in `rows`, or an indicator for each level among them but the first."""
        values = self.values[rows, None].astype(np.float64)
        return (values == np.unique(values)[1:]).astype(np.float64) if self.levels else values


def level_key(name: str) -> str:
    """The same for two levels that differ only by case, spaces or a final full stop."""
    return "".join(unicodedata.normalize("NFKC", name).split()).casefold().removesuffix(".")


def orthonormal_basis(columns: Array) -> Array:
    """A basis of what is left in columns that once had length 1."""
    vectors, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, strengths > RANK_TOLERANCE])

"""The base of the estimators."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from sklearn.base import BaseEstimator

Progress: TypeAlias = Callable[[str, int, int | None], None]
"""Called with a stage's name, the steps done, and the steps in all where that is known."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The `Progress` that shows nothing."""


class Estimator(BaseEstimator, ABC):  # type: ignore[misc]
    """A scikit-learn estimator whose arguments can be checked before any data are read."""

    @abstractmethod
    def check_options(self) -> None:
        """Raise `InvalidOptionError` for a constructor argument that no data could make valid."""

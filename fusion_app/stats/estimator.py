"""The base of the estimators."""

from abc import ABC, abstractmethod

from sklearn.base import BaseEstimator


class Estimator(BaseEstimator, ABC):  # type: ignore[misc]
    """A scikit-learn estimator whose arguments can be checked before any data are read."""

    @abstractmethod
    def check_options(self) -> None:
        """Raise `InvalidOptionError` for a constructor argument that no data could make valid."""

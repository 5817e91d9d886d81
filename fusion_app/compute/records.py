"""Records that have gained fields, and still serve programs written for the released ones."""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import TYPE_CHECKING, ParamSpec, Self, TypeVar

import numpy as np

from fusion_app.compute.arrays import Array

Record = TypeVar("Record")
Arguments = ParamSpec("Arguments")


class WithExtras:
    """Programs unpack a released tuple, so what it has gained is in attributes only.

    Put this before the tuple among the bases, and give each such attribute a default.
    """

    def having(self, **extras: object) -> Self:
        for name, value in extras.items():
            getattr(self, name)  # A misspelt one would leave the default in force.
            setattr(self, name, value)
        return self

    def _replace(self, **changes: object) -> Self:
        changed: Self = super()._replace(**changes)  # type: ignore[misc]
        return changed.having(**vars(self))


def also_as_released(record: type[Record]) -> type[Record]:
    """For a keyword-only dataclass. Arguments that do not fit it are taken as the released ones."""
    present = record.__init__

    @wraps(present)
    def either(self: Record, *arguments: object, **named: object) -> None:
        try:
            present(self, *arguments, **named)
        except TypeError:
            convert = import_module("fusion_app.released.records").present_fields
            present(self, **convert(record.__name__, *arguments, **named))

    record.__init__ = either  # type: ignore[assignment, method-assign]
    return record


def completing(step: Callable[Arguments, Record]) -> Callable[Arguments, Record]:
    """For a step of Linked ICA, whose design supplies what a released record's arguments lack."""

    @wraps(step)
    def either(*arguments: Arguments.args, **named: Arguments.kwargs) -> Record:
        for own in (*arguments, *named.values()):
            if getattr(own, "is_partial", False):
                complete = import_module("fusion_app.released.records").completed
                arguments, named = complete(step, *arguments, **named)
                break
        return step(*arguments, **named)

    return either


class OnceAnArray(np.lib.mixins.NDArrayOperatorsMixin):
    """Give it `__array__`, and it can be read as the array that it has replaced."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Array, **named: object
    ) -> object:
        return getattr(ufunc, method)(*map(np.asarray, inputs), **named)

    if not TYPE_CHECKING:  # Our own code must not use these.

        def __len__(self) -> int:
            return len(np.asarray(self))

        def __getitem__(self, key: object) -> object:
            return np.asarray(self)[key]

        def __getattr__(self, name: str) -> object:
            if name.startswith("_") or not hasattr(np.ndarray, name):
                raise AttributeError(name)
            return getattr(np.asarray(self), name)

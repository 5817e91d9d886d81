"""Records that have gained fields, and still serve programs written for the released ones."""

from functools import wraps
from importlib import import_module
from typing import Self, TypeVar

Record = TypeVar("Record")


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

"""The maps and plots that a template shows, gathered while it is rendered."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from fusion_app.reports.maps import MapView
    from fusion_app.reports.plots import Plot

Exhibit: TypeAlias = "MapView | Plot"

_shown: ContextVar[list[Exhibit] | None] = ContextVar("shown", default=None)


@contextmanager
def gathering() -> Iterator[list[Exhibit]]:
    shown: list[Exhibit] = []
    token = _shown.set(shown)
    try:
        yield shown
    finally:
        _shown.reset(token)


def register(exhibit: Exhibit) -> int | None:
    """Its number in the page that is being rendered, if one is."""
    if (shown := _shown.get()) is None:
        return None
    shown.append(exhibit)
    return len(shown) - 1


def is_gathering() -> bool:
    return _shown.get() is not None

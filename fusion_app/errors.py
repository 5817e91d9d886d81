"""Users' mistakes, each with its exit code from the BIDS execution spec."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import ClassVar


class FusionError(Exception):
    """Something that the user can mend: where it is, its cause, and the remedy."""

    exit_code: ClassVar[int] = 1

    def __init__(self, where: object, cause: str, remedy: str = "") -> None:
        super().__init__(str(where), cause, remedy)
        self.where, self.cause, self.remedy = str(where), cause, remedy

    def __str__(self) -> str:
        return f"{self.where}: {self.cause}" + (f"\n{self.remedy}" if self.remedy else "")


class InvalidBidsError(FusionError):
    exit_code = 16


class UnknownLevelError(FusionError):
    exit_code = 17


class NothingMatchesError(FusionError):
    exit_code = 18


class UsageError(FusionError):
    exit_code = 64


class BadDataError(FusionError):
    exit_code = 65


class NoInputError(FusionError):
    exit_code = 66


class CannotWriteError(FusionError):
    exit_code = 73


def listing(items: Iterable[object], limit: int = 8) -> str:
    """The items joined by commas, cut short where there are many."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def in_words(items: Sequence[str]) -> str:
    """As "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A remedy for a word that is not among the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f'Did you mean "{by_lower[close[0]]}"?'
    return f"Use one of: {listing(by_lower.values(), 20)}."

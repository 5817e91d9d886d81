"""Participants' labels, and when two spellings mean one person."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from fusion_app.errors import BadDataError, listing


def bare_label(text: str) -> str:
    """The label without `sub-`."""
    return re.sub(r"^sub-", "", text.strip().rstrip("/"), flags=re.IGNORECASE)


def loose_key(label: str) -> str:
    """The same for numbers that differ only as spreadsheets and padding make them differ."""
    number = re.fullmatch(r"0*(\d+?)(?:[.,]00?)?", label)
    return number[1] if number else label


def label_order(label: str) -> tuple[list[str], str]:
    """A sort key that puts 2 before 10."""
    parts = re.split(r"(\d+)", label)
    return [part.zfill(20) if part.isdigit() else part for part in parts], label


def participant_ids(labels: Iterable[str]) -> list[str]:
    return [f"sub-{label}" for label in labels]


def unify_labels(sources: Mapping[str, Collection[str]]) -> dict[str, str]:
    """Map each spelling in the named sources to the one that the outputs use.

    Leading zeros are ignored, unless one source itself tells such labels apart.
    """
    spellings: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for source, labels in sources.items():
        for label in labels:
            spellings[loose_key(label)][source].add(label)
    unified: dict[str, str] = {}
    for by_source in spellings.values():
        every = set().union(*by_source.values())
        strictest = max(by_source, key=lambda source: len(by_source[source]))
        distinct = by_source[strictest]
        if len(distinct) == 1:
            padded = max(every, key=lambda label: (label.isalnum(), len(label), label))
            unified |= dict.fromkeys(every, padded)
            continue
        for source, labels in by_source.items():
            if labels - distinct:
                raise BadDataError(
                    source,
                    f'the label "{min(labels - distinct)}" could be any of '
                    f"{listing(sorted(distinct))} in {strictest}.",
                    "Spell each participant's label the same way everywhere.",
                )
        unified |= {label: label for label in every}
    return unified


def match_labels(wanted: Collection[str], known: Collection[str], source: str) -> dict[str, str]:
    """For each wanted label that `source` knows, its spelling there."""
    unified = unify_labels({"the participants of this run": wanted, source: known})
    spelling = {unified[label]: label for label in known}
    return {label: spelling[unified[label]] for label in wanted if unified[label] in spelling}

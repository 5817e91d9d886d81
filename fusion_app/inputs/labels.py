"""Participants' labels, and when two spellings mean one person."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import combinations

from fusion_app.errors import BadDataError, listing

IMAGE_EXTENSION = re.compile(r"\.(nii|img|hdr|mg[hz])(\.gz)?$")


def bare_label(text: str) -> str:
    """The label without `sub-`."""
    return re.sub(r"^sub-", "", text.strip().rstrip("/"), flags=re.IGNORECASE)


def labels_in(words: Iterable[str]) -> dict[str, str]:
    """The label in each of one source's words, which may be the names of files or folders.

    What follows a label, as in sub-01_ses-1 or 01_FA.nii, is dropped unless it tells two apart.
    """
    names = {word: _name_in(word) for word in words}
    stems = {word: bare_label(IMAGE_EXTENSION.sub("", name)) for word, name in names.items()}

    def shortened(word: str) -> str:
        head, *tail = stems[word].split("_")
        is_decorated = stems[word] != word.strip()
        # A number is part of the label, as in 002_S_0295.
        return head if head and is_decorated and not any(map(str.isdigit, tail)) else stems[word]

    short = {word: shortened(word) for word in stems}
    return short if len(set(short.values())) == len(set(stems.values())) else stems


def _name_in(word: str) -> str:
    """The part of a path that names the participant."""
    parts = [part for part in re.split(r"[/\\]", word.strip()) if part]
    if len(parts) > 1 or IMAGE_EXTENSION.search(word):
        if bids_names := re.findall(r"sub-[^/\\]+", word):
            return str(bids_names[-1])
        if IMAGE_EXTENSION.search(word) or word.endswith("/"):
            return parts[-1]
    return word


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


def lookalikes(sources: Collection[Collection[str]]) -> list[tuple[str, str]]:
    """Pairs of labels that count as two participants, and look like one: CON01 and con_1."""

    def plain(label: str) -> str:
        text = re.sub(r"^sub|_ses-.*|_t1w?$|[\W_]", "", label.lower())
        return re.sub(r"(?<!\d)0+(?=\d)", "", text)

    alike = defaultdict(list)
    for label in sorted(set().union(*sources)):
        alike[plain(label)].append(label)
    return [
        (one, other)
        for labels in alike.values()
        for one, other in combinations(labels, 2)
        if "_ses-" in one + other or not any(one in own and other in own for own in sources)
    ]


def match_labels(wanted: Collection[str], known: Collection[str], source: str) -> dict[str, str]:
    """For each wanted label that `source` knows, its spelling there."""
    unified = unify_labels({"the participants of this run": wanted, source: known})
    spelling = {unified[label]: label for label in known}
    return {label: spelling[unified[label]] for label in wanted if unified[label] in spelling}

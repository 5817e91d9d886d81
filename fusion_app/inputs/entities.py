"""BIDS entities: reading them from a path, and matching them against a query."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import chain
from pathlib import Path, PurePath
from typing import Any

from fusion_app.inputs.labels import FEAT_RERUN, bare_label, loose_key

# The keys in file names that pybids knows under a longer name.
LONG_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
    "mod": "modality",
    "trc": "tracer",
    "seg": "segmentation",
    "nuc": "nucleus",
    "voi": "volume",
    "stain": "staining",
}
SHORT_NAMES = {long: short for short, long in LONG_NAMES.items()}
# These describe a file, but stand in its name without a key, or not at all.
UNKEYED = ("suffix", "extension", "datatype", "scope")
FROM_FOLDERS = ("subject", "session", "datatype")
ANY_VALUE = "*"
PARTS_KEPT = 2**12
PAIR = re.compile(r"(?:^|_)([a-zA-Z0-9]+)-([^_.]+)")


@dataclass(frozen=True)
class BidsFile:
    """A file, the data set that it lies in, and its entities under pybids's names.

    `scopes` are the words besides its "scope" entity that select its data set.
    """

    path: Path
    root: Path
    entities: Mapping[str, str]
    scopes: frozenset[str] = frozenset({"all"})

    @property
    def subject(self) -> str:
        return self.entities["subject"]

    def matches(self, query: Mapping[str, Any]) -> bool:
        return all(
            value_matches(self.entities.get(key), wanted)
            or (key == "scope" and any(value_matches(scope, wanted) for scope in self.scopes))
            for key, wanted in query.items()
        )


@cache
def _pybids_patterns() -> dict[str, re.Pattern[str]]:
    """How pybids finds what a name's own pairs do not tell."""
    from bids.layout.models import Config

    entities = Config.load("bids").entities
    return {name: entities[name].regex for name in (*FROM_FOLDERS, *UNKEYED) if name in entities}


def parse_entities(relative: PurePath) -> dict[str, str]:
    """The entities of a path within its data set, in the order of its name."""
    return entities_in(relative.as_posix())


def entities_in(relative: str) -> dict[str, str]:
    """The same for a path with slashes, since making a `Path` takes as long as parsing it."""
    folder, _, name = relative.rpartition("/")
    # A participant's files begin alike, and a modality's end alike, so each part is read once.
    first = name.partition("_")[0] if "_" in name.partition(".")[0] else ""
    rest = name[len(first) :]
    # pybids reads only the keys that it is configured for (not contrast, stat or param), and
    # takes a folder such as "features-old" for res-old. So the name's own pairs decide.
    entities = _pairs(first) | _pairs(rest)
    for part in (_by_pybids(f"/{folder}/"), _by_pybids(f"/{first}"), _by_pybids(f"/{rest}")):
        for key, value in part.items():
            entities.setdefault(key, value)
    return entities


@lru_cache(PARTS_KEPT)
def _pairs(text: str) -> dict[str, str]:
    return {LONG_NAMES.get(key, key): value for key, value in PAIR.findall(text)}


@lru_cache(PARTS_KEPT)
def _by_pybids(text: str) -> dict[str, str]:
    text = FEAT_RERUN.sub("", text)
    matches = {name: pattern.search(text) for name, pattern in _pybids_patterns().items()}
    return {name: match[1] for name, match in matches.items() if match}


def normalise_query(query: Mapping[str, Any]) -> dict[str, Any]:
    """The query with pybids's names, and with values spelt as `parse_entities` gives them."""

    def spelt(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [spelt(name, item) for item in value]
        if value is None or value == ANY_VALUE:
            return value
        text = str(value).removeprefix(f"{SHORT_NAMES.get(name, name)}-")
        if name == "extension":
            return "." + text.lstrip(".")
        return bare_label(text) if name == "subject" else text

    named = {LONG_NAMES.get(key, key): value for key, value in query.items()}
    return {name: spelt(name, value) for name, value in named.items()}


def value_matches(actual: str | None, wanted: Any) -> bool:
    """None wants the entity absent, "*" wants it present, and a list wants any of its items."""
    if isinstance(wanted, list):
        return any(value_matches(actual, item) for item in wanted)
    if wanted is None or actual is None:
        return wanted is None and actual is None
    return bool(wanted in (ANY_VALUE, actual) or loose_key(actual) == loose_key(wanted))


def entity_values(files: Iterable[BidsFile]) -> dict[str, list[str | None]]:
    """Each entity's distinct values among the files; None where some file lacks it."""
    every = [file.entities for file in files]
    names = dict.fromkeys(chain.from_iterable(every))
    return {
        name: sorted({entities.get(name) for entities in every}, key=lambda value: value or "")
        for name in names
    }


def shared_entities(files: Iterable[BidsFile]) -> dict[str, str]:
    return {
        name: values[0]
        for name, values in entity_values(files).items()
        if len(values) == 1 and values[0] is not None
    }

"""The data set: its files, narrowed by the command line, and found by query or pattern."""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fusion_app import __version__
from fusion_app.errors import (
    InvalidBidsError,
    NoInputError,
    NothingMatchesError,
    listing,
    suggestion,
)
from fusion_app.files import make_writable_folder
from fusion_app.inputs.entities import (
    ANY_VALUE,
    UNKEYED,
    BidsFile,
    entities_in,
    entity_values,
    normalise_query,
    shared_entities,
)
from fusion_app.inputs.inheritance import applying
from fusion_app.inputs.labels import (
    bare_label,
    label_key,
    loose_key,
    session_key,
    split_sessions,
    told_apart,
)
from fusion_app.inputs.links import Links
from fusion_app.inputs.origins import raw_roots_of
from fusion_app.inputs.patterns import Globber, match_pattern
from fusion_app.inputs.templates import SPATIAL_ENTITIES
from fusion_app.inputs.tree import walk

if TYPE_CHECKING:
    from fusion_app.inputs.layout import Layout


@dataclass(frozen=True)
class Filters:
    """What the command line narrows the inputs to. Empty means everything."""

    participants: Sequence[str] = ()
    sessions: Sequence[str] = ()
    tasks: Sequence[str] = ()
    by_name: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @cached_property
    def _participant_keys(self) -> set[str]:
        return {label_key(bare_label(label)) for label in self.participants}

    def may_want(self, label: str) -> bool:
        """False for a participant who is surely not among those asked for."""
        return not self.participants or label_key(label) in self._participant_keys

    def keeps(self, file: BidsFile, names: Collection[str]) -> bool:
        """A file without a session or a task serves every one, as anatomy does in fMRIPrep."""
        if not (self.sessions or self.tasks or self.by_name):
            return True
        session, sessions = file.entities.get("session"), set(map(session_key, self.sessions))
        if session and sessions and not sessions & {session_key(session), ANY_VALUE}:
            return False
        tasks = {"task": [*self.tasks, None]}
        if self.tasks and not file.matches(normalise_query(tasks)):
            return False
        return all(
            file.matches(normalise_query(query))
            for name, query in self.by_name.items()
            if name.lower() in kinds_of(file, names)
        )

    def idle_keys(self, kinds: Collection[str]) -> list[str]:
        """A warning for each key of the filter file that is none of the inputs' `kinds`."""
        known = sorted(filter(None, kinds))
        return [
            f'The key "{name}" of --bids-filter-file selects nothing, so it had no effect. '
            + (suggestion(name, known) if known else "It narrows only queries and patterns.")
            for name in self.by_name
            if name.lower() not in kinds
        ]


def kinds_of(file: BidsFile, names: Collection[str]) -> set[str]:
    """The keys of a filter file that apply to the file, in lower case."""
    kinds = [*names, file.entities.get("suffix", ""), file.entities.get("datatype", "")]
    return {kind.lower() for kind in kinds}


@dataclass(frozen=True)
class Dataset:
    """Everywhere that inputs are looked for.

    Attributes
    ----------
    root : Path
        BIDS_DIR.
    derivatives : mapping of str to Path
        More data sets to search, by name.
    spec_folder : Path or None
        Where a relative path starts when it is not found in `root`.
    excluded : sequence of Path
        Folders that are not searched: the run's own output and work folders.
    validate : bool
        Whether a file whose name and folder disagree about its participant is refused.
    earlier_links : mapping of str to Path
        The DatasetLinks that OUTPUT_DIR has already.
    database_dir : Path or None
        Where the index of files is kept between runs.
    """

    root: Path
    derivatives: Mapping[str, Path] = field(default_factory=dict)
    filters: Filters = field(default_factory=Filters)
    spec_folder: Path | None = None
    excluded: Sequence[Path] = ()
    validate: bool = True
    earlier_links: Mapping[str, Path] = field(default_factory=dict)
    database_dir: Path | None = None

    def __getstate__(self) -> dict[str, object]:
        """The index lives in one process. Another makes its own."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def check(self) -> None:
        """Refuse a folder that is absent, or that has nothing of BIDS about it."""
        for folder in (self.root, *self.derivatives.values()):
            if not folder.is_dir() or not os.access(folder, os.R_OK | os.X_OK):
                raise NoInputError(
                    folder,
                    "there is no such folder, or it may not be read.",
                    "Check the path. In a container, check that it is mounted.",
                )
        signs = ("dataset_description.json", "derivatives", "sub-*/", "rawbids", "*/stats/*.stats")
        is_bids = any(next(self.root.glob(sign), None) for sign in signs)
        if self.validate and not is_bids and not self.derivatives:
            raise InvalidBidsError(
                self.root,
                "it has no dataset_description.json, no derivatives/ and no sub-* folders.",
                "Give the top folder of a BIDS data set, or add --skip-bids-validation.",
            )

    def require_filters_used(self, used: Iterable[Collection[str]]) -> None:
        """Refuse --session-label or --task-id where none of the inputs has such an entity."""
        entities = {name for names in used for name in names}
        for name, option, wanted in (
            ("session", "--session-label", self.filters.sessions),
            ("task", "--task-id", self.filters.tasks),
        ):
            if wanted and name not in entities:
                cause = f"none of the inputs has a {name}, so {listing(wanted)} selects nothing."
                raise NothingMatchesError(option, cause, "Leave the option out.")

    @cached_property
    def derivative_roots(self) -> list[Path]:
        """The folders of --derivatives, and those in derivatives/."""
        inside = sorted(path for path in self.root.glob("derivatives/*/") if path.name[0] != ".")
        excluded = {folder.resolve() for folder in self.excluded}
        every = dict.fromkeys([*self.derivatives.values(), *inside])
        return [path for path in every if path.resolve() not in excluded]

    @cached_property
    def raw_roots(self) -> list[Path]:
        """The raw data sets other than BIDS_DIR, whose tables and events serve the derivatives."""
        found = {self.root.resolve(): self.root}
        for root in (self.root, *self.derivative_roots):
            for raw in raw_roots_of(root):
                found.setdefault(raw.resolve(), raw)
        return list(found.values())[1:]

    @cached_property
    def told_apart(self) -> set[str]:
        """Labels such as 01 and 001 that stand side by side in one data set."""
        distinct: set[str] = set()
        for root in (self.root, *self.raw_roots, *self.derivative_roots):
            names = (re.match(r"sub-(\d+)(?![^_.])", path.name) for path in root.glob("sub-*"))
            distinct |= told_apart([name[1] for name in names if name])
        return distinct

    @cached_property
    def indexed_apart(self) -> set[str]:
        """As `told_apart`, for labels at any depth. It needs the index."""
        subjects = defaultdict(set)
        for file in self.files if told_apart(self._indexed.values("subject")) else ():
            subjects[file.root].add(file.entities.get("subject", ""))
        return self.told_apart.union(*map(told_apart, subjects.values()))

    @property
    def bases(self) -> list[Path]:
        return [self.root, *([self.spec_folder] if self.spec_folder else [])]

    def resolve(self, text: str, key: str) -> Path:
        """The file that the spec's `key` names."""
        candidates = [base / Path(text).expanduser() for base in self.bases]
        for path in (*candidates, *(base / text.replace("\\", "/") for base in self.bases)):
            if os.path.lexists(path):
                return path
        raise NoInputError(
            key,
            f"there is no file {' or '.join(map(str, dict.fromkeys(candidates)))}.",
            "Check the path. A relative one starts at BIDS_DIR, or else at the spec's folder.",
        )

    def shown(self, path: Path) -> str:
        """The path as reports give it: within BIDS_DIR where it lies there."""
        inside = _parts_within(path, self.root)
        return path.as_posix() if inside is None else "/".join(inside) or "."

    @cached_property
    def links(self) -> Links:
        return Links(self.root, [*self.raw_roots, *self.derivative_roots], self.earlier_links)

    def uri(self, path: Path) -> str:
        """The path as a BIDS URI, which `links` resolves."""
        return self.links.uri(path)

    @cached_property
    def _layout(self) -> "Layout":
        from fusion_app.inputs.layout import Layout

        return Layout()

    @cached_property
    def _indexed(self) -> "Layout":
        """The layout, once the whole tree is in it. Patterns never need that."""
        layout, tops = self._layout, [*self.derivatives.items(), ("raw", self.root)]
        if self.database_dir is None:
            layout.index(walk(tops, self.excluded, self.filters.may_want))
            return layout
        reals = [top.resolve() for _, top in tops]
        excluded = [folder.resolve() for folder in (*self.excluded, self.database_dir)]
        within = [folder for folder in excluded if any(map(folder.is_relative_to, reals))]
        # Another program's index may lie in the same folder, and other data sets' too.
        identity = repr((__version__, layout.FORMAT, tops, within)).encode()
        folder = self.database_dir / f"fusion-app-{hashlib.sha256(identity).hexdigest()[:12]}"
        if not layout.restore(folder):
            make_writable_folder(folder)
            layout.index(walk(tops, [*excluded, folder], lambda label: True))
            layout.save(folder)
        return layout

    def _get(self, query: Mapping[str, object]) -> list[BidsFile]:
        """A stored index holds everyone, so --participant-label narrows the query too."""
        layout, may_want = self._indexed, self.filters.may_want
        if self.filters.participants and "subject" not in query:
            query = {**query, "subject": [None, *filter(may_want, layout.values("subject"))]}
        found = layout.get(query)
        if not self.filters.participants:
            return found
        return [f for f in found if "subject" not in f.entities or may_want(f.subject)]

    @cached_property
    def files(self) -> list[BidsFile]:
        """Every data file. `scope` holds the name of its derivatives folder, or "raw"."""
        return self._get({})

    def registered_like(self, files: Iterable[BidsFile]) -> Iterator[BidsFile]:
        """Files with a space and the entities that those without one share. Found only if used."""
        shared = shared_entities(file for file in files if "space" not in file.entities)
        telling = {name: value for name, value in shared.items() if name not in SPATIAL_ENTITIES}
        yield from self._get(telling | {"space": ANY_VALUE})

    def listing(self, folder: Path) -> list[BidsFile]:
        """The data files and sidecars in any one folder."""
        return self._layout.listing(folder)

    def search(self, query: Mapping[str, Any], names: Collection[str] = ()) -> list[BidsFile]:
        """Participants' files that match. `names` are keys that the filter file may use."""
        matching = self._get(normalise_query(query))
        found = [f for f in matching if "subject" in f.entities and self.filters.keeps(f, names)]
        if self.validate:
            for file in found:
                _check_folder(file, self.told_apart)
        return found

    def explain_no_match(self, query: Mapping[str, Any], key: str) -> NothingMatchesError:
        """The error for a query without matches, with the values that do exist."""
        files = [file for file in self.files if "subject" in file.entities]
        if not files:
            who = f" of {listing(self.filters.participants)}" if self.filters.participants else ""
            return NothingMatchesError(
                key,
                f"there are no files{who} with BIDS names in {self.root}.",
                'Check BIDS_DIR, --derivatives and --participant-label, or use "pattern".',
            )
        wanted = normalise_query(query)
        matched: list[str] = []
        for name in sorted(wanted, key=lambda name: name not in UNKEYED):
            remaining = [f for f in files if f.matches({name: wanted[name]})]
            if not remaining:
                among = f" with {', '.join(matched)}" if matched else ""
                existing = entity_values(files)
                values = [value or "(none)" for value in existing.get(name, [])]
                return NothingMatchesError(
                    key,
                    f"no file{among} has {name}={wanted[name]}.",
                    f"The values of {name} that exist are: {listing(values, 20)}."
                    if values
                    else f'None has the entity "{name}". {suggestion(name, existing)}',
                )
            files = remaining
            matched.append(f"{name}={wanted[name]}")
        return _filtered_out(key, files)

    @cached_property
    def _globber(self) -> Globber:
        return Globber()

    def glob(self, pattern: str, key: str, names: Collection[str] = ()) -> list[BidsFile]:
        """The files that the spec's pattern matches, narrowed by session, task and filter file."""
        for base in self.bases:
            found = [
                BidsFile(path, base, _pattern_entities(path, base, pattern, label))
                for label, path in match_pattern(pattern.replace("\\", "/"), base, self._globber)
            ]
            if kept := [file for file in found if self.filters.keeps(file, names)]:
                return kept
            if found:
                raise _filtered_out(key, found)
        raise NoInputError(
            key,
            f'no file matches "{pattern}" in {" or ".join(map(str, dict.fromkeys(self.bases)))}.',
            "Check the pattern. {subject} stands for the label without sub-.",
        )


def _parts_within(path: Path, folder: Path) -> tuple[str, ...] | None:
    """Those of `relative_to`, which is too slow for each file of a biobank."""
    parts, depth = path.parts, len(folder.parts)
    return parts[depth:] if parts[:depth] == folder.parts and path.root == folder.root else None


@lru_cache(2**10)
def _holds_label(key: str, pattern: str) -> bool:
    return key.endswith("sub") or f"{key}-{{subject}}" in pattern


def _pattern_entities(path: Path, base: Path, pattern: str, label: str) -> dict[str, str]:
    """The label is no entity, though it looks like one in mwp1sub-01, md-01 or PAT-01."""
    entities = entities_in("/".join(_parts_within(path, base) or path.parts[-4:]))
    kept = {
        name: value
        for name, value in entities.items()
        if not (
            _holds_label(name, pattern) or ("-" in label and label.startswith(f"{name}-{value}"))
        )
    }
    kept["subject"] = label
    if "session" not in kept and ".long." in str(path):
        ((_, session),) = split_sessions([path.as_posix()])
        kept |= {"session": session} if session else {}
    return kept


def _filtered_out(key: str, files: Sequence[BidsFile]) -> NothingMatchesError:
    values = entity_values(files)
    existing = [
        f"{name} {listing(filter(None, values[name]))}"
        for name in ("session", "task")
        if name in values
    ]
    return NothingMatchesError(
        key,
        "--session-label, --task-id or --bids-filter-file leaves none of its files.",
        f"They have {'; '.join(existing)}." if existing else "Check the filter file.",
    )


@lru_cache(2**16)
def _owner(folder: str) -> str:
    return re.split(r"_|\+*\.", bare_label(folder))[0]


def _check_folder(file: BidsFile, distinct: Collection[str]) -> None:
    folders = [part for part in file.path.parts[len(file.root.parts) : -1] if part[:4] == "sub-"]
    owner = _owner(folders[-1]) if folders else file.subject
    if owner != file.subject and (owner in distinct or loose_key(owner) != loose_key(file.subject)):
        raise InvalidBidsError(
            file.path,
            f"its name says sub-{file.subject}, but it lies in {folders[-1]}.",
            "Move or rename it. With --skip-bids-validation its name decides.",
        )


def inherited(file: BidsFile, suffix: str, extension: str) -> list[Path]:
    """The files that apply to `file` by BIDS inheritance, the most specific last."""
    return [found.path for found in applying(file, suffix, extension, Dataset(file.root).listing)]

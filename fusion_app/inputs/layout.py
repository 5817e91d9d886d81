"""The index of files: pybids's BIDSLayout, which answers every query."""

import json
import math
import os
import re
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import cache, lru_cache
from pathlib import Path

from bids import BIDSLayout
from bids.layout import Query

from fusion_app import PYBIDS_CONFIG
from fusion_app.compute.resources import without_collecting
from fusion_app.errors import CannotWriteError
from fusion_app.files import replacing
from fusion_app.inputs.entities import ANY_VALUE, PARTS_KEPT, BidsFile, entities_in, value_matches
from fusion_app.inputs.origins import scopes_of
from fusion_app.inputs.tree import Folder, is_indexed

DATABASE = "layout_index.sqlite"
# The tag of a data file that the walk found. No key in a file's name has an underscore.
IN_DATASET = "in_dataset"
# The subject of a kind that several participants have. No label has an underscore.
SEVERAL = "_"
# These keys are arguments of BIDSLayout.get.
RESERVED = ("target", "self", "filters")
FETCHED_AT_ONCE = 900


def _stored(text: str) -> str:
    """SQLite takes only valid Unicode, and a file's name may be any bytes."""
    return text if text.isascii() else os.fsencode(text).decode("latin-1")


def _restored(text: str) -> str:
    return text if text.isascii() else os.fsdecode(text.encode("latin-1"))


def _tag(entity: str) -> str:
    return f"{entity}_" if entity in RESERVED else entity


@lru_cache(PARTS_KEPT)
def _natural(text: str) -> str:
    """Sorts as pybids does, 2 before 10 and in any case. Parts cut outside a number add up."""
    return re.sub("0*([0-9]+)", lambda run: f"\0{chr(len(run[1]))}{run[1]}", text.lower())


def _batches(keys: Sequence[str]) -> Iterator[Sequence[str]]:
    return (keys[at : at + FETCHED_AT_ONCE] for at in range(0, len(keys), FETCHED_AT_ONCE))


def _among(values: Sequence[str]) -> str:
    return f"IN ({','.join('?' * len(values))})"


class Layout:
    """One BIDSLayout over BIDS_DIR and every derivative data set.

    It is filled from our own walk, because pybids's indexer matches entities anywhere in the
    absolute path, skips a derivative without a description, and cannot pass over participants.

    Files whose tags are equal but for the subject's value are of one kind. pybids holds each kind
    as one file, whose path is a number, and the table `members` holds the files themselves.
    """

    # Raise this when the tables change, so that an index stored before is passed over.
    FORMAT = 2

    def __init__(self) -> None:
        # The data sets may lie anywhere, and their descriptions may be broken.
        self._layout = BIDSLayout(
            PYBIDS_CONFIG.parent,
            validate=False,
            config=["bids", "derivatives", str(PYBIDS_CONFIG)],
            indexer=lambda layout: None,
        )
        engine = self._layout.connection_manager.engine
        self._database: sqlite3.Connection = engine.raw_connection().driver_connection
        self._database.executescript(
            "PRAGMA temp_store = MEMORY;"  # A large sort would need room in a temporary folder.
            "CREATE TABLE folders (path TEXT PRIMARY KEY, changed_ns INTEGER);"
            "CREATE TABLE members (kind TEXT, subject TEXT, folder INTEGER, name TEXT);"
            "CREATE INDEX members_by_folder ON members (folder);"
            "DROP INDEX IF EXISTS ix_files_is_dir;"  # SQLite would prefer it to `tags_by_value`.
        )
        self._lock = threading.RLock()
        self._files: dict[int, BidsFile] = {}
        self._listings: dict[Path, list[BidsFile]] = {}
        self._values: dict[str, dict[str, int]] = {}
        self._dataset = cache(_dataset_in)
        self._folder = cache(lambda place: Path(_restored(place)))

    def index(self, folders: Iterable[Folder]) -> None:
        """Replace the index with these folders."""
        with self._lock, without_collecting():
            self._database.executescript(
                "DROP INDEX IF EXISTS tags_by_value; DROP INDEX IF EXISTS members_by_kind;"
                "DELETE FROM tags; DELETE FROM files; DELETE FROM members; DELETE FROM folders"
            )
            self._files, self._values = {}, {}
            self._add(list(folders))
            # A query then visits only the kinds that have its first entity's value. Sorting once
            # is quicker than keeping the order while the rows come in.
            self._database.executescript(
                "CREATE INDEX tags_by_value ON tags (entity_name, _value);"
                "CREATE INDEX members_by_kind ON members (kind, subject)"
            )

    def _add(self, folders: Sequence[Folder]) -> None:
        """The members' rows are numbered in the order that `get` gives them in."""
        database, members = self._database, []
        (n_earlier,) = database.execute("SELECT ifnull(max(rowid), 0) FROM files").fetchone()
        kinds: dict[tuple[str, ...], str] = {}
        tags_of: dict[str, dict[str, str]] = {}
        for folder in folders:
            changed = (place := _stored(str(folder.path))), folder.changed_ns
            number = database.execute("INSERT INTO folders VALUES (?, ?)", changed).lastrowid
            start = _natural(f"{place}/".removeprefix("./"))
            for name, subject, tags in _tagged(folder):
                if (kind := kinds.get(key := (*tags, *tags.values()))) is None:
                    kind = kinds[key] = str(n_earlier + len(kinds))
                    tags_of[kind] = tags | {"subject": subject} if subject else tags
                elif subject and tags_of[kind]["subject"] != subject:
                    tags_of[kind]["subject"] = SEVERAL
                first, joint, rest = (stored := _stored(name)).partition("_")
                order = start + _natural(first) + joint + _natural(rest)
                members.append((order, (kind, _stored(subject), number, stored)))
        members.sort(key=lambda member: member[0])
        database.executemany("INSERT INTO members VALUES (?, ?, ?, ?)", (row for _, row in members))
        database.executemany(
            "INSERT INTO files (path, is_dir, class_) VALUES (?, 0, 'file')", zip(tags_of)
        )
        database.executemany(
            "INSERT INTO tags (file_path, entity_name, _value, _dtype, is_metadata) "
            "VALUES (?, ?, ?, 'str', 0)",
            (
                (kind, _tag(entity), _stored(value))
                for kind, tags in tags_of.items()
                for entity, value in tags.items()
            ),
        )
        database.commit()

    def _tags(self, kinds: Iterable[str]) -> dict[str, dict[str, str]]:
        """Each kind's, in the order of its files' names."""
        tags: dict[str, dict[str, str]] = {kind: {} for kind in kinds}
        for batch in _batches(list(tags)):
            for kind, name, value in self._database.execute(
                "SELECT file_path, entity_name, _value FROM tags "
                f"WHERE file_path {_among(batch)} ORDER BY rowid",
                batch,
            ):
                tags[kind][name.removesuffix("_")] = _restored(value)
        return tags

    def _file(self, path: Path, tags: dict[str, str]) -> BidsFile:
        if IN_DATASET not in tags:
            return BidsFile(path, path.parent, tags)
        root, tags["scope"], scopes = self._dataset(tags.pop(IN_DATASET))
        return BidsFile(path, root, tags, scopes)

    def _members(self, condition: str, arguments: Sequence[str]) -> list[int]:
        """The numbers of those that meet the condition, under which `_files` then has them."""
        rows = self._database.execute(
            "SELECT members.rowid, kind, subject, path, name "
            f"FROM members JOIN folders ON folder = folders.rowid WHERE {condition}",
            arguments,
        ).fetchall()
        unknown = [row for row in rows if row[0] not in self._files]
        tags = self._tags(row[1] for row in unknown)
        for number, kind, subject, place, name in unknown:
            own = tags[kind] | ({"subject": _restored(subject)} if subject else {})
            self._files[number] = self._file(self._folder(place) / _restored(name), own)
        return [row[0] for row in rows]

    def values(self, entity: str) -> Mapping[str, int]:
        """Every value that the entity has in the index, and how many files have it."""
        with self._lock:
            if entity not in self._values:
                rows = self._database.execute(
                    f"SELECT {'subject' if entity == 'subject' else '_value'}, count(*) "
                    "FROM tags JOIN members ON kind = file_path WHERE entity_name = ? GROUP BY 1",
                    [_tag(entity)],
                )
                self._values[entity] = {_restored(value): count for value, count in rows}
            return self._values[entity]

    def _spellings(self, entity: str, wanted: object) -> list[str | Query]:
        """What pybids has to be asked for. It would not take 2 for 02, nor 1 for sub-01."""
        if isinstance(wanted, list):
            return [spelling for item in wanted for spelling in self._spellings(entity, item)]
        if wanted is None or wanted == ANY_VALUE:
            return [Query.NONE if wanted is None else Query.REQUIRED]
        values = self.values(entity)
        if entity == "subject" and str(wanted) in values:  # sub-01 and sub-001 are two people.
            return [_stored(str(wanted))]
        return [_stored(value) for value in values if value_matches(value, wanted)]

    def _n_matching(self, entity: str, spellings: Sequence[str | Query]) -> float:
        counts = self.values(entity)
        return sum(counts[_restored(x)] if isinstance(x, str) else math.inf for x in spellings)

    def get(self, query: Mapping[str, object]) -> list[BidsFile]:
        """The data files that match a normalised query."""
        # No entity has an underscore, and such a key could be an argument of BIDSLayout.get.
        others = {key: wanted for key, wanted in query.items() if key == "scope" or "_" in key}
        with self._lock, without_collecting():
            spelt = {
                entity: list(dict.fromkeys(self._spellings(entity, wanted)))
                for entity, wanted in query.items()
                if entity not in others
            }
            if not all(spelt.values()):  # To pybids, an empty list matches everything.
                return []
            rarest_first = sorted(spelt, key=lambda entity: self._n_matching(entity, spelt[entity]))
            filters = {_tag(entity): spelt[entity] for entity in rarest_first}
            filters[IN_DATASET] = [Query.REQUIRED]
            found = self._matching(filters)
        return [file for file in found if file.matches(others)] if others else found

    def _matching(self, filters: Mapping[str, Sequence[str | Query]]) -> list[BidsFile]:
        """pybids chooses the kinds, and the subjects choose among their members."""
        subjects = filters.get("subject", [Query.REQUIRED])
        labels = [label if isinstance(label, str) else "" for label in subjects]
        of_labels = ""
        if Query.REQUIRED in subjects:
            labels = []
        elif len(labels) > FETCHED_AT_ONCE:  # SQLite limits a statement's arguments.
            wanted = set(map(_restored, labels))
            found = self._matching({tag: filters[tag] for tag in filters if tag != "subject"})
            return [file for file in found if file.entities.get("subject", "") in wanted]
        else:
            filters = {**filters, "subject": [*subjects, SEVERAL]}
            # With the plus, SQLite does not look up every pair of a kind and a label.
            of_labels = f"AND +subject {_among(labels)}"
        numbers = []
        for kinds in _batches(self._layout.get("filename", invalid_filters="allow", **filters)):
            numbers += self._members(f"kind {_among(kinds)} {of_labels}", [*kinds, *labels])
        return [self._files[number] for number in sorted(numbers)]

    def listing(self, folder: Path) -> list[BidsFile]:
        """A folder's files and sidecars. One that the walk did not reach is indexed now."""
        with self._lock:
            if folder not in self._listings:
                place = [_stored(str(folder))]
                if not self._database.execute(
                    "SELECT 1 FROM folders WHERE path = ?", place
                ).fetchone():
                    names = [path.name for path in folder.glob("*") if is_indexed(path.name)]
                    self._add([Folder(folder, folder, "", names, 0)])
                files = [self._files[number] for number in self._members("path = ?", place)]
                self._listings[folder] = sorted(files, key=lambda file: _stored(file.path.name))
            return self._listings[folder]

    def save(self, folder: Path) -> None:
        """Jobs that run at once each put a whole database in place."""
        with self._lock, replacing(folder / DATABASE) as draft:
            try:
                with closing(sqlite3.connect(draft)) as stored:
                    self._database.backup(stored)
            except sqlite3.Error as error:
                remedy = "Give --bids-database-dir a folder that you may write to."
                raise CannotWriteError(folder, f"cannot write here ({error}).", remedy) from error

    def restore(self, folder: Path) -> bool:
        """Take a saved index, unless it is absent, damaged, or any folder has changed since."""
        address = f"{(folder / DATABASE).absolute().as_uri()}?mode=ro&immutable=1"
        with (
            self._lock,
            suppress(sqlite3.Error, OSError),
            closing(sqlite3.connect(address, uri=True)) as stored,
        ):
            changed = stored.execute("SELECT path, changed_ns FROM folders").fetchall()
            if changed and all(Path(_restored(at)).stat().st_mtime_ns == ns for at, ns in changed):
                self._layout.session.rollback()
                stored.backup(self._database)
                self._files, self._values = {}, {}
                return True
        return False


def _tagged(folder: Folder) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each file's name, its subject or "", and the tags of its kind."""
    inside = "".join(f"{part}/" for part in folder.path.relative_to(folder.root).parts)
    dataset = json.dumps([str(folder.root), folder.scope])
    for name in folder.names:
        tags = entities_in(inside + name)
        tags.pop("scope", None)
        if subject := tags.get("subject", ""):
            tags["subject"] = SEVERAL
        if folder.scope and not name.endswith(".json"):
            tags[IN_DATASET] = dataset
        yield name, subject, tags


def _dataset_in(tag: str) -> tuple[Path, str, frozenset[str]]:
    root, scope = json.loads(tag)
    return Path(root), scope, scopes_of(Path(root), scope)

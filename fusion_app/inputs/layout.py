"""The index of files: pybids's BIDSLayout, which answers every query."""

import json
import math
import os
import sqlite3
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

from bids import BIDSLayout
from bids.layout import Query

from fusion_app import PYBIDS_CONFIG
from fusion_app.compute.resources import without_collecting
from fusion_app.errors import CannotWriteError
from fusion_app.files import replacing
from fusion_app.inputs.entities import ANY_VALUE, BidsFile, entities_in, value_matches
from fusion_app.inputs.origins import scopes_of
from fusion_app.inputs.tree import Folder, is_indexed

DATABASE = "layout_index.sqlite"
# The tag of a data file that the walk found. No key in a file's name has an underscore.
IN_DATASET = "in_dataset"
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


class Layout:
    """One BIDSLayout over BIDS_DIR and every derivative data set.

    It is filled from our own walk, because pybids's indexer matches entities anywhere in the
    absolute path, skips a derivative without a description, and cannot pass over participants.
    """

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
            "CREATE INDEX files_by_folder ON files (dirname);"
            "DROP INDEX IF EXISTS ix_files_is_dir;"  # SQLite would prefer it to `tags_by_value`.
        )
        self._lock = threading.RLock()
        self._files: dict[str, BidsFile] = {}
        self._listings: dict[Path, list[BidsFile]] = {}
        self._values: dict[str, dict[str, int]] = {}
        self._dataset = cache(_dataset_in)

    def index(self, folders: Iterable[Folder]) -> None:
        """Replace the index with these folders."""
        with self._lock, without_collecting():
            self._database.executescript(
                "DROP INDEX IF EXISTS tags_by_value;"
                "DELETE FROM tags; DELETE FROM files; DELETE FROM folders"
            )
            self._files, self._values = {}, {}
            self._add(list(folders))
            # A query then visits only the files that have its first entity's value. Sorting once
            # is quicker than keeping the order while the rows come in.
            self._database.executescript("CREATE INDEX tags_by_value ON tags (entity_name, _value)")

    def _add(self, folders: Sequence[Folder]) -> None:
        for folder in folders:
            files, tags, place = [], [], _stored(str(folder.path))
            inside = "".join(f"{part}/" for part in folder.path.relative_to(folder.root).parts)
            dataset = json.dumps([str(folder.root), folder.scope])
            for name in folder.names:
                path, entities = folder.path / name, entities_in(inside + name)
                entities.pop("scope", None)
                if folder.scope and not name.endswith(".json"):
                    entities[IN_DATASET] = dataset
                files.append((key := _stored(str(path)), _stored(name), place))
                tags += [(key, _tag(entity), _stored(value)) for entity, value in entities.items()]
                self._files[key] = self._file(path, entities)
            database = self._database
            changed = place, folder.changed_ns
            database.execute("INSERT OR REPLACE INTO folders VALUES (?, ?)", changed)
            database.executemany(
                "INSERT OR IGNORE INTO files (path, filename, dirname, is_dir, class_) "
                "VALUES (?, ?, ?, 0, 'file')",
                files,
            )
            database.executemany(
                "INSERT OR IGNORE INTO tags (file_path, entity_name, _value, _dtype, is_metadata) "
                "VALUES (?, ?, ?, 'str', 0)",
                tags,
            )
        self._database.commit()

    def _file(self, path: Path, tags: dict[str, str]) -> BidsFile:
        if IN_DATASET not in tags:
            return BidsFile(path, path.parent, tags)
        root, scope, scopes = self._dataset(tags.pop(IN_DATASET))
        return BidsFile(path, root, tags | {"scope": scope}, scopes)

    def _fetch(self, keys: Sequence[str]) -> list[BidsFile]:
        """The files of these paths, with their entities in the order of their names."""
        unknown = [key for key in keys if key not in self._files]
        for start in range(0, len(unknown), FETCHED_AT_ONCE):
            tags: dict[str, dict[str, str]] = {k: {} for k in unknown[start:][:FETCHED_AT_ONCE]}
            for key, name, value in self._database.execute(
                "SELECT file_path, entity_name, _value FROM tags "
                f"WHERE file_path IN ({','.join('?' * len(tags))}) ORDER BY rowid",
                list(tags),
            ):
                tags[key][name.removesuffix("_")] = _restored(value)
            self._files |= {key: self._file(Path(_restored(key)), tags[key]) for key in tags}
        return [self._files[key] for key in keys]

    def values(self, entity: str) -> Mapping[str, int]:
        """Every value that the entity has in the index, and how many files have it."""
        with self._lock:
            if entity not in self._values:
                query = "SELECT _value, count(*) FROM tags WHERE entity_name = ? GROUP BY _value"
                rows = self._database.execute(query, [_tag(entity)])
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
            found = self._fetch(self._layout.get("filename", invalid_filters="allow", **filters))
        return [file for file in found if file.matches(others)] if others else found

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
                rows = self._database.execute("SELECT path FROM files WHERE dirname = ?", place)
                self._listings[folder] = self._fetch(sorted(key for (key,) in rows))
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


def _dataset_in(tag: str) -> tuple[Path, str, frozenset[str]]:
    root, scope = json.loads(tag)
    return Path(root), scope, scopes_of(Path(root), scope)

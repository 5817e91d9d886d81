"""Which file, and which map in it, serves each participant in a modality."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fusion_app.errors import (
    BadDataError,
    FusionError,
    NoInputError,
    NothingMatchesError,
    UsageError,
    counted,
    listing,
)
from fusion_app.inputs.dataset import Dataset, kinds_of
from fusion_app.inputs.entities import BidsFile, entity_values, parse_entities, shared_entities
from fusion_app.inputs.labels import FEAT_RERUN, MOVE_RERUNS, session_in
from fusion_app.inputs.map_files import MapFile, open_maps
from fusion_app.inputs.maps.edge_stacks import as_edges
from fusion_app.inputs.maps.features import FeatureReader, TableRules
from fusion_app.inputs.maps.orders import listed_visits, read_visits
from fusion_app.inputs.maps.orders import read_order as read_order
from fusion_app.inputs.maps.parcellated import open_parcellated
from fusion_app.inputs.maps.regional import modality_table
from fusion_app.inputs.maps.volumes import volume_positions
from fusion_app.inputs.parcel_files import TEXT_EXTENSIONS as TEXT_EXTENSIONS
from fusion_app.inputs.parcel_files import is_parcel_file
from fusion_app.inputs.sessions import Visit, by_label, one_session_each, session_names
from fusion_app.inputs.spaces import ColumnSpace
from fusion_app.inputs.templates import native_twins, own_space_error, require_standard_space
from fusion_app.inputs.twins import twins, without_twins
from fusion_app.notices import Notices
from fusion_app.spec.linked_ica import Modality

# Files that differ in one of these measure different things, or different places.
DEFINING_ENTITIES = (
    "space",
    "cohort",
    "hemi",
    "param",
    "label",
    "contrast",
    "stat",
    "model",
    "task",
)
# Parcels are the same in any space, and differ with their atlas.
DEFINING_PARCELS = (*DEFINING_ENTITIES[2:], "segmentation", "atlas")
# What {subject} matches in mean_FA.nii.gz and its like, which pipelines put beside the scans.
NOT_LABELS = re.compile(
    r"(all|mean|average|avg|median|std|group|template|fsaverage\d?|(brain)?mask)(_.*)?", re.I
)


class Scan(NamedTuple):
    """The map at `position` in a file."""

    file: MapFile
    position: int = 0

    def is_same(self, other: "Scan") -> bool:
        """Two tables' worth of columns, or two measures, may come from one file."""
        if (self.file.path, self.position) != (other.file.path, other.position):
            return False
        if len({getattr(scan.file.space, "names", None) for scan in (self, other)}) > 1:
            return False
        if not is_parcel_file(self.file.path):
            return True
        mine, theirs = (next(scan.file.rows([scan.position])) for scan in (self, other))
        return np.array_equal(mine, theirs, equal_nan=True)


@dataclass(frozen=True)
class Source:
    """A modality's scans by label, the entities that they share, and those that any has.

    `absence` is the error to raise if a modality without scans turns out to be needed.
    `sessions` holds the session of each scan that names one, and `kinds` the keys by which a
    filter file reaches the scans.
    """

    name: str
    scans: Mapping[str, Scan]
    entities: Mapping[str, str] = field(default_factory=dict)
    entity_names: Collection[str] = ()
    absence: FusionError | None = None
    sessions: Mapping[str, str] = field(default_factory=dict)
    kinds: Collection[str] = ()

    @property
    def key(self) -> str:
        return modality_key(self.name)


def modality_key(name: str) -> str:
    return f'modality "{name}"'


def find_source(
    modality: Modality,
    group: str,
    dataset: Dataset,
    like: ColumnSpace | None,
    notices: Notices,
    rules: TableRules | None = None,
) -> Source:
    """Find and check a modality's files, reading only the headers of images."""
    key = modality_key(modality.name)
    reader = FeatureReader(modality, dataset, like, rules or TableRules(), notices)
    try:
        if text := modality.table or modality.stack:
            path = dataset.resolve(text, key)
        else:
            files = modality_files(modality, group, dataset, notices)
    except (NothingMatchesError, NoInputError) as absence:
        return Source(modality.name, {}, absence=absence)
    if not text:
        kinds = {kind for file in files for kind in kinds_of(file, (modality.name, group))}
        return replace(_files_source(files, reader), kinds=kinds)
    try:
        if modality.table:
            return _rows_source(modality.name, *modality_table(path, reader), {}, notices)
        return _stack_source(path, modality, dataset, notices)
    except NothingMatchesError as absence:
        return Source(modality.name, {}, absence=absence)


def _files_source(files: Sequence[BidsFile], reader: FeatureReader) -> Source:
    modality, files = reader.modality, without_twins(files)
    key = modality_key(modality.name)
    if all(is_parcel_file(file.path) for file in files):
        if modality.volumes:
            cause = f'"volumes" is for images, and {files[0].path.name} holds parcels.'
            raise UsageError(key, cause, 'Choose among its values with "measure".')
        opened = open_parcellated({file.subject: file.path for file in files}, reader)
    elif extra := modality.given("columns", "exclude_columns", "measure"):
        cause = f'"{extra[0]}" is for tables and parcels, and {files[0].path.name} is neither.'
        raise UsageError(key, cause, "Remove it.")
    else:
        opened = {f.subject: open_maps(f.path, stacked=bool(modality.volumes)) for f in files}
    if modality.volumes:
        positions = volume_positions(opened, modality.volumes[0], key, reader.notices)
    else:
        positions = dict.fromkeys(opened, 0)
        for file in opened.values():
            file.require_single()
    scans = {label: Scan(file, positions[label]) for label, file in opened.items()}
    sessions = {f.subject: f.entities["session"] for f in files if "session" in f.entities}
    names = dict.fromkeys(chain.from_iterable(file.entities for file in files)).keys()
    return Source(modality.name, scans, shared_entities(files), names, sessions=sessions)


def _rows_source(
    name: str,
    file: MapFile,
    visits: Mapping[str, Visit],
    entities: Mapping[str, str],
    notices: Notices,
) -> Source:
    """A table or a stack, in which each participant has a row."""
    scans = {label: Scan(file, visit.row) for label, visit in visits.items()}
    sessions = {label: visit.session for label, visit in visits.items() if visit.session}
    if len(distinct := session_names(visits.values())) > 1:
        notices.warn(
            f"The rows of {modality_key(name)} differ between participants in session "
            f"({listing(distinct)})."
        )
    names = [*entities, *["session"] * bool(sessions)]
    return Source(name, scans, entities, names, sessions=sessions)


def modality_files(
    modality: Modality, group: str, dataset: Dataset, notices: Notices
) -> list[BidsFile]:
    """Each participant's file under a query or pattern, checked by its name and not opened."""
    key = modality_key(modality.name)
    files = _matching_files(modality, (modality.name, group), dataset, notices)
    images = [file for file in files if not is_parcel_file(file.path)]
    require_standard_space(images, key)
    copies, is_query = twins(files), modality.query is not None
    distinct = [file for file in files if file.path not in copies] if copies else files
    _require_one_each(distinct, key, is_query=is_query)
    defining = (*(DEFINING_ENTITIES if images else DEFINING_PARCELS), *["suffix"] * is_query)
    _require_one_measure(files, key, defining, notices)
    if is_query and (native := native_twins(images, dataset.registered_like(images))):
        raise own_space_error(key, f"{native[0].path.name} names no standard space")
    return files


def _matching_files(
    modality: Modality, names: Sequence[str], dataset: Dataset, notices: Notices
) -> list[BidsFile]:
    key = modality_key(modality.name)
    if modality.pattern:
        files = dataset.glob(modality.pattern, key, names)
        files = [file for file in files if dataset.filters.may_want(file.subject)]
        strays = [file for file in files if NOT_LABELS.fullmatch(file.subject)]
        if 0 < 2 * len(strays) < len(files):
            shown = listing(file.path.name for file in strays)
            notices.note(f"{modality.name}: left out {shown}, as no participant's.")
            files = [file for file in files if file not in strays]
        if not files:
            remedy = "Check --participant-label."
            raise NothingMatchesError(key, "it has no file of these participants.", remedy)
        return files
    query = modality.query or {}
    files = dataset.search(query, names)
    if not files:
        raise dataset.explain_no_match(query, key)
    # A table of labels often stands beside an image, under the same entities.
    return [
        file for file in files if not file.path.name.endswith((*TEXT_EXTENSIONS, ".stats"))
    ] or files


def _differences(files: Sequence[BidsFile]) -> dict[str, str]:
    return {
        name: f"{name} ({listing(value or 'none' for value in values)})"
        for name, values in entity_values(files).items()
        if len(values) > 1 and name != "subject"
    }


def _require_one_each(files: Sequence[BidsFile], key: str, *, is_query: bool) -> None:
    by_label = defaultdict(list)
    for file in files:
        by_label[file.subject].append(file)
    ambiguous = [matches for matches in by_label.values() if len(matches) > 1]
    if not ambiguous:
        return
    matches = ambiguous[0]
    others = f", as do {counted(len(ambiguous) - 1, 'other')}" if len(ambiguous) > 1 else ""
    differing = "; ".join(_differences(matches).values()) or "their paths alone"
    paths = [f"\n  {file.path}" for file in matches[:4]]
    if "session" in _differences(matches):
        remedy = "Choose one session with --session-label."
    elif any(FEAT_RERUN.search(str(file.path)) for file in matches):
        remedy = MOVE_RERUNS
    elif is_query:
        remedy = "Add the entity that you want to the query; null asks for files without it."
    else:
        remedy = "Narrow the pattern, so that it matches one file for each participant."
    raise BadDataError(
        key,
        f"sub-{matches[0].subject} has {len(matches)} matching files{others}. "
        f"They differ in {differing}:{''.join(paths)}",
        remedy,
    )


def _require_one_measure(
    files: Sequence[BidsFile], key: str, defining: Sequence[str], notices: Notices
) -> None:
    differing = _differences(files)
    if conflicts := [differing[name] for name in defining if name in differing]:
        raise BadDataError(
            key,
            f"its files differ between participants in {'; '.join(conflicts)}.",
            "Select one value, so that everyone's map is the same measure in the same space.",
        )
    lesser = [differing[name] for name in differing if name not in ("suffix", "extension")]
    if lesser:
        notices.warn(f"The files of {key} differ between participants in {'; '.join(lesser)}.")


def _stack_source(path: Path, modality: Modality, dataset: Dataset, notices: Notices) -> Source:
    key = modality_key(modality.name)
    entities = parse_entities(Path(path.name))
    require_standard_space([BidsFile(path, path.parent, entities)], key)
    file = open_maps(path, stacked=True)
    if modality.nodes:
        file = as_edges(file, modality, dataset, key)
    if isinstance(modality.subjects, str):
        order_file = dataset.resolve(modality.subjects, key)
        order, listed = str(order_file), read_visits(order_file)
    else:
        order = f'"subjects" of {key}'
        listed = listed_visits(list(map(str, modality.subjects or [])))
    if repeated := [label for (label, _), count in Counter(listed).items() if count > 1]:
        remedy = "List each participant once, in the order of the stack."
        raise BadDataError(order, f"it lists {listing(repeated)} more than once.", remedy)
    if len(listed) != file.n_maps:
        raise BadDataError(
            path,
            f"the stack holds {counted(file.n_maps, 'map')}, and {order} lists "
            f"{counted(len(listed), 'participant')}.",
            "List exactly the participants in the stack, in its order.",
        )
    named = session_in(dataset.shown(path))
    visits = by_label((x, Visit(row, session or named)) for row, (x, session) in enumerate(listed))
    kept = one_session_each(visits, dataset.filters.sessions, order)
    return _rows_source(modality.name, file, {x: kept[x][0] for x in kept}, entities, notices)

"""The maps of well-known pipelines, recognised without a spec."""

import glob
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fusion_app.errors import FusionError, NoInputError
from fusion_app.inputs.dataset import Dataset
from fusion_app.inputs.entities import UNKEYED, BidsFile, entity_values, shared_entities
from fusion_app.inputs.map_files import open_maps
from fusion_app.inputs.maps.sources import TEXT_EXTENSIONS
from fusion_app.inputs.spaces import Space
from fusion_app.inputs.tables import read_table
from fusion_app.inputs.templates import is_own_space, native_twins

DIFFUSION_MEASURES = frozenset(
    {"fa", "md", "mo", "mode", "ad", "rd", "l1", "mk", "ak", "rk", "gfa"}
    | {"icvf", "ndi", "od", "odi", "isovf"}
)
STATISTICS_BY_PREFERENCE = ("effect", "z", "t", None)
# Within one modality these may differ between participants, as long as each has one file.
INCIDENTAL = ("session", "run", "acquisition", "direction")
HEADERS_SAMPLED = 5
USUALLY_REGISTERED = ("vbm", "contrast")
LAST_RESORT = 2
OWN_SPACE = "in each person's own space, so never fused"
UNREAD = "not fetched or not readable, so not known to lie outside each person's own space"


@dataclass(frozen=True)
class Found:
    """Maps that could be a modality.

    Attributes
    ----------
    name : str
        What they measure. Two finds with one name are alternatives.
    source : mapping
        The modality's source, as the spec holds it.
    rank : int
        Alternatives of a higher rank are passed over without asking.
    tensor : str or None
        Finds with the same value share a grid, and go into one group.
    unusable : str or None
        Why they cannot be used.
    is_assumed_registered : bool
        Their pipeline works in each person's own space, and only their one grid says otherwise.
    """

    name: str
    source: Mapping[str, Any]
    space: str
    n_participants: int | None
    rank: int = 0
    tensor: str | None = None
    unusable: str | None = None
    is_assumed_registered: bool = False


def recognise(dataset: Dataset) -> list[Found]:
    files = [file for file in dataset.files if dataset.filters.keeps(file, ())]
    tables = [file for file in files if file.path.name.endswith(TEXT_EXTENSIONS)]
    images = [file for file in files if not file.path.name.endswith(TEXT_EXTENSIONS)]
    return [
        *_bids_maps(dataset, [file for file in images if "subject" in file.entities]),
        *_prefixed_grey_matter(dataset, images),
        *_fsl_stacks(dataset, images),
        *_freesurfer_tables(dataset, [file for file in tables if "subject" not in file.entities]),
    ]


def _joined(*words: str | None) -> str:
    first, *rest = (re.sub(r"[^A-Za-z0-9]", "", word) for word in words if word)
    return (first + "".join(word[:1].upper() + word[1:] for word in rest))[:64]


def _measure(entities: Mapping[str, str]) -> tuple[str, str, int] | None:
    """The kind of map, its name and its rank, for a file that is one."""
    suffix = entities.get("suffix", "")
    if (suffix == "probseg" and entities.get("label") == "GM") or suffix == "GMvolume":
        # VBM's modulated volumes say more than a plain segmentation.
        return "vbm" if suffix == "GMvolume" else "segmentation", "gm", int(suffix == "probseg")
    parameter = (entities.get("param", "") if suffix == "dwimap" else suffix).lower()
    if parameter in DIFFUSION_MEASURES:
        return "diffusion", parameter, 0
    if suffix == "statmap" and "contrast" in entities:
        if entities.get("stat") not in STATISTICS_BY_PREFERENCE:
            return None
        rank = STATISTICS_BY_PREFERENCE.index(entities.get("stat"))
        # FitLins writes each run's contrast beside the participant's.
        rank += len(STATISTICS_BY_PREFERENCE) * ("run" in entities)
        return "contrast", _joined(entities.get("task"), entities["contrast"]), rank
    if suffix == "thickness":
        return "surface", _joined("thickness", entities.get("hemi")), 0
    return None


def _families(files: Sequence[BidsFile]) -> Iterator[list[BidsFile]]:
    """Sets of like files, with at most one for each participant."""

    def split(members: Sequence[BidsFile], ignored: Sequence[str]) -> list[list[BidsFile]]:
        families = defaultdict(list)
        for file in members:
            entities = {
                **file.entities,
                "extension": file.entities["extension"].removesuffix(".gz"),
            }
            families[frozenset(i for i in entities.items() if i[0] not in ignored)].append(file)
        return list(families.values())

    for family in split(files, ("subject", *INCIDENTAL)):
        one_each = len({file.subject for file in family}) == len(family)
        yield from [family] if one_each else split(family, ("subject",))


def _sampled_spaces(files: Sequence[BidsFile]) -> list[Space]:
    """Faults are passed over here, and reported when the files are used."""
    spaces = []
    for file in files[:HEADERS_SAMPLED]:
        try:
            spaces.append(open_maps(file.path, stacked=True).space)
        except FusionError:
            continue
    return spaces


def _query_for(family: Sequence[BidsFile], among: Sequence[BidsFile]) -> dict[str, str | None]:
    """The family's entities, and whatever else keeps other files out."""
    shared = shared_entities(family)
    query: dict[str, str | None] = {"suffix": shared["suffix"]}
    query |= {key: shared[key] for key in shared if key not in ("subject", *UNKEYED)}
    members, own = {file.path for file in family}, entity_values(family)
    others = [file for file in among if file.matches(query) and file.path not in members]
    for name, values in entity_values(others).items():
        if name not in own:
            query[name] = None
        elif name in ("scope", "extension") and name in shared and values != [shared[name]]:
            query[name] = shared[name]
    return query


def _only_tasks(maps: Sequence[BidsFile]) -> dict[str, dict[str, str]]:
    """The task of each contrast that has but one. FitLins may name it only in the runs' maps."""
    tasks = defaultdict(set)
    for file in maps:
        if {"contrast", "task"} <= file.entities.keys():
            tasks[file.entities["contrast"]].add(file.entities["task"])
    return {contrast: {"task": min(own)} for contrast, own in tasks.items() if len(own) == 1}


def _bids_maps(dataset: Dataset, images: Sequence[BidsFile]) -> Iterator[Found]:
    maps = [file for file in images if file.path.name[:4] == "sub-" and _measure(file.entities)]
    native = {file.path for file in native_twins(maps, maps)}
    tasks = _only_tasks(maps)
    for family in _families(maps):
        first = family[0]
        implied = tasks.get(first.entities.get("contrast", ""), {})
        kind, name, rank = _measure({**implied, **first.entities}) or ("", "", 0)
        space = first.entities.get("space")
        grids = _sampled_spaces(family)
        if space is not None:
            is_own = is_own_space(space)
        elif len(grids) > 1:
            commonest = max(sum(map(grid.matches, grids)) for grid in grids)
            is_own = first.path in native or 2 * commonest <= len(grids)
        else:
            is_own = first.path in native or kind not in USUALLY_REGISTERED
        is_assumed = space is None and not is_own and kind not in USUALLY_REGISTERED
        is_unread = is_own and space is None and not grids and first.path not in native
        usual = max(grids, key=lambda each: sum(map(each.matches, grids)), default=None)
        grid = usual.describe() if usual else first.entities.get("res")
        yield Found(
            name,
            {"query": _query_for(family, images)},
            space or ("native" if is_own else "not named"),
            len(family),
            rank + LAST_RESORT * is_assumed,
            tensor=f"{space} {grid}" if kind == "diffusion" else None,
            unusable=UNREAD if is_unread else OWN_SPACE if is_own else None,
            is_assumed_registered=is_assumed,
        )


def _prefixed_grey_matter(dataset: Dataset, images: Sequence[BidsFile]) -> Iterator[Found]:
    """CAT12's and FSL-VBM's modulated maps, whose names are not BIDS names."""
    patterns: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for file in images:
        named = re.match(r"mwp1sub-([A-Za-z0-9]+)", file.path.name) or re.match(
            r"sub-([A-Za-z0-9]+).*_GM_to_template_GM_mod\.", file.path.name
        )
        if named:
            label = rf"sub-{named[1]}(?![A-Za-z0-9])"
            exact = re.sub(label, "sub-{subject}", glob.escape(dataset.shown(file.path)))
            patterns[re.sub(r"(?<=[_/])ses-[A-Za-z0-9]+", "ses-*", exact)].append((named[1], exact))
    for any_session, files in patterns.items():
        counts = Counter(exact for _, exact in files)
        if len(counts) > 1 and len(dict(files)) == len(files):  # Each has one session, of any name.
            counts = Counter({any_session: len(files)})
        for pattern, count in counts.items():
            yield Found("gm", {"pattern": pattern}, "template", count)


def _fsl_stacks(dataset: Dataset, images: Sequence[BidsFile]) -> Iterator[Found]:
    for file in images:
        skeleton = re.match(r"all_([A-Za-z0-9]+)_skeletonised\.(nii|img)", file.path.name)
        if not skeleton and not re.match(r"GM_mod_merg(_s[\d.]+)?\.(nii|img)", file.path.name):
            continue
        try:
            count = open_maps(file.path).n_maps
        except FusionError:
            count = None
        yield Found(
            skeleton[1].lower() if skeleton else "gm",
            {"stack": dataset.shown(file.path), "subjects": None},
            "skeleton" if skeleton else "template",
            count,
            rank=1,
            tensor=str(file.path.parent) if skeleton else None,
        )


def _freesurfer_tables(dataset: Dataset, tables: Sequence[BidsFile]) -> Iterator[Found]:
    """aparcstats2table and asegstats2table head the first column with what they measured."""
    for file in tables:
        name = file.path.name
        if "dseg" in name or not re.search(r"aparc|aseg|stats|[lr]h[._]|thick|vol|area", name):
            continue
        source = {"table": dataset.shown(file.path)}
        try:
            table = read_table(file.path)
            heading = next(iter(table.columns), "")
            cortical = re.fullmatch(r"([lr]h)\.(\S+)\.(\w+)", heading)
            if not cortical and not heading.startswith("Measure:"):
                continue
            count = len(table.rows_by_label())
        except FusionError as error:
            if re.search(r"aparc|aseg|wmparc", name) or isinstance(error, NoInputError):
                why = UNREAD if isinstance(error, NoInputError) else error.cause
                yield Found(_joined(file.path.stem), source, "regions", None, unusable=why)
            continue
        if cortical:
            side, atlas, measure = cortical.groups()
            yield Found(_joined(side, measure), source, atlas, count, rank=int(atlas != "aparc"))
            continue
        is_white = any(column.startswith("wm-") for column in table.columns)
        measure = heading.removeprefix("Measure:")
        yield Found(
            _joined("wmparc" if is_white else "aseg", measure),
            source,
            "wmparc" if is_white else "aseg",
            count,
            unusable=None if measure == "volume" else "image intensities, so not used by default",
        )

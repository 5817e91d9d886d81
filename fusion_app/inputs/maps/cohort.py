"""Everyone's scans, found, checked and joined by label, before any map is read."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

from fusion_app.compute.arrays import Mask
from fusion_app.compute.resources import without_collecting
from fusion_app.errors import BadDataError, FusionError, NothingMatchesError, listing
from fusion_app.inputs.dataset import Dataset
from fusion_app.inputs.images import TORN_HEADER, sides_disagree
from fusion_app.inputs.labels import (
    label_order,
    lookalikes,
    participant_ids,
    session_key,
    told_apart,
    unify_labels,
)
from fusion_app.inputs.map_files import open_maps
from fusion_app.inputs.maps.features import TableRules
from fusion_app.inputs.maps.grids import group_space
from fusion_app.inputs.maps.sources import Source, find_source
from fusion_app.inputs.masks import read_mask
from fusion_app.inputs.meshes import FSAVERAGE5, default_surfaces, embedded_surfaces, named_surfaces
from fusion_app.inputs.selection import selected_labels
from fusion_app.inputs.spaces import ColumnSpace, Space
from fusion_app.inputs.spaces.masked import Surface
from fusion_app.inputs.variable_tables import listed_participants
from fusion_app.inputs.variables import has_sessions
from fusion_app.notices import Notices
from fusion_app.spec.linked_ica import Group


@dataclass(frozen=True)
class GroupSources:
    """A group of the spec, its sources, and the space and any mask that they are brought to."""

    spec: Group
    sources: Sequence[Source]
    space: Space
    given_mask: Mask | None = None
    surfaces: Sequence[Surface] = ()

    @property
    def template(self) -> str | None:
        return next((s.entities["space"] for s in self.sources if "space" in s.entities), None)

    def space_of(self, source: Source) -> Space:
        """Tables that share their regions still have their own column names."""
        own = next((scan.file.space for scan in source.scans.values()), self.space)
        return own if isinstance(own, ColumnSpace) else self.space


@dataclass(frozen=True)
class Cohort:
    """The participants in order, their scans, and who was left out and why.

    `absences` holds, for each modality that none of them has, the error that says why.
    """

    labels: Sequence[str]
    groups: Sequence[GroupSources]
    left_out: Mapping[str, str] = field(default_factory=dict)
    absences: Sequence[FusionError] = ()

    def sources(self) -> Iterator[tuple[GroupSources, Source]]:
        return ((group, source) for group in self.groups for source in group.sources)

    @property
    def sessions(self) -> dict[str, list[str]]:
        return sessions_of([source for _, source in self.sources()])

    def lacking(self, label: str) -> list[str]:
        return [source.name for _, source in self.sources() if label not in source.scans]

    def without_scans(self, dropped: Mapping[str, Sequence[str]]) -> "Cohort":
        """The cohort less these labels' scans, given by modality."""

        def reduced(source: Source) -> Source:
            gone = set(dropped.get(source.name, ()))
            return replace(source, scans={k: v for k, v in source.scans.items() if k not in gone})

        groups = [replace(g, sources=list(map(reduced, g.sources))) for g in self.groups]
        return replace(self, groups=groups)

    def applying(self, missing: str) -> "Cohort":
        """The cohort under the spec's rule for participants who lack a modality."""
        lacking = {label: names for label in self.labels if (names := self.lacking(label))}
        if lacking and missing == "error":
            cases = [f"sub-{label} ({', '.join(names)})" for label, names in lacking.items()]
            raise BadDataError(
                '"missing": "error"',
                f"scans are absent or empty for {listing(cases)}.",
                'Add them, or set "missing" to "model" or "drop".',
            )
        n_modalities = len(list(self.sources()))
        reasons = {
            label: "no usable scan" if len(names) == n_modalities else f"lacks {', '.join(names)}"
            for label, names in lacking.items()
            if missing == "drop" or len(names) == n_modalities
        }
        kept = self.without_scans({source.name: list(reasons) for _, source in self.sources()})
        labels = [label for label in self.labels if label not in reasons]
        return replace(kept, labels=labels, left_out={**self.left_out, **reasons})


def sessions_of(sources: Sequence[Source]) -> dict[str, list[str]]:
    """The sessions that each participant's scans name. Where there is one, it is theirs."""
    spelt: dict[str, dict[str, str]] = {}
    for source in sources:
        for label in source.scans.keys() & source.sessions.keys():
            session = source.sessions[label]
            spelt.setdefault(label, {}).setdefault(session_key(session), session)
    return {label: list(own.values()) for label, own in spelt.items()}


@without_collecting()
def find_sources(
    groups: Sequence[Group],
    dataset: Dataset,
    notices: Notices,
    *,
    optional: bool = False,
    rules: TableRules | None = None,
) -> tuple[list[str], list[list[Source]]]:
    """The participants asked for, and each group's sources under their common labels.

    With `optional`, a modality that nobody has is no error, unless all are so.
    """
    found: list[list[Source]] = []
    for group in groups:
        found.append([])
        for modality in group.modalities:
            earlier = (scan.file.space for source in found[-1] for scan in source.scans.values())
            like = next(earlier, None)
            like = like if isinstance(like, ColumnSpace) else None
            found[-1].append(find_source(modality, group.name, dataset, like, notices, rules))
    every = [source for sources in found for source in sources]
    absences = [source.absence for source in every if source.absence]
    for absence in absences:
        others_may_have_it = dataset.filters.participants and isinstance(
            absence, NothingMatchesError
        )
        if len(absences) == len(every) or not (optional or others_may_have_it):
            raise absence
    if not absences:
        _check_filters(every, dataset, notices)
    spellings: dict[str, Collection[str]] = {source.key: source.scans.keys() for source in every}
    has_query = any(each.query is not None for group in groups for each in group.modalities)
    distinct = dataset.indexed_apart if has_query else dataset.told_apart
    distinct = distinct | told_apart(listed_participants(dataset))
    unified = unify_labels(spellings | {"the data set": distinct})
    present = {unified[label] for source in every for label in source.scans}
    labels = selected_labels(present, dataset.filters, distinct)

    def relabelled(source: Source) -> Source:
        scans = {unified[label]: scan for label, scan in source.scans.items()}
        return replace(
            source,
            scans={label: scans[label] for label in labels if label in scans},
            sessions={unified[label]: session for label, session in source.sessions.items()},
        )

    found = [list(map(relabelled, sources)) for sources in found]
    _warn_of_mix_ups([source for sources in found for source in sources], notices)
    return labels, found


def _check_filters(sources: Sequence[Source], dataset: Dataset, notices: Notices) -> None:
    used = {name for source in sources for name in source.entity_names}
    if dataset.filters.sessions and "session" not in used and has_sessions(dataset):
        used.add("session")
        notices.warn(
            "None of the maps or their tables names a session, so --session-label chose only the "
            "variables' rows. Check that the maps are of that session."
        )
    dataset.require_filters_used([used])
    for text in dataset.filters.idle_keys({kind for source in sources for kind in source.kinds}):
        notices.warn(text)


def _warn_of_mix_ups(sources: Sequence[Source], notices: Notices) -> None:
    if pairs := lookalikes([source.scans.keys() for source in sources]):
        cases = listing((" and ".join(participant_ids(pair)) for pair in pairs), 5)
        notices.warn(
            f"These labels count as two participants, but may be one person: {cases}. "
            "If so, spell each the same way everywhere."
        )
    places = [{(x, str(s.file.path), s.position) for x, s in own.scans.items()} for own in sources]
    for (one, mine), (other, theirs) in combinations(zip(sources, places, strict=True), 2):
        if any(one.scans[label].is_same(other.scans[label]) for label, *_ in mine & theirs):
            notices.warn(
                f"{one.name} and {other.name} read the same data, so they will seem to share "
                "components. Check their sources in the spec."
            )
    mixed = [label for label, own in sessions_of(sources).items() if len(own) > 1]
    if mixed := sorted(mixed, key=label_order):
        named = [s for s in sources if mixed[0] in s.scans and mixed[0] in s.sessions]
        parts = [f"{source.name} is of ses-{source.sessions[mixed[0]]}" for source in named]
        notices.warn(
            f"Data of different sessions are fused for {listing(participant_ids(mixed), 4)}. "
            f"For sub-{mixed[0]}, {listing(parts)}. If that is not meant, "
            "choose one with --session-label."
        )


def find_cohort(
    groups: Sequence[Group], dataset: Dataset, notices: Notices, rules: TableRules | None = None
) -> Cohort:
    """A group in which none of the participants asked for has a scan is left out."""
    labels, found = find_sources(groups, dataset, notices, rules=rules)
    placed = []
    for group, sources in zip(groups, found, strict=True):
        if not any(source.scans for source in sources):
            continue
        space = group_space(group, sources, notices)
        key = f'group "{group.name}"'
        mask = _given_mask(dataset.resolve(group.mask, key), space, notices) if group.mask else None
        partly = GroupSources(group, sources, space, mask)
        placed.append(replace(partly, surfaces=_surfaces(partly, dataset)))
    absences = [source.absence for sources in found for source in sources if source.absence]
    return Cohort(labels, placed, absences=absences)


def _given_mask(path: Path, space: Space, notices: Notices) -> Mask:
    if sides_disagree(open_maps(path).header):
        notices.warn(f"In the mask {path.name}, {TORN_HEADER}")
    return read_mask(path, space)


def _surfaces(group: GroupSources, dataset: Dataset) -> list[Surface]:
    mesh, key = group.spec.mesh, f'"mesh" of group "{group.spec.name}"'
    if mesh is None:
        for file in (scan.file for source in group.sources for scan in source.scans.values()):
            if file.has_mesh:
                return embedded_surfaces(group.space, file.path)
        return default_surfaces(group.space, group.template)
    if mesh == FSAVERAGE5:
        return named_surfaces(group.space, None, key)
    names = [mesh] if isinstance(mesh, str) else mesh
    return named_surfaces(group.space, [dataset.resolve(name, key) for name in names], key)


def require_linked(cohort: Cohort, groups: Sequence[Group]) -> None:
    """Refuse modalities without scans, or whose participants have nothing to do with the rest."""
    for absence in cohort.absences:
        raise absence
    sources = {source.name: source for _, source in cohort.sources()}
    for name in (modality.name for group in groups for modality in group.modalities):
        if name not in sources or not sources[name].scans:
            raise BadDataError(
                f'modality "{name}"',
                f"none of the {len(cohort.labels)} participants that are left has a usable scan.",
                'Check the labels with --dry-run, and "missing" and --participant-label.',
            )
    first, *unlinked = sources.values()
    linked = set(first.scans)
    while joining := [source for source in unlinked if linked & source.scans.keys()]:
        linked.update(*(source.scans for source in joining))
        unlinked = [source for source in unlinked if all(source is not s for s in joining)]
    for source in unlinked:
        raise BadDataError(
            source.key,
            f"it shares no participant with {first.key}: it has "
            f"{listing(participant_ids(source.scans), 3)}, and that has "
            f"{listing(participant_ids(first.scans), 3)}.",
            "Spell the labels the same way in both.",
        )

"""A cohort's scans as one (participants, voxels) matrix for each modality."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.errors import BadDataError, counted, listing
from fusion_app.inputs.labels import participant_ids
from fusion_app.inputs.maps.cohort import Cohort, GroupSources, require_linked
from fusion_app.inputs.maps.holes import HoleFiller
from fusion_app.inputs.maps.masking import ChosenMask, choose_mask
from fusion_app.inputs.maps.preparing import Prepared, Preparer
from fusion_app.inputs.maps.sources import Source
from fusion_app.inputs.maps.survey import Survey, is_blank
from fusion_app.inputs.spaces import MaskedSpace
from fusion_app.inputs.spaces.masked import DegreesOfFreedom
from fusion_app.notices import Notices
from fusion_app.stats.progress import Progress

LARGE_HOLE = 0.05


@dataclass(frozen=True)
class ModalityData:
    """`values` has a row for each participant, NaN where the scan is missing."""

    source: Source
    masked: MaskedSpace
    values: Array
    filler: HoleFiller
    n_filled: Mapping[str, int]

    @property
    def name(self) -> str:
        return self.source.name


@dataclass(frozen=True)
class GroupData:
    sources: GroupSources
    chosen: ChosenMask
    modalities: Sequence[ModalityData]

    def degrees_of_freedom(self) -> DegreesOfFreedom:
        """The spec's, or else the mean of the modalities' estimates, as in the paper."""
        if given := self.sources.spec.dof_per_voxel:
            return DegreesOfFreedom(given, "the spec")
        estimates = [each.masked.estimate_dof(each.values) for each in self.modalities]
        mean = float(np.mean([estimate.per_voxel for estimate in estimates]))
        return DegreesOfFreedom(mean, estimates[0].method)


def _in_memory(shape: tuple[int, int]) -> Array:
    return np.empty(shape, np.float32)


@dataclass(frozen=True)
class Assembler:
    """Reads each scan twice through the cache: once to choose masks, and once to fill matrices."""

    cache_dir: Path
    n_threads: int
    progress: Progress
    notices: Notices
    allocate: Callable[[tuple[int, int]], Array] = field(default=_in_memory)

    def assemble(self, cohort: Cohort, missing: str) -> tuple[Cohort, list[GroupData]]:
        """The cohort that is left once blank scans count as missing, and its data."""
        surveys = self._surveys(cohort)
        for _, source in cohort.sources():
            self._report_blank(source, surveys[source.name].blank)
        usable = cohort.without_scans({name: surveys[name].blank for name in surveys})
        usable = usable.applying(missing)
        require_linked(usable, [group.spec for group in cohort.groups])
        if missing == "drop" and usable.labels != cohort.labels:
            surveys = self._surveys(usable)
        return usable, [self._group(group, usable.labels, surveys) for group in usable.groups]

    def _scans(
        self, verb: str, group: GroupSources, source: Source
    ) -> Iterator[tuple[str, Prepared]]:
        preparer = Preparer(group.space, group.spec.smoothing_fwhm, self.cache_dir, self.n_threads)
        self.progress(f"{verb} {source.name}", 0, len(source.scans))
        for done, scan in enumerate(preparer.prepare_all(source), 1):
            yield scan
            self.progress(f"{verb} {source.name}", done, len(source.scans))

    def _surveys(self, cohort: Cohort) -> dict[str, Survey]:
        surveys = {}
        for group, source in cohort.sources():
            surveys[source.name] = Survey(group.space.size)
            for label, scan in self._scans("Reading", group, source):
                surveys[source.name].add(label, scan)
        return surveys

    def _group(
        self, group: GroupSources, labels: Sequence[str], surveys: dict[str, Survey]
    ) -> GroupData:
        own = [surveys.pop(source.name) for source in group.sources]
        chosen = choose_mask(group, own, self.notices)
        modalities = []
        for source, survey in zip(group.sources, own, strict=True):
            for same in survey.identical():
                self.notices.warn(
                    f"{source.name}: {listing(participant_ids(same))} have identical data. All "
                    "were kept, and may get a component of their own. Check for a copied file."
                )
            filler = HoleFiller.of(survey, chosen.mask, is_tissue=chosen.kind == "tissue")
            masked = MaskedSpace(group.space_of(source), chosen.mask, group.surfaces)
            modalities.append(self.modality(group, source, labels, masked, filler))
            self._report_constant(modalities[-1], labels)
        return GroupData(group, chosen, modalities)

    def modality(
        self,
        group: GroupSources,
        source: Source,
        labels: Sequence[str],
        masked: MaskedSpace,
        filler: HoleFiller,
    ) -> ModalityData:
        """One modality's matrix, within a mask and with a filler that are settled already."""
        values = self.allocate((len(labels), masked.size))
        row_of = {label: row for row, label in enumerate(labels)}
        n_filled, blank = {}, []
        for label, scan in self._scans("Assembling", group, source):
            if is_blank(scan, group.space.size):
                blank.append(label)
                continue
            values[row_of[label]], n_filled[label] = filler.fill(
                scan, masked, group.spec.smoothing_fwhm
            )
        for label in row_of.keys() - n_filled.keys():
            values[row_of[label]] = np.nan
        data = ModalityData(source, masked, values, filler, n_filled)
        self._report_blank(source, blank)
        self._report_holes(data)
        return data

    def _report_blank(self, source: Source, labels: Sequence[str]) -> None:
        if labels:
            self.notices.warn(
                f"{source.name}: took {counted(len(labels), 'scan')} as missing, for being all "
                f"zero or NaN ({listing(participant_ids(labels), 20)})."
            )

    def _report_holes(self, data: ModalityData) -> None:
        worst_first = sorted(data.n_filled.items(), key=lambda item: -item[1])
        if not (filled := [(label, count) for label, count in worst_first if count]):
            return
        places = data.masked.space.element[1]
        cases = listing((f"sub-{label} ({count:,})" for label, count in filled), 5)
        is_large = filled[0][1] > LARGE_HOLE * data.masked.size
        (self.notices.warn if is_large else self.notices.note)(
            f"{data.name}: filled holes in {counted(len(filled), 'scan')} with the others' mean. "
            f"Of {data.masked.size:,} {places}, most were lacking in {cases}."
        )

    def _report_constant(self, data: ModalityData, labels: Sequence[str]) -> None:
        rows = (data.values[row] for row, label in enumerate(labels) if label in data.n_filled)
        first = np.array(next(rows))
        constant = np.ones(data.masked.size, bool)
        for row in rows:
            constant &= row == first
        if constant.all():
            cause = "its maps do not differ between participants."
            raise BadDataError(data.source.key, cause, "Check its files, or remove it.")
        if constant.any():
            columns = np.flatnonzero(data.masked.mask)[constant]
            self.notices.note(
                f"{data.name}: ignored {data.masked.space.mention(columns)} for being constant "
                "over the participants."
            )

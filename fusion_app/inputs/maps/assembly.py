"""A cohort's scans as one (participants, voxels) matrix for each modality."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.disk import DiskMatrix
from fusion_app.errors import BadDataError, counted, listing
from fusion_app.inputs.labels import participant_ids
from fusion_app.inputs.maps.cohort import Cohort, GroupSources, require_linked
from fusion_app.inputs.maps.holes import HoleFiller
from fusion_app.inputs.maps.levels import report_levels
from fusion_app.inputs.maps.masking import ChosenMask, choose_mask
from fusion_app.inputs.maps.passes import Filling, Matrix, Reader, Surveying, Tally
from fusion_app.inputs.maps.preparing import Preparer
from fusion_app.inputs.maps.sources import Scan, Source
from fusion_app.inputs.maps.survey import Survey
from fusion_app.inputs.spaces import MaskedSpace
from fusion_app.inputs.spaces.masked import DegreesOfFreedom
from fusion_app.notices import Notices
from fusion_app.stats.progress import Progress
from fusion_app.stats.residuals import ScanNoise

LARGE_HOLE = 0.05
BLANK, HOLLOW = "for being all zero or NaN", "for lacking data in over half of the mask"


@dataclass(frozen=True)
class ModalityData:
    """`values` has a row for each participant, NaN where the scan is missing or has a hole.

    Above the memory's ceiling it is a `DiskMatrix`, so read and write it by indexing alone.
    """

    source: Source
    masked: MaskedSpace
    values: Array
    filler: HoleFiller
    n_filled: Mapping[str, int]
    constant: Mask

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def matrix(self) -> Matrix:
        return Matrix(self.masked, self.values)


@dataclass(frozen=True)
class GroupData:
    sources: GroupSources
    chosen: ChosenMask
    modalities: Sequence[ModalityData]

    def degrees_of_freedom(
        self, found: Iterator[DegreesOfFreedom] | None = None
    ) -> DegreesOfFreedom:
        """The spec's, or else the mean of the modalities' estimates, as in the paper.

        Those may have been `found` already.
        """
        if given := self.sources.spec.dof_per_voxel:
            return DegreesOfFreedom(given, "the spec")
        estimates = [
            next(found) if found else estimate_dof(each.matrix) for each in self.modalities
        ]
        mean = float(np.mean([estimate.per_voxel for estimate in estimates]))
        return DegreesOfFreedom(mean, estimates[0].method)


def estimate_dof(matrix: Matrix) -> DegreesOfFreedom:
    return matrix.masked.estimate_dof(matrix.values, ScanNoise.of(matrix.values), matrix.n_threads)


class Storage:
    """Where surveys and matrices are kept. This one keeps them all in memory."""

    def keep(self, survey: Survey) -> None:
        """Called with each finished survey."""

    def expect(self, cohort: Cohort, widths: Sequence[int]) -> None:
        """Called with the size of each group's mask, before any matrix is allocated."""

    def allocate(self, shape: tuple[int, int]) -> Array:
        return np.empty(shape, np.float32)

    def reader(self, progress: Progress, n_threads: int) -> Reader:
        """What fills and measures the matrices."""
        return Reader(progress, n_threads)


class _Settled(NamedTuple):
    """A group's mask, and for each modality its filler and the labels with identical data."""

    chosen: ChosenMask
    fillers: Sequence[HoleFiller]
    identical: Sequence[list[list[str]]]
    notes: Sequence[str]


class _Unlogged(Notices):
    """A mask may be chosen again, and only the last one's notes hold."""

    def note(self, text: str) -> None:
        self.notes.append(text)


@dataclass(frozen=True)
class Assembler:
    """Reads each scan twice through the cache: once to choose masks, and once to fill matrices."""

    cache_dir: Path
    n_threads: int
    progress: Progress
    notices: Notices
    storage: Storage = field(default_factory=Storage)

    @property
    def _reader(self) -> Reader:
        return self.storage.reader(self.progress, self.n_threads)

    def assemble(self, cohort: Cohort, missing: str) -> tuple[Cohort, list[GroupData]]:
        """The cohort that is left once blank and hollow scans count as missing, and its data."""
        cohort, settled = self._settle(cohort, missing)
        for group, own in zip(cohort.groups, settled, strict=True):
            self._report_settled(group, own)
        self.storage.expect(cohort, [int(own.chosen.mask.sum()) for own in settled])
        fillings = [
            self._filling(group, source, cohort.labels, _masked(group, source, own), filler)
            for group, own in zip(cohort.groups, settled, strict=True)
            for source, filler in zip(group.sources, own.fillers, strict=True)
        ]
        tallies = list(self._reader.run("Assembling", fillings))
        hollow = self._hollow(fillings, tallies)
        if any(hollow.values()):  # Their extent was ordinary, so they have shaped masks and means.
            del fillings
            return self.assemble(cohort.without_scans(hollow), missing)
        filled = zip(fillings, tallies, strict=True)
        groups = [
            GroupData(group, own.chosen, [self._data(s, *next(filled)) for s in group.sources])
            for group, own in zip(cohort.groups, settled, strict=True)
        ]
        for modality in (modality for group in groups for modality in group.modalities):
            self._report_constant(modality)
        return cohort, groups

    def modality(
        self,
        group: GroupSources,
        source: Source,
        labels: Sequence[str],
        masked: MaskedSpace,
        filler: HoleFiller,
    ) -> ModalityData:
        """One modality's matrix, within a mask and with a filler that are settled already."""
        filling = self._filling(group, source, labels, masked, filler)
        return self._data(source, filling, *self._reader.run("Assembling", [filling]))

    def _preparer(self, group: GroupSources) -> Preparer:
        return Preparer(group.space, group.spec.smoothing_fwhm, self.cache_dir, self.n_threads)

    def _settle(self, cohort: Cohort, missing: str) -> tuple[Cohort, list[_Settled]]:
        """Masks from the usable scans alone. Only doubtful ones are read more than once for it."""
        surveys: dict[str, Survey] = {}
        self._survey(cohort, surveys)
        unusable = {name: survey.blank for name, survey in surveys.items()}
        for name, labels in unusable.items():
            self._report_missing(name, labels, BLANK)
        specs = [group.spec for group in cohort.groups]
        while True:
            cohort = cohort.without_scans(unusable).applying(missing)
            require_linked(cohort, specs)
            self._survey(cohort, surveys)
            doubtful = {s.name: _among(s, surveys[s.name].doubtful) for _, s in cohort.sources()}
            settled = self._masks(cohort, surveys, doubtful)
            trials = [
                Filling(s.name, self._preparer(group), scans, _masked(group, s, own), filler)
                for group, own in zip(cohort.groups, settled, strict=True)
                for s, filler in zip(group.sources, own.fillers, strict=True)
                if (scans := doubtful[s.name]) and filler.coverage.any()
            ]
            unusable = self._hollow(trials, list(self._reader.run("Checking", trials)))
            if not any(unusable.values()):
                return cohort, settled

    def _survey(self, cohort: Cohort, surveys: dict[str, Survey]) -> None:
        """Those that are lacking, or that hold someone who has been dropped since."""
        passes = [
            Surveying(source.name, self._preparer(group), source.scans)
            for group, source in cohort.sources()
            if source.name not in surveys or surveys[source.name].labels - source.scans.keys()
        ]
        for one, survey in zip(passes, self._reader.run("Reading", passes), strict=True):
            surveys[one.name] = survey
            self.storage.keep(survey)

    def _masks(
        self,
        cohort: Cohort,
        surveys: Mapping[str, Survey],
        doubtful: Mapping[str, Mapping[str, Scan]],
    ) -> list[_Settled]:
        passes = [
            Surveying(source.name, self._preparer(group), doubtful[source.name], is_wary=False)
            for group, source in cohort.sources()
            if doubtful[source.name]
        ]
        extras = self._reader.run("Checking", passes)

        def whole(name: str) -> Survey:
            if not doubtful[name]:
                return surveys[name]
            (survey := next(extras)).absorb(surveys[name])
            return survey

        return [_settled(g, [whole(source.name) for source in g.sources]) for g in cohort.groups]

    def _hollow(
        self, fillings: Sequence[Filling], tallies: Sequence[Tally]
    ) -> dict[str, list[str]]:
        pairs = list(zip(fillings, tallies, strict=True))
        for filling, tally in pairs:
            self._report_missing(filling.name, tally.blank, BLANK)
            self._report_missing(filling.name, tally.hollow, HOLLOW)
        return {filling.name: tally.blank + tally.hollow for filling, tally in pairs}

    def _filling(
        self,
        group: GroupSources,
        source: Source,
        labels: Sequence[str],
        masked: MaskedSpace,
        filler: HoleFiller,
    ) -> Filling:
        matrix = self.storage.allocate((len(labels), masked.size))
        target = (group.spec.scale, matrix, {label: row for row, label in enumerate(labels)})
        return Filling(source.name, self._preparer(group), source.scans, masked, filler, *target)

    def _data(self, source: Source, filling: Filling, tally: Tally) -> ModalityData:
        values, masked, constant = filling.matrix, filling.masked, ~(tally.high > tally.low)
        assert values is not None
        if isinstance(values, DiskMatrix) and not np.isinf([tally.low, tally.high]).any():
            values.n_missing = np.array([tally.n_missing.get(x, masked.size) for x in filling.rows])
        data = ModalityData(source, masked, values, filling.filler, tally.n_filled, constant)
        report_levels(source.name, tally.levels, self.notices)
        self._hollow([filling], [tally])
        self._report_holes(data)
        return data

    def _report_settled(self, group: GroupSources, settled: _Settled) -> None:
        for note in settled.notes:
            self.notices.note(note)
        for source, identical in zip(group.sources, settled.identical, strict=True):
            for same in identical:
                self.notices.warn(
                    f"{source.name}: {listing(participant_ids(same))} have identical data. All "
                    "were kept, and may get a component of their own. Check for a copied file."
                )

    def _report_missing(self, name: str, labels: Sequence[str], reason: str) -> None:
        if labels:
            self.notices.warn(
                f"{name}: took {counted(len(labels), 'scan')} as missing, {reason} "
                f"({listing(participant_ids(labels), 20)})."
            )

    def _report_holes(self, data: ModalityData) -> None:
        worst_first = sorted(data.n_filled.items(), key=lambda item: -item[1])
        if not (filled := [(label, count) for label, count in worst_first if count]):
            return
        places = data.masked.space.element[1]
        cases = listing((f"sub-{label} ({count:,})" for label, count in filled), 5)
        is_large = filled[0][1] > LARGE_HOLE * data.masked.size
        (self.notices.warn if is_large else self.notices.note)(
            f"{data.name}: left holes in {counted(len(filled), 'scan')} out of the fit. "
            f"Of {data.masked.size:,} {places}, most were lacking in {cases}."
        )

    def _report_constant(self, data: ModalityData) -> None:
        constant = data.constant
        if constant.all():
            cause = "its maps do not differ between participants."
            raise BadDataError(data.source.key, cause, "Check its files, or remove it.")
        if constant.any():
            columns = np.flatnonzero(data.masked.mask)[constant]
            self.notices.note(
                f"{data.name}: ignored {data.masked.space.mention(columns)} for being constant "
                "over the participants."
            )


def _among(source: Source, labels: Collection[str]) -> dict[str, Scan]:
    return {label: source.scans[label] for label in labels if label in source.scans}


def _masked(group: GroupSources, source: Source, settled: _Settled) -> MaskedSpace:
    return MaskedSpace(group.space_of(source), settled.chosen.mask, group.surfaces)


def _settled(group: GroupSources, surveys: Sequence[Survey]) -> _Settled:
    chosen, fillers = choose_mask(group, surveys, said := _Unlogged()), []
    for survey in surveys:
        fillers.append(HoleFiller.of(survey, chosen.mask, is_tissue=chosen.kind == "tissue"))
        survey.release()
    return _Settled(chosen, fillers, [survey.identical() for survey in surveys], said.notes)

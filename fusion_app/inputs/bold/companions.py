"""The files that go with a run: its mask, confounds, events and sidecars."""

from dataclasses import dataclass, replace
from os.path import lexists
from pathlib import Path
from typing import Any

from fusion_app.files import read_json
from fusion_app.inputs.bold.patterns import Companions, keyed
from fusion_app.inputs.dataset import Dataset, inherited
from fusion_app.inputs.entities import BidsFile, parse_entities
from fusion_app.spec.bold import Bold

NOT_IN_MASK_NAME = ("desc", "label", "echo", "part", "file")
NOT_IN_CONFOUNDS_NAME = (*NOT_IN_MASK_NAME, "space", "cohort", "res", "den", "hemi")
MASK_NAMES = ("*_desc-brain_mask.nii*", "*_label-brain_mask.nii*")
CONFOUNDS_NAMES = ("*_desc-confounds_timeseries.tsv", "*_desc-confounds_regressors.tsv")


@dataclass(frozen=True)
class RunFiles:
    """A run's file, the others that it needs, and what its sidecars say."""

    bold: BidsFile
    mask: Path | None
    confounds: Path | None
    events: Path | None
    sidecar: dict[str, Any]


class CompanionFinder:
    """Looks for each run's files where the spec says, and else where fMRIPrep and BIDS put them."""

    def __init__(self, dataset: Dataset, settings: Bold) -> None:
        self._root = dataset.root
        self._pattern = settings.pattern or settings.table
        self._mask = dataset.resolve(settings.mask, "bold.mask") if settings.mask else None
        self._events, self._confounds = (
            Companions(dataset, pattern, f"bold.{key}") if pattern else None
            for key, pattern in (
                ("events", settings.events),
                ("confounds_table", settings.confounds_table),
            )
        )
        self._wants_mask = not settings.table

    def files_of(self, run: BidsFile) -> RunFiles:
        sidecar: dict[str, Any] = {}
        for path in self._sidecars(run):
            sidecar |= read_json(path)
        return RunFiles(run, *self._companions(run), sidecar)

    def paths_of(self, run: BidsFile) -> list[Path]:
        """The run's file and all that go with it. None is opened."""
        return [run.path, *filter(None, self._companions(run)), *self._sidecars(run)]

    def _companions(self, run: BidsFile) -> tuple[Path | None, Path | None, Path | None]:
        is_volume = self._wants_mask and not {".gii", ".dtseries"} & set(run.path.suffixes)
        mask = self._mask or (_beside(run, MASK_NAMES, NOT_IN_MASK_NAME) if is_volume else None)
        if self._confounds:
            confounds = self._confounds.of(run, self._pattern)
        else:
            confounds = _beside(run, CONFOUNDS_NAMES, NOT_IN_CONFOUNDS_NAME)
        places = [*self._in_raw_data(run), run]
        if self._events:
            events = self._events.of(run, self._pattern)
        else:
            tables = [path for place in places for path in inherited(place, "events", ".tsv")]
            # A table that names more of the run beats a general one in a nearer folder.
            events = max(reversed(tables), key=lambda path: path.name.count("-"), default=None)
        return mask, confounds, events

    def _sidecars(self, run: BidsFile) -> list[Path]:
        """The most specific last."""
        suffix, places = run.entities.get("suffix", ""), [*self._in_raw_data(run), run]
        paths = [path for place in places for path in inherited(place, suffix, ".json")]
        namesake = run.path.with_name(Path(run.path.name.removesuffix(".gz")).stem + ".json")
        return [*paths, *filter(lexists, [namesake])]

    def _in_raw_data(self, run: BidsFile) -> list[BidsFile]:
        """The run as if it lay in the raw data set, whose events and sidecars it inherits."""
        roots = [folder.parent for folder in run.root.parents if folder.name == "derivatives"]
        session = f"ses-{run.entities['session']}" if "session" in run.entities else ""
        inside = Path(f"sub-{run.subject}", session, "func", run.path.name)
        return [
            replace(run, path=root / inside, root=root)
            for root in dict.fromkeys([*roots[:1], self._root])
            if root / inside != run.path and run.path.name.startswith("sub-")
        ]


def _beside(run: BidsFile, names: tuple[str, ...], ignoring: tuple[str, ...]) -> Path | None:
    wanted = keyed(run, ignoring)
    for name in names:
        for path in sorted(run.path.parent.glob(name)):
            other = BidsFile(path, run.root, parse_entities(Path(path.name)))
            if keyed(other, ignoring) == wanted and not path.name.startswith("."):
                return path
    return None

"""One invocation of the app: where it reads and writes, what it may use, and what it says."""

import shutil
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, overload

from threadpoolctl import threadpool_limits

from fusion_app.compute.resources import Resources
from fusion_app.compute.threads import map_in_order
from fusion_app.errors import BadDataError, UsageError, suggestion
from fusion_app.files import make_writable_folder
from fusion_app.inputs.dataset import Dataset
from fusion_app.notices import Notices
from fusion_app.outputs.batch import Batch, publishing
from fusion_app.outputs.provenance import check_output_dir, describe_output_dir
from fusion_app.registry import MODELS
from fusion_app.spec.common import Spec
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.progress import Progress, no_progress

if TYPE_CHECKING:
    from fusion_app.anatomy import Atlas
    from fusion_app.models.avica import AVICA
    from fusion_app.models.group_ica import GroupICA
    from fusion_app.models.linked_ica import LinkedICA
    from fusion_app.models.mglm import MixtureOfGLMs
    from fusion_app.models.pica import ProbabilisticICA
    from fusion_app.spec.avica import AvicaSpec
    from fusion_app.spec.group_ica import GroupIcaSpec
    from fusion_app.spec.linked_ica import LinkedIcaSpec
    from fusion_app.spec.mglm import MglmSpec
    from fusion_app.spec.pica import PicaSpec
    from fusion_app.stats.estimator import Estimator

Item = TypeVar("Item")
Result = TypeVar("Result")

DEFAULT_WORK_FOLDER = ".work"
ABANDONED_SECONDS = 60
"""A draft in the cache that has not changed for this long was left by a killed job."""


@dataclass
class Run:
    """What every workflow is given. `seed` is None where the user gave none."""

    dataset: Dataset
    output_dir: Path
    resources: Resources = field(default_factory=Resources)
    seed: int | None = None
    progress: Progress = no_progress
    notices: Notices = field(default_factory=Notices)
    level: str = "group"
    atlas: "Atlas | None" = None
    scope: ExitStack = field(default_factory=ExitStack)
    """What lasts until the end of a `resumable` block."""

    @property
    def work_dir(self) -> Path:
        return self.resources.work_dir or self.output_dir / DEFAULT_WORK_FOLDER

    @property
    def cache_dir(self) -> Path:
        return self.work_dir / "cache"

    def open_folders(self) -> None:
        """Call once the inputs are found and checked, before any long work."""
        check_output_dir(self.output_dir, self.dataset.root)
        make_writable_folder(self.output_dir)
        make_writable_folder(self.work_dir)

    @contextmanager
    def publishing(self, key: str) -> Iterator[Batch]:
        """A batch of outputs. `key` names the job, so that a rerun replaces exactly its files."""
        with publishing(self.output_dir, key) as batch:
            yield batch
            describe_output_dir(self.output_dir, self.dataset)

    @contextmanager
    def resumable(self, key: str) -> Iterator["Run"]:
        """The same run, whose long fits keep checkpoints until the block has succeeded."""
        folder = self.work_dir / "checkpoints" / key
        with ExitStack() as scope:
            resources = replace(self.resources, checkpoint_dir=folder)
            yield replace(self, resources=resources, scope=scope)
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            folder.parent.rmdir()
        for draft in self.cache_dir.glob("*/.*.npz"):
            with suppress(OSError):
                if draft.stat().st_mtime < time.time() - ABANDONED_SECONDS:
                    draft.unlink()

    def each(
        self, stage: str, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        """`map` on the run's threads, in order, with progress."""
        self.progress(stage, 0, len(items))
        for done, result in enumerate(map_in_order(function, items, self.resources.n_threads), 1):
            self.progress(stage, done, len(items))
            yield result

    def within(self, part: str) -> "Run":
        """The same run, with its stages shown as those of `part`."""
        return replace(
            self, progress=lambda stage, done, total: self.progress(f"{part}: {stage}", done, total)
        )

    @overload
    def estimator(self, spec: "LinkedIcaSpec", **defaults: object) -> "LinkedICA": ...
    @overload
    def estimator(self, spec: "PicaSpec", **defaults: object) -> "ProbabilisticICA": ...
    @overload
    def estimator(self, spec: "GroupIcaSpec", **defaults: object) -> "GroupICA": ...
    @overload
    def estimator(self, spec: "AvicaSpec", **defaults: object) -> "AVICA": ...
    @overload
    def estimator(self, spec: "MglmSpec", **defaults: object) -> "MixtureOfGLMs": ...
    def estimator(self, spec: Spec, **defaults: object) -> "Estimator":
        """The spec's estimator with its options checked. --seed overrides `random_state`."""
        model = MODELS[spec.model]
        estimator: Estimator = model.load("models", model.estimator)(**defaults)
        known = estimator.get_params()
        for name in spec.options.keys() - known:
            raise UsageError(f"options.{name}", "unknown key.", suggestion(name, known))
        seed = {} if self.seed is None else {"random_state": self.seed}
        with self.fitting("the options"):
            estimator.set_params(**(spec.options | seed)).check_options()
        return estimator

    @contextmanager
    def fitting(
        self, subject: object, notices: Notices | None = None, reword: Callable[[str], str] = str
    ) -> Iterator[None]:
        """Hold an estimator to --nprocs. Its refusals become errors, and its warnings notices."""
        with (
            threadpool_limits(self.resources.n_threads),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UserWarning)
            try:
                yield
            except InvalidOptionError as error:
                raise UsageError("options", str(error)) from error
            except InvalidDataError as error:
                raise BadDataError(subject, reword(str(error))) from error
        for warning in caught:
            if issubclass(warning.category, UserWarning | RuntimeWarning):
                (notices or self.notices).warn(reword(str(warning.message)))

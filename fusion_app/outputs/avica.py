"""An AVICA analysis, and its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import kurtosis

from fusion_app.compute.arrays import Array, Mask
from fusion_app.inputs.bold import BoldGroup, Selection
from fusion_app.inputs.labels import participant_ids
from fusion_app.outputs.batch import Batch
from fusion_app.outputs.model_file import nested
from fusion_app.outputs.names import output_name
from fusion_app.spec.avica import AvicaSpec
from fusion_app.stats.components import component_names
from fusion_app.stats.outliers import outlying_scans

NOISY_FROM = 2.0
DESCRIPTIONS = {
    "component": "The component. They are numbered by the variance that they explain.",
    "variance_explained": "The fraction of a participant's standardised variance, on average.",
    "trial_type": "The trial type whose expected response the component follows most closely.",
    "task_r": "Their correlation, averaged over the runs. It is no test.",
    "runs": "The number of runs that were joined into the participant's view.",
    "relative_noise": "The participant's noise over the median participant's: the median of that "
    "ratio over the components.",
    "weight": "The participant's share in the sources, averaged over them. The column sums to 1.",
    "noisy": f"Whether relative_noise is above {NOISY_FROM:g}, and an outlier among the others'.",
    "left_out_r2": "The R² with which the other participants predict this one's data, in the last "
    "fifth of the samples, after a fit to the rest.",
}


class Maps(NamedTuple):
    """(components, place.masked.size) maps by their statistic, and the runs that they are of."""

    place: BoldGroup
    by_stat: Mapping[str, Array]


class TaskMatch(NamedTuple):
    trial_type: str
    r: float


class LeftOut(NamedTuple):
    """Each view's R², averaged over the best predicted `fraction` of its features."""

    r2: Array
    fraction: float


@dataclass(frozen=True)
class Analysis:
    """A fitted `AVICA`, and what was made of it.

    Attributes
    ----------
    views : list of BoldGroup
        Each participant's runs, in the order of the fit.
    maps : Maps or None
        The group's if `has_group_maps`, or else one run's. None without components.
    tasks : list of TaskMatch
        One for each component, or none without events.
    """

    spec: AvicaSpec
    selection: Selection
    views: Sequence[BoldGroup]
    model: Any
    maps: Maps | None
    has_group_maps: bool
    tasks: Sequence[TaskMatch]
    left_out: LeftOut | None

    @property
    def kind(self) -> str:
        return "temporal" if self.spec.is_temporal else "spatial"

    @property
    def names(self) -> list[str]:
        return component_names(self.model.n_components_)

    @cached_property
    def participants(self) -> list[str]:
        return participant_ids(self.selection.subjects)

    @property
    def has_noise(self) -> bool:
        """Whether noise levels were fitted. Fixed ones say nothing about the data."""
        return bool(self.model.noise == "adaptive")

    @cached_property
    def maybe_mixed(self) -> list[str]:
        """The light-tailed components, if there are several: the prior favours their mixtures."""
        sources = zip(self.names, self.model.sources_.T, strict=True)
        light = [name for name, source in sources if kurtosis(source) < 0]
        return light if len(light) > 1 else []

    @cached_property
    def typical_noise(self) -> Array:
        return np.asarray(np.median(self.model.noise_std_, axis=0))

    @cached_property
    def noise_ratios(self) -> Array:
        """Each (participant, component) noise level over the component's median."""
        return np.asarray(self.model.noise_std_ / self.typical_noise)

    @cached_property
    def relative_noise(self) -> Array:
        return np.asarray(np.median(self.noise_ratios, axis=1))

    @cached_property
    def noisy(self) -> Mask:
        return much_noisier(self.relative_noise)


def much_noisier(relative_noise: Array) -> Mask:
    return np.asarray(outlying_scans(relative_noise) & (relative_noise > NOISY_FROM))


def write_tables(batch: Batch, analysis: Analysis) -> None:
    model, name = analysis.model, analysis.spec.name
    components = {"component": analysis.names, "variance_explained": model.variance_explained_}
    if analysis.tasks:
        components["trial_type"], components["task_r"] = zip(*analysis.tasks, strict=True)
    batch.table(output_name("components", name=name), components, DESCRIPTIONS)
    if not analysis.names:
        return

    who = {"participant_id": analysis.participants}
    views: dict[str, Any] = who | {"runs": [len(view) for view in analysis.views]}
    if analysis.has_noise:
        text = "The SD of the participant's noise in {}, whose own SD is about 1."
        _write_by_component(batch, analysis, "noise", model.noise_std_, text, who)
        views["relative_noise"], views["noisy"] = analysis.relative_noise, analysis.noisy
        views["weight"] = model.weights_.mean(axis=1)
    if analysis.left_out:
        views["left_out_r2"] = analysis.left_out.r2
    batch.table(output_name("views", name=name), views, DESCRIPTIONS)

    if analysis.spec.is_temporal:
        text = "The shared time course of {}: a row for each volume kept, with the runs joined."
        _write_by_component(batch, analysis, "mixing", model.sources_, text, {})
        text = "The posterior standard deviation of the shared time course of {}."
        _write_by_component(batch, analysis, "mixing_std", model.source_variance_**0.5, text, {})


def _write_by_component(
    batch: Batch, analysis: Analysis, kind: str, values: Array, text: str, first: dict[str, Any]
) -> None:
    columns = first | dict(zip(analysis.names, values.T, strict=True))
    descriptions = {name: text.format(name) for name in analysis.names}
    batch.table(output_name(kind, name=analysis.spec.name), columns, descriptions)


def view_arrays(analysis: Analysis) -> dict[str, Array]:
    """For the model file: whose each view is, and where a temporal view's features lie."""
    arrays = {"participants": np.array(analysis.participants)}
    if analysis.spec.is_temporal:
        for position, view in enumerate(analysis.views):
            place = nested("space", view.masked.space.to_arrays()) | {"mask": view.masked.mask}
            arrays |= nested(f"views/{position}", place)
    return arrays

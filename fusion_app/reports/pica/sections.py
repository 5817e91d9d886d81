"""A decomposition's part of a page: its figures, and a card for each component."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from fusion_app.anatomy import Anatomy
from fusion_app.compute.arrays import Array
from fusion_app.compute.records import WithExtras
from fusion_app.inputs.bold import BoldRun
from fusion_app.inputs.spaces import MaskedSpace, VolumeSpace
from fusion_app.outputs.pica import Decomposition
from fusion_app.reports.bold import (
    alike_task,
    closest_first,
    spectrum_plot,
    task_on_clock,
    time_course_plot,
)
from fusion_app.reports.heat import Heat, task_heat
from fusion_app.reports.maps import Layer, MapView, z_view
from fusion_app.reports.pica.charts import criteria_chart, eigenspectrum_chart, histogram_plot
from fusion_app.reports.plots import Plot
from fusion_app.stats.artefacts import NOISE, Features
from fusion_app.stats.progress import Progress, no_progress

if TYPE_CHECKING:
    from fusion_app.models.pica.base import BasePICA


class RunCourses(NamedTuple):
    """A run's (time, components) courses, and its (time, trial types) task regressors."""

    label: str
    t_r: float | None
    time_courses: Array
    task: pd.DataFrame

    @classmethod
    def of(cls, bold: BoldRun, time_courses: Array, task: pd.DataFrame) -> "RunCourses":
        """With NaN where volumes are censored, so that the rows are evenly spaced in time."""
        return cls(bold.label, bold.t_r, bold.on_clock(time_courses), task_on_clock(bold, task))

    def kept(self) -> tuple[Array, pd.DataFrame]:
        """The courses and the regressors without those rows."""
        rows = ~np.isnan(self.time_courses).any(axis=1)
        return self.time_courses[rows], self.task[rows]


class Card(NamedTuple):
    """One component. `correlations` is by trial type, the largest |r| first."""

    name: str
    variance: float
    n_active: int
    peak: float
    peak_position: list[float]
    correlations: dict[str, float]
    flags: list[str]
    picture: MapView
    course: Plot
    spectrum: Plot
    histogram: Plot


class _Section(NamedTuple):
    label: str
    element: tuple[str, str]
    record: dict[str, object]
    options: dict[str, object]
    converged: bool
    n_iter: int
    shown_run: str
    eigenspectrum: Markup
    criteria: Markup
    cards: list[Card]


class Section(WithExtras, _Section):
    """`record` is `Decomposition.record`, and `shown_run` is the run whose courses are drawn."""

    is_low_passed: bool = False
    features: Features | None = None
    heat: Heat | None = None


def section_for(
    result: "Decomposition[BasePICA]",
    runs: Sequence[RunCourses],
    label: str,
    progress: Progress = no_progress,
) -> Section:
    model, cards = result.model, []
    layer = Layer(Anatomy(result.masked, result.template, result.atlas), result.mean)
    for index in range(model.n_components_):
        cards.append(_card(result, index, runs, layer))
        progress("Drawing components", index + 1, model.n_components_)
    return Section(
        label,
        result.masked.space.element,
        result.record(),
        model.get_params(),
        model.converged_,
        model.n_iter_,
        runs[0].label if runs else "",
        eigenspectrum_chart(model),
        criteria_chart(model),
        cards,
    ).having(
        is_low_passed=bool(np.any(model.low_passed_)),
        features=result.features,
        heat=task_heat(result.names, result.correlations),
    )


def _card(
    result: "Decomposition[BasePICA]", index: int, runs: Sequence[RunCourses], layer: Layer
) -> Card:
    model, name = result.model, result.names[index]
    z_map, thresholded = model.z_maps_[index], model.thresholded_maps_[index]
    passed = thresholded[thresholded != 0]
    correlations = closest_first(result.correlations, index)
    flags = {"null test": model.null_tested_[index], "nothing passes": not passed.size}
    flags["suggested: noise"] = result.features and result.features.labels()[index] == NOISE
    return Card(
        name,
        float(model.variance_explained_[index]),
        passed.size,
        float(z_map.max()),
        _position(result.masked, int(z_map.argmax())),
        correlations,
        [flag for flag, applies in flags.items() if applies],
        z_view(layer, z_map, thresholded != 0, name),
        _course_plot(runs[0], index, correlations, f"Time course of {name}"),
        _spectrum_plot(runs, index, f"Power spectrum of {name}"),
        histogram_plot(
            z_map[model.varying_voxels_], passed, model.mixtures_[index], f"Histogram of {name}"
        ),
    )


def _position(masked: MaskedSpace, voxel: int) -> list[float]:
    if not isinstance(masked.space, VolumeSpace):
        return []
    return list(masked.space.coordinates(np.flatnonzero(masked.mask)[[voxel]])[0])


def _course_plot(
    run: RunCourses, index: int, correlations: dict[str, float], description: str
) -> Plot:
    task = alike_task(correlations, run.task)
    return time_course_plot({"": run.time_courses[:, index]}, run.t_r, description, task)


def _spectrum_plot(runs: Sequence[RunCourses], index: int, description: str) -> Plot:
    """The mean spectrum of the runs that have the first one's repetition time."""
    courses = [run.time_courses[:, index] for run in runs if run.t_r == runs[0].t_r]
    longest = max(map(len, courses))
    padded = np.array([np.pad(course, (0, longest - len(course))) for course in courses])
    return spectrum_plot({"": padded}, runs[0].t_r, description)

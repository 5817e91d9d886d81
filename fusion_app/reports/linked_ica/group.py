"""The report of a fusion."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fusion_app.anatomy import Spot
from fusion_app.compute.disk import fetched
from fusion_app.inputs.dataset import Dataset
from fusion_app.notices import Notices
from fusion_app.outputs.batch import json_text
from fusion_app.outputs.linked_ica.result import Z_THRESHOLD, Fusion
from fusion_app.reports.charts import series_colours
from fusion_app.reports.linked_ica import charts
from fusion_app.reports.linked_ica.findings import (
    LEVEL,
    SYMBOLS,
    Association,
    association_heat,
    by_component,
    strength,
)
from fusion_app.reports.linked_ica.methods import methods_paragraph
from fusion_app.reports.linked_ica.prediction import predicted
from fusion_app.reports.maps import Layer, MapView
from fusion_app.reports.page import render
from fusion_app.reports.painters import ColourScale
from fusion_app.reports.plots import Plot
from fusion_app.stats.components import RELIABLE_FROM

MIN_SHARE_SHOWN = 0.005
UNSTABLE_BELOW = 0.3
N_VARIABLES_PLOTTED, MAX_VARIABLES_PLOTTED = 2, 6


class Panel(NamedTuple):
    modality: str
    share: float
    figure: MapView
    peaks: Sequence[Spot]


@dataclass(frozen=True)
class Card:
    """One component. `tests` are its rows of the associations table, the strongest first."""

    name: str
    variance: float
    shares: Sequence[float]
    stability: float
    flags: Sequence[str]
    panels: Sequence[Panel]
    not_shown: Sequence[tuple[str, float]]
    course: Plot
    tests: Sequence[Association]
    variable_charts: Sequence[Plot]
    structure: str | None = None
    consensus: float = float("nan")
    is_unreliable: bool = False

    @property
    def leading(self) -> Panel | None:
        return max(self.panels, key=lambda panel: panel.share, default=None)

    @property
    def found(self) -> list[Association]:
        return [test for test in self.tests if test.p_fwe <= LEVEL]


def fusion_report(
    fusion: Fusion,
    dataset: Dataset,
    notices: Notices,
    each: Callable[[str, Callable[[int], Card], Sequence[int]], Iterator[Card]],
) -> str:
    """`each` is a `map` that shows its progress under a name."""
    inputs, model = fusion.inputs, fusion.model
    layers, tests = _layers(fusion), by_component(fusion.associations)

    def card(index: int) -> Card:
        return _card(fusion, layers, tests.get(fusion.names[index], []), index)

    cards = list(each("Drawing", card, range(len(fusion.names))))
    found = [(card, test) for card in cards for test in card.found]
    colours = series_colours(len(inputs.modalities))
    labels = inputs.cohort.labels
    return render(
        "linked_ica.html",
        title=f"Linked ICA: {inputs.spec.name}",
        notices=notices,
        inputs=inputs,
        model=model,
        cards=cards,
        found=sorted(found, key=lambda pair: strength(pair[1])),
        heat=association_heat(cards),
        symbols=SYMBOLS,
        omnibus=[] if fusion.omnibus is None else list(fusion.omnibus.itertuples()),
        predictions=list(predicted(fusion, layers)),
        n_led=np.bincount(model.contributions_.argmax(axis=1), minlength=len(colours)),
        colours=colours,
        prior_colour=charts.PRIOR_COLOUR,
        contributions=fusion.names and charts.contributions_chart(model.contributions_, colours),
        free_energy=charts.free_energy_chart(model.free_energy_, model.n_components_trace_),
        lacking={label: names for label in labels if (names := inputs.cohort.lacking(label))},
        shown=dataset.shown,
        threshold=Z_THRESHOLD,
        reliable_from=RELIABLE_FROM,
        methods=methods_paragraph(fusion),
        spec_text=json_text(inputs.spec.as_json() | {"options": model.get_params()}),
    )


def _layers(fusion: Fusion) -> list[Layer]:
    pairs = [(group, modality) for group in fusion.inputs.groups for modality in group.modalities]
    return [
        Layer(anatomy, modality.filler.mean, group.chosen.kind == "skeleton", modality.name)
        for (group, modality), anatomy in zip(pairs, fusion.anatomies, strict=True)
    ]


def _card(
    fusion: Fusion, layers: Sequence[Layer], tests: Sequence[Association], index: int
) -> Card:
    inputs, model, name = fusion.inputs, fusion.model, fusion.names[index]
    shares, course = model.contributions_[index].tolist(), model.subject_courses_[:, index]
    panels, not_shown = [], []
    for column, (layer, share) in enumerate(zip(layers, shares, strict=True)):
        if share < MIN_SHARE_SHOWN:
            not_shown.append((layer.name, share))
            continue
        z_map, peaks = model.z_maps_[column][index], fusion.spots[column][index]
        scale = ColourScale.fitting(fetched(z_map), "Z", Z_THRESHOLD)
        view = layer.view(z_map, scale, f"The map of {name} in {layer.name}", peaks=peaks)
        panels.append(Panel(layer.name, share, view, peaks))
    n_found = sum(test.p_fwe <= LEVEL for test in tests)
    plotted = tests[: min(max(n_found, N_VARIABLES_PLOTTED), MAX_VARIABLES_PLOTTED)]
    own = charts.course_plot(
        course, model.subject_courses_std_[:, index], inputs.cohort.labels, name
    )
    flags = [f"dominated by sub-{label}"] if (label := fusion.dominated_by[index]) else []
    is_unreliable = fusion.reliable[name] is False
    flags += ["unreliable"] if is_unreliable else []
    flags += ["unstable"] if fusion.stability[index] < UNSTABLE_BELOW else []
    flags += [f"guided by {guide}"] if (guide := fusion.guided_by[index]) else []
    kinds = [
        f"{own[index]} in {group}" if len(fusion.structures) > 1 else f"{own[index]}"
        for group, own in fusion.structures.items()
        if own[index]
    ]
    charted = [
        charts.variable_plot(course, inputs.variables[test.variable], name, own.names)
        for test in plotted
    ]
    if (design := inputs.spec.associations) and (design.confounds or design.blocks):
        # The plot itself must say so, since a figure for a paper takes it without the page's notes.
        charted = [replace(plot, y_title="Unadjusted course") for plot in charted]
    return Card(
        name,
        model.variance_explained_[index],
        shares,
        fusion.stability[index],
        flags,
        panels,
        not_shown,
        own,
        tests,
        charted,
        ", ".join(kinds) if fusion.structures else None,
        model.consensus_[index],
        is_unreliable,
    )

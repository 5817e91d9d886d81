"""One job's part of a participant's page."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from fusion_app.anatomy import Anatomy
from fusion_app.inputs.bold.design import TaskDesign
from fusion_app.outputs.mglm import ContrastFit
from fusion_app.reports.maps import Layer, MapView
from fusion_app.reports.mglm.figures import design_chart, ellipses, series_plot
from fusion_app.reports.painters import ColourScale, VolumePainter
from fusion_app.reports.plots import Plot

MAX_CARDS = 8


class ClusterCard(NamedTuple):
    place: Markup
    series: Plot


class ContrastView(NamedTuple):
    """`cards` are those of the strongest clusters."""

    fit: ContrastFit
    probability: MapView
    voxelwise: MapView
    cards: list[ClusterCard]


class JobView(NamedTuple):
    label: str
    design: Markup
    is_modulated: bool
    contrasts: list[ContrastView]
    warnings: list[str]

    @property
    def fits(self) -> list[ContrastFit]:
        return [view.fit for view in self.contrasts]


def view_of_job(
    label: str,
    template: str | None,
    design: TaskDesign,
    fits: Sequence[ContrastFit],
    warnings: list[str],
) -> JobView:
    layer = Layer(Anatomy(fits[0].masked, template, fits[0].atlas), fits[0].mean)
    # Not the layer's own, which would go with the result from a cluster's worker.
    painter = VolumePainter(fits[0].masked, fits[0].mean, template, show_mask=False)
    contrasts = [_contrast_view(layer, painter, fit, design) for fit in fits]
    is_modulated = "modulation" in design.events
    return JobView(label, design_chart(design, label), is_modulated, contrasts, warnings)


def _contrast_view(
    layer: Layer, painter: VolumePainter, fit: ContrastFit, design: TaskDesign
) -> ContrastView:
    model, signed = fit.model, fit.signed_probability()
    has_sign = bool((signed < 0).any())
    name = "Probability × sign" if has_sign else "Probability"
    scale = ColourScale(name, model.threshold, 1.0, has_sign)
    slices = painter.slices_for(model.probability_map_, ColourScale("", 0.0, 1.0))
    cards = []
    for index, center in enumerate(model.centroids_[:MAX_CARDS]):
        through = [painter.slice_at(axis, center[axis]) for axis in range(3)]
        place = painter.paint(
            np.where(model.labels_ == index + 1, signed, 0.0),
            scale,
            f"Cluster {index + 1} of {fit.name}",
            through if len(model.voxel_size_) == 3 and len(slices) > 1 else slices,
            ellipses(model, [index]),
        )
        cards.append(ClusterCard(place, series_plot(fit, index, design)))
    # Where no cluster labels a voxel, the voxelwise fit gives its sign.
    unlabelled = model.probability_map_ * (np.sign(model.z_map_) if has_sign else 1)
    everywhere = np.where(signed != 0, signed, unlabelled)
    z_scale = ColourScale.fitting(model.z_map_, "Z", model.z_threshold_)
    return ContrastView(
        fit,
        layer.view(
            everywhere, scale, f"Posterior probability for {fit.name}", passed=signed != 0, peaks=[]
        ),
        layer.view(model.z_map_, z_scale, f"Voxelwise Z for {fit.name}", peaks=[]),
        cards,
    )

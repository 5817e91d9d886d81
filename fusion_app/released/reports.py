"""Reports' cards whose figures are markup, which shows its picture in any page."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import wraps
from typing import ParamSpec, Self, TypeVar, cast

from markupsafe import Markup

from fusion_app.inputs.dataset import Dataset
from fusion_app.notices import Notices
from fusion_app.outputs.linked_ica.result import Fusion
from fusion_app.reports.gallery import Exhibit, is_gathering
from fusion_app.reports.linked_ica.group import Card, Panel, fusion_report
from fusion_app.reports.maps import MapView
from fusion_app.reports.mglm.views import view_of_job
from fusion_app.reports.painters import painter_for
from fusion_app.reports.pica.sections import section_for
from fusion_app.reports.plots import Plot

Arguments = ParamSpec("Arguments")
Part = TypeVar("Part")


class Drawn(Markup):
    """A still picture. In one of the app's own pages, its exhibit takes its place."""

    exhibit: "Exhibit | None" = None

    @classmethod
    def of(cls, exhibit: Exhibit) -> Self:
        drawn = cls(_painted(exhibit) if isinstance(exhibit, MapView) else exhibit)
        drawn.exhibit = exhibit
        return drawn

    @property
    def strongest(self) -> object:
        return getattr(self.exhibit, "strongest", None)

    def __html__(self) -> Self:
        return type(self)(self.exhibit) if self.exhibit and is_gathering() else self


def _painted(view: MapView) -> Markup:
    layer, anatomy = view.layer, view.layer.anatomy
    painter = painter_for(anatomy.masked, layer.mean, anatomy.template, show_mask=layer.show_mask)
    return painter.paint(view.shown, view.scale, view.description)


def _drawn(part: Part) -> Part:
    """With markup for each exhibit in it, through lists and named tuples."""
    if isinstance(part, MapView | Plot):
        return cast(Part, Drawn.of(part))
    if isinstance(part, list):
        return cast(Part, list(map(_drawn, part)))
    if isinstance(part, tuple) and hasattr(part, "_replace") and hasattr(part, "_asdict"):
        return cast(Part, part._replace(**{k: _drawn(own) for k, own in part._asdict().items()}))
    return part


def _drawing(make: Callable[Arguments, Part]) -> Callable[Arguments, Part]:
    return wraps(make)(lambda *arguments, **named: _drawn(make(*arguments, **named)))


section_of, job_view = _drawing(section_for), _drawing(view_of_job)


def group_report(
    fusion: Fusion,
    dataset: Dataset,
    notices: Notices,
    each: Callable[[str, Callable[[int], Card], Sequence[int]], Iterator[Card]],
) -> str:
    """`each` is a `map` that shows its progress under a name."""
    peaks = fusion.peaks

    def with_peaks(name: str, panel: Panel) -> Panel:
        own = [peak for peak in peaks if peak[:2] == (name, panel.modality)]
        return _drawn(panel)._replace(peaks=own)  # type: ignore[arg-type]

    def drawn(card: Card) -> Card:
        panels = [with_peaks(card.name, panel) for panel in card.panels]
        charts = _drawn(card.variable_charts)
        return replace(card, panels=panels, course=_drawn(card.course), variable_charts=charts)

    return fusion_report(
        fusion,
        dataset,
        notices,
        lambda stage, card, indices: each(stage, lambda index: drawn(card(index)), indices),
    )

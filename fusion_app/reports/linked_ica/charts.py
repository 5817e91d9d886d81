"""The charts of a Linked ICA report."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fusion_app.compute.arrays import Array
from fusion_app.reports.charts import COLOURS, GREY, INK, chart, shortened
from fusion_app.stats.variables import Variable

SIDE_SIZE, SIDE_MARGINS = (360, 170), (46, 42)
PRIOR_COLOUR = "#dde2e7"
MAX_ERROR_BARS = 300
GOLDEN_RATIO = 1.618034  # Its multiples spread dots evenly across a box.


def contributions_chart(shares: Array, colours: Sequence[str]) -> Markup:
    """The (components, modalities) shares as stacked bars, as in the paper's Fig. 4."""

    def draw(axes: Axes) -> None:
        numbers = np.arange(1, len(shares) + 1)
        tops = np.cumsum(shares, axis=1)
        axes.bar(numbers, 1, 0.85, color=PRIOR_COLOUR)
        for share, top, colour in zip(shares.T, tops.T, colours, strict=True):
            shown = share > 0
            axes.bar(numbers[shown], share[shown], 0.85, (top - share)[shown], color=colour)
        axes.set(xlabel="Component", ylabel="Share of precision", ylim=(0, 1))
        axes.set_xlim(0.4, len(shares) + 0.6)
        axes.xaxis.set_major_locator(MaxNLocator(20, integer=True, min_n_ticks=1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    return chart(draw, "Precision contributions of the modalities to each component", (720, 260))


def free_energy_chart(free_energy: Array, n_components: Array) -> Markup:
    def draw(axes: Axes) -> None:
        iterations = np.arange(1, len(free_energy) + 1)
        axes.plot(iterations, free_energy - free_energy[-1], marker="." * (len(iterations) < 30))
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
        axes.set(xlabel="Iteration", ylabel="Free energy less the last")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        counts = axes.twinx()
        counts.step(iterations, n_components, where="post", color=COLOURS[1])
        counts.set_ylabel("Components", color="#9a6a00")
        counts.set_ylim(0, 1.05 * max(n_components.max(), 1))
        counts.yaxis.set_major_locator(MaxNLocator(6, integer=True))

    return chart(draw, "The free energy and the number of components at each iteration", (520, 260))


def _marker_size(count: int) -> float:
    return float(np.clip(40 / np.sqrt(count), 1.2, 4.5))


def course_chart(course: Array, std: Array, labels: Sequence[str], name: str) -> Markup:
    def draw(axes: Axes) -> None:
        rows = np.arange(1, len(course) + 1)
        axes.axhline(0, color=GREY, linewidth=0.7)
        if len(course) <= MAX_ERROR_BARS:
            axes.vlines(rows, course - 2 * std, course + 2 * std, COLOURS[4], linewidth=1)
        axes.plot(rows, course, "o", markersize=_marker_size(len(course)), markeredgewidth=0)
        extreme = int(np.abs(course).argmax())
        is_right = extreme > len(course) / 2
        axes.annotate(
            shortened(f"sub-{labels[extreme]}"),
            (rows[extreme], course[extreme]),
            (-5 if is_right else 5, 0),
            textcoords="offset points",
            ha="right" if is_right else "left",
            va="center",
            fontsize=7.5,
        )
        axes.margins(y=0.1)
        axes.set(xlabel="Participant", ylabel="Subject course")
        axes.locator_params(nbins=5)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))

    return chart(draw, f"The subject course of {name}", SIDE_SIZE, SIDE_MARGINS)


def variable_chart(course: Array, variable: Variable, name: str) -> Markup:
    """The course against a variable: a scatter with its line, or a box for each level."""
    values, course = variable.values[variable.known], course[variable.known]
    dots = {"markersize": _marker_size(len(course)), "markeredgewidth": 0, "alpha": 0.75}

    def scatter(axes: Axes) -> None:
        axes.plot(values, course, "o", **dots)  # type: ignore[arg-type]
        axes.plot(*np.polynomial.Polynomial.fit(values, course, 1).linspace(2), color=INK)
        axes.locator_params(nbins=5)

    def boxes(axes: Axes) -> None:
        levels, position = np.unique(values.astype(int), return_inverse=True)
        jitter = 0.36 * (np.arange(len(course)) * GOLDEN_RATIO % 1 - 0.5)
        axes.plot(position + 1 + jitter, course, "o", **dots)  # type: ignore[arg-type]
        axes.boxplot(
            [course[values == level] for level in levels],
            tick_labels=[shortened(variable.levels[i], max(3, 44 // len(levels))) for i in levels],
            widths=0.55,
            showfliers=False,
            medianprops={"color": INK},
        )
        axes.locator_params(axis="y", nbins=5)

    def draw(axes: Axes) -> None:
        (boxes if variable.levels else scatter)(axes)
        axes.set(xlabel=shortened(variable.name, 45), ylabel="Subject course")

    return chart(draw, f"{name} against {variable.name}", SIDE_SIZE, SIDE_MARGINS)

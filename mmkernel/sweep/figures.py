"""Draw a sweep's chart, with a panel for each measure."""

import math
import textwrap
from collections.abc import Mapping, Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from mmkernel.io import printable
from mmkernel.report import Column, Line, Style, draw_against, nth_style
from mmkernel.sweep.charts import Chart, Series
from mmkernel.sweep.samples import describe

_PANELS_ACROSS = 3
_PANEL_WIDTH_IN = 3.9  # a little more than a column of a two-column paper
_PANEL_HEIGHT_IN = 3.1
_TEXT_ROW_IN = 0.22
_LETTERS_AN_INCH = 14  # of the legend's font, with room to spare


def draw_chart(
    chart: Chart,
    measures: Sequence[Column],
    policies: Sequence[str],
    origin: str,
    baseline: str | None = None,
) -> Figure:
    """Return the figure of a chart.

    Args:
        chart: the lines, and what is on the x axis.
        measures: one for each panel.
        policies: all of the sweep's, so that each looks the same in every figure.
        origin: a sentence on the map or the log, for the foot.
        baseline: the policy that was subtracted, if the chart is of differences.
    """
    across = min(len(measures), _PANELS_ACROSS)
    down = math.ceil(len(measures) / across)
    width_in = across * _PANEL_WIDTH_IN
    figure = Figure(
        figsize=(width_in, down * _PANEL_HEIGHT_IN), layout=ConstrainedLayoutEngine(wspace=0.05, hspace=0.05)
    )
    styles = _styles(chart, policies)
    for index, measure in enumerate(measures):
        axes = figure.add_subplot(down, across, index + 1)
        lines = [_line(series, styles[series.label], measure) for series in chart.series]
        draw_against(axes, lines, measure, chart.setting, chart.values)
        if baseline is None:
            _stop_at_zero(axes)
        else:
            axes.axhline(0, color="0.3", linewidth=0.8)
            axes.set_ylabel(f"Δ {axes.get_ylabel()}")

    note = textwrap.wrap(_note(chart, origin, baseline), int(width_in * _LETTERS_AN_INCH))
    figure.supxlabel("\n".join(note), size=7.5, color="0.35", parse_math=False)
    legend_rows = 0 if chart.setting == "policy" else _add_legend(figure, chart, styles)
    figure.set_figheight(figure.get_figheight() + _TEXT_ROW_IN * (len(note) + legend_rows))
    return figure


def _styles(chart: Chart, policies: Sequence[str]) -> dict[str, Style]:
    """Give a policy's first line the policy's own style, and its other lines styles that no policy has."""
    styles = {}
    unused = {policy: index for index, policy in enumerate(policies)}
    spare = len(policies)
    for series in chart.series:
        if series.policy in unused:
            styles[series.label] = nth_style(unused.pop(series.policy))
        else:
            styles[series.label] = nth_style(spare)
            spare += 1
    return styles


def _line(series: Series, style: Style, measure: Column) -> Line:
    points = {value: sample.of(measure.key) for value, sample in series.points.items()}
    return Line(series.label, style, points, series.level.of(measure.key) if series.level else ())


def _stop_at_zero(axes: Axes) -> None:
    """No measure is negative, though the interval from a few seeds may reach far below zero."""
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom=max(bottom, -0.02 * top))


def _note(chart: Chart, origin: str, baseline: str | None) -> str:
    counts = sorted({len(sample.seeds) for sample in chart.samples})
    seeds = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else f"{counts[0]}"
    what = "Means" if baseline is None else f"Paired differences from {baseline}"
    spread = "in one seed" if counts == [1] else f"over {seeds} seeds, with 95% intervals"
    held = f", at {', '.join(describe(chart.held))}" if chart.held else ""
    return printable(f"{what} {spread}{held}. {origin}")


def _add_legend(figure: Figure, chart: Chart, styles: Mapping[str, Style]) -> int:
    """Put the legend above the panels, and return its number of rows."""
    handles: list[Artist] = []
    for series in chart.series:
        style = styles[series.label]
        flat = Line2D([], [], color=style["color"], linestyle=":")
        handles.append(flat if series.level else Line2D([], [], markersize=4.5, **style))
    labels = [printable(series.label) for series in chart.series]
    entry_letters = max(map(len, labels)) + 8  # the handle and the gaps
    columns = max(1, min(len(labels), int(figure.get_figwidth() * _LETTERS_AN_INCH / entry_letters)))
    legend = figure.legend(
        handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return math.ceil(len(labels) / columns)

"""Draw a measure against a setting, with its intervals over seeds, and save the figure for a paper."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypedDict

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from mmkernel.io import atomic_path, printable, writing
from mmkernel.report.intervals import interval
from mmkernel.report.plots import COLOURS
from mmkernel.report.table import Column, SettingValue, setting_text

Dash = Literal["-", "--", "-.", ":"]

_MARKERS = "osD^vPX"  # seven against eight colours, so that no pair comes back before the 57th line
_DASHES: tuple[Dash, ...] = ("-", "--", "-.")
_PNG_DPI = 150
_TRUETYPE = 42  # publishers refuse matplotlib's default, the fonts of type 3
_LOG_SPAN = 50  # with values further apart than this factor, a linear axis would heap up the small ones
_MAX_TICKS = 8  # more labels than this run into each other
_MAX_LEVEL_LETTERS = 36  # that fit along a panel; labels that need more room are slanted
_SETTING_TITLES = {
    "handover_s": "Cost of a handover (s)",
    "max_distance_m": "Range of a station (m)",
    "measure_share": "Share of the candidates measured",
    "radio.bandwidth_hz": "Bandwidth (Hz)",
    "radio.power_dbm": "Transmit power (dBm)",
    "stations.count": "Stations",
    "traffic.arrival_rate": "Arrival rate (vehicles/s)",
}


class Style(TypedDict):
    """How a line looks, as matplotlib's keywords."""

    color: str
    marker: str
    linestyle: Dash


@dataclass(frozen=True)
class Line:
    """One policy in one panel."""

    label: str
    style: Style
    points: Mapping[SettingValue, Sequence[float]]
    """For each value of the setting, the measure in each seed, in the summary's unit."""
    level: Sequence[float] = ()
    """In place of points, the seeds of a policy that the setting does not reach. It is drawn flat."""


def nth_style(index: int) -> Style:
    """Return a style that differs from its neighbours' in colour and, for print, in its marker."""
    lap, colour = divmod(index, len(COLOURS))
    marker = _MARKERS[index % len(_MARKERS)]
    return Style(color=COLOURS[colour], marker=marker, linestyle=_DASHES[lap % len(_DASHES)])


def draw_against(
    axes: Axes, lines: Sequence[Line], measure: Column, setting: str, values: Sequence[SettingValue]
) -> None:
    """Draw each line's means and 95% intervals of ``measure``, at those ``values`` of a setting that it has.

    Numbers lie on a scale and are joined. Any other values are evenly spaced, in the given order.
    """
    positions = _lay_out(axes, values)
    ordered = all(_is_number(value) or value == "inf" for value in values)
    for line in lines:
        if len(line.level):
            _draw_level(axes, line, measure.unit)
        elif any(map(len, line.points.values())):
            _draw_points(axes, line, measure.unit, positions, joined=ordered)
    if measure.is_share:
        axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    axes.set_xlabel(printable(_SETTING_TITLES.get(setting, setting)), parse_math=False)
    axes.set_ylabel(measure.title or measure.key)
    tidy(axes)


def tidy(axes: Axes) -> None:
    """Give a panel a faint grid and an open frame, and say so if it is empty."""
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if not axes.has_data():
        axes.text(0.5, 0.5, "No results", ha="center", color="0.5", transform=axes.transAxes)


def save_figure(figure: Figure, folder: Path, name: str) -> list[Path]:
    """Write ``name.png`` and ``name.pdf`` atomically, and return their paths."""
    png = folder / f"{name}.png"
    pdf = folder / f"{name}.pdf"
    with writing(png), atomic_path(png) as scratch:
        figure.savefig(scratch, dpi=_PNG_DPI)
    figure.set_layout_engine("none")  # the PDF keeps that layout, which is half the work of drawing
    with writing(pdf), atomic_path(pdf) as scratch, rc_context({"pdf.fonttype": _TRUETYPE}):
        figure.savefig(scratch, metadata={"CreationDate": None})
    return [png, pdf]


def _is_number(value: SettingValue) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _lay_out(axes: Axes, values: Sequence[SettingValue]) -> dict[SettingValue, float]:
    """Set the scale and the ticks of the x axis, and return where each value lies on it, from the left."""
    numbers = sorted(value for value in values if isinstance(value, int | float) and _is_number(value))
    if len(numbers) == len(values):
        if numbers[0] > 0 and numbers[-1] >= _LOG_SPAN * numbers[0]:
            axes.set_xscale("log")
        if len(numbers) <= _MAX_TICKS and _are_apart(axes, numbers):
            axes.set_xticks(numbers, [f"{number:g}" for number in numbers])
            axes.xaxis.set_minor_locator(NullLocator())
        return {number: number for number in numbers}
    in_order = [*numbers, *(value for value in values if not _is_number(value))]
    labels = [setting_text(value) for value in in_order]
    axes.set_xticks(range(len(labels)), labels, parse_math=False)
    axes.set_xlim(-0.5, len(labels) - 0.5)
    if len(labels) * max(map(len, labels)) > _MAX_LEVEL_LETTERS:
        for label in axes.get_xticklabels():
            label.set(rotation=30, horizontalalignment="right")
    return {value: position for position, value in enumerate(in_order)}


def _are_apart(axes: Axes, numbers: Sequence[float]) -> bool:
    """Whether each of these rising numbers has room for a label on the x axis."""
    along = np.log(numbers) if axes.get_xscale() == "log" else np.array(numbers)
    return bool((np.diff(along) >= np.ptp(along) / (1.5 * _MAX_TICKS)).all())


def _draw_points(
    axes: Axes, line: Line, unit: float, positions: Mapping[SettingValue, float], *, joined: bool
) -> None:
    present = [value for value in positions if len(line.points.get(value, ()))]
    means, half_widths = np.transpose([interval(line.points[value]) for value in present]) / unit
    axes.errorbar(
        [positions[value] for value in present],
        means,
        half_widths,
        label=line.label,
        color=line.style["color"],
        marker=line.style["marker"],
        linestyle=line.style["linestyle"] if joined else "none",
        linewidth=1.4,
        markersize=4.5,
        elinewidth=0.7,
        capsize=2,
    )


def _draw_level(axes: Axes, line: Line, unit: float) -> None:
    mean, half_width = np.divide(interval(line.level), unit)
    colour = line.style["color"]
    axes.axhline(mean, label=line.label, color=colour, linestyle=":", linewidth=1.4)
    if np.isfinite(half_width):
        axes.axhspan(mean - half_width, mean + half_width, facecolor=colour, alpha=0.1)

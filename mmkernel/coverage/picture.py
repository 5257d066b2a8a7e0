"""The pictures of a coverage map. They use no pyplot, so they need no display and leave no global state."""

import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path

from mmkernel.basics import Floats
from mmkernel.coverage import style
from mmkernel.coverage.cells import spell_shares
from mmkernel.coverage.panel import MANY_MASTS, UNKNOWN, Panel, bar_room
from mmkernel.coverage.regions import label_spots, largest_first
from mmkernel.io import printable

if TYPE_CHECKING:
    from mmkernel.coverage.result import CoverageMap

_LONGEST_TAG, _LONGEST_NAME, _MOST_TAGS = 4, 200, 30
_LEGEND: dict[str, Any] = {"loc": "upper left", "fontsize": 8.5, "frameon": False, "borderaxespad": 0}
_LEFT, _LEAST_WIDTH, _LINE = 0.4, 7.6, 0.19
"""Like all lengths here, in inches."""
_DPI = 130

Box = tuple[tuple[float, float], Floats]
"""The lower left corner of a panel, and its size."""


def draw(coverage: "CoverageMap") -> Figure:
    """One large panel of the expected reward, and two small ones of its uncertainty and the best station."""
    cells, unit = coverage.cells, coverage.reward_unit
    stations, colours = style.best_stations(coverage)
    tags, key = _tags(coverage, stations, colours)
    rewards, deviations = style.reward_scale(coverage), style.std_scale(coverage)
    bars = max(bar_room(rewards, cells.mean), bar_room(deviations, cells.std))
    boxes = _three_boxes(_shape(coverage), bars + 0.1)
    title = style.with_unit(f"Expected {style.quantity(coverage)} at the best station", unit)
    title = _wrapped(title, boxes[0][1][0] + 0.5, 12.5)
    room = np.array([bars, 0.2 + 0.22 * (title.count("\n") + 1)])
    figure, (reward, spread, choice) = _sheet(coverage, boxes, (1, 0.6, 0.6), room, key)

    reward.paint(title, rewards.to_rgba(cells.mean))
    reward.add_bar(rewards, unit, cells.mean)
    reward.add_bearings()
    _tag_masts(reward, tags)
    spread.paint("Uncertainty (std)", deviations.to_rgba(cells.std))
    spread.add_bar(deviations, coverage.std_unit, cells.std)
    own = [coverage.station_names.index(name) for name in coverage.masts]
    choice.paint("Best station", colours[cells.station], colours[own])
    clear = coverage.grid.raster(cells.number, cells.gap_m) < 0.7 * coverage.reach_m
    for station, spots in label_spots(np.where(clear & np.isin(stations, list(tags)), stations, np.nan)):
        choice.tag(tags[station], coverage.grid.centres_m(spots), 9 if len(tags) <= 12 else 7)
    return figure


def draw_probabilities(coverage: "CoverageMap") -> Figure:
    """For each threshold, a panel of the probability that the expected reward reaches it."""
    shape, count = _shape(coverage), len(coverage.thresholds)
    columns = 1 if count == 1 or shape[1] < 0.5 else 2
    size = shape * (10.5 if shape[1] < 0.5 else min(7.6, 6.4 / shape[1]) * (1 if count == 1 else 0.75))
    titles = [
        _wrapped(f"Probability of {style.quantity(coverage)} {style.level(coverage, value)}", size[0], 12.5)
        + "\n"
        + _wrapped(f"Expected on {spell_shares(*coverage.shares(value))}", size[0], 12.5)
        for value in coverage.thresholds
    ]
    room = np.array(
        [bar_room(style.PROBABILITY), 0.2 + 0.22 * max(title.count("\n") + 1 for title in titles)]
    )
    step, rows = size + room + (0.35, 0.25), math.ceil(count / columns)
    boxes = [((at % columns * step[0], (rows - 1 - at // columns) * step[1]), size) for at in range(count)]
    figure, panels = _sheet(coverage, boxes, (1,) * count, room, [])
    for panel, title, value in zip(panels, titles, coverage.thresholds, strict=True):
        panel.paint(title, style.PROBABILITY.to_rgba(coverage.cells.probability(value)))
        panel.add_bar(style.PROBABILITY, "Probability")
        panel.add_bearings()
    return figure


def write_picture(coverage: "CoverageMap", path: Path) -> None:
    """:func:`draw`, as a PNG."""
    with _quiet():
        draw(coverage).savefig(path, dpi=_DPI)


def write_probabilities(coverage: "CoverageMap", path: Path) -> None:
    """:func:`draw_probabilities`, as a PNG."""
    with _quiet():
        draw_probabilities(coverage).savefig(path, dpi=_DPI)


@contextmanager
def _quiet() -> Iterator[None]:
    """A letter that the font lacks is drawn as a box; the other files have the name as it is."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def _view_m(coverage: "CoverageMap") -> Floats:
    return np.maximum(coverage.grid.size_m, coverage.grid.size_m[::-1] * (0.7, 0.3))


def _shape(coverage: "CoverageMap") -> Floats:
    return _view_m(coverage) / _view_m(coverage).max()


def _three_boxes(shape: Floats, gap: float) -> list[Box]:
    """The small panels go under a wide map, and beside any other."""
    if shape[1] < 0.5:
        large, small = 10.5 * shape, (10.5 - gap) / 2 * shape
        return [((0, small[1] + 0.6), large), ((0, 0), small), ((small[0] + gap, 0), small)]
    large = shape * min(7.6, 6.4 / shape[1])
    small, left = large * (large[1] - 0.4) / 2 / large[1], large[0] + gap
    return [((0, 0), large), ((left, small[1] + 0.4), small), ((left, 0), small)]


def _sheet(
    coverage: "CoverageMap", boxes: list[Box], sizes: tuple[float, ...], room: Floats, key: list[Patch]
) -> tuple[Figure, list[Panel]]:
    """Panels with ``room`` to their right and above. Below go the legend, the small print and the ``key``."""
    width, height = np.max([corner + extent for corner, extent in boxes], axis=0)
    width = max(width, _LEAST_WIDTH)
    for entry in key:
        entry.set_label(_wrapped(str(entry.get_label()), width - 0.4, 8.5))
    labels = [str(entry.get_label()) for entry in key]
    columns = max(1, int(width / (0.5 + max((_width(label, 8.5) for label in labels), default=0))))
    key_height = _LINE * (
        math.ceil(len(key) / columns) + sum(label.count("\n") for label in labels)
    ) + 0.1 * bool(key)
    small_print = "\n".join(_wrapped(line, width, 8.5) for line in _small_print(coverage))
    print_top = 0.15 + key_height + _LINE * (small_print.count("\n") + 1)
    margin = np.array([_LEFT, print_top + 0.62])
    size = np.array([width, height]) + margin + room
    figure = Figure(figsize=tuple(size))
    if key:
        corner = tuple((_LEFT, key_height + 0.1) / size)
        spacing: dict[str, Any] = {"handlelength": 1, "columnspacing": 1.5}
        for text in figure.legend(
            handles=key, ncols=columns, bbox_to_anchor=corner, **spacing, **_LEGEND
        ).get_texts():
            text.set_parse_math(False)
    symbols = _symbols(coverage)
    corner = tuple((_LEFT, print_top + 0.32) / size)
    figure.legend(handles=symbols, ncols=len(symbols), bbox_to_anchor=corner, columnspacing=1.3, **_LEGEND)
    figure.text(
        _LEFT / size[0],
        print_top / size[1],
        small_print,
        size=8.5,
        color="#555555",
        va="top",
        linespacing=1.5,
    )

    low, high = coverage.grid.corner_m + coverage.grid.size_m / 2 + np.outer((-0.5, 0.5), _view_m(coverage))
    panels = []
    for (place, extent), scale in zip(boxes, sizes, strict=True):
        axes = figure.add_axes((*(margin + place) / size, *extent / size))
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[])
        axes.set_autoscale_on(False)
        axes.spines[:].set_color("#cccccc")
        panels.append(Panel(axes, coverage, scale))
    return figure, panels


def _symbols(coverage: "CoverageMap") -> list[Artist]:
    drive, mast = coverage.drive, "Learned mast" if coverage.masts_learned else "Mast"
    shown: dict[Artist, Any] = {
        Line2D([], [], marker="o", ms=3, mew=0, color=style.INK, ls="", label="Measurement"): True,
        Line2D([], [], color=style.INK, lw=0.7, label="Route"): len(drive.route_m),
        Line2D([], [], marker="^", ms=8, mfc="white", mec=style.INK, ls="", label=mast): coverage.masts,
        Line2D([], [], color=style.OUTAGE, lw=2.2, label="Outage"): len(drive.outages_m),
        Patch(color=style.NO_SERVICE, label="No service"): not coverage.cells.served.all(),
        Patch(**UNKNOWN, label="Unknown"): True,
    }
    return [symbol for symbol, there in shown.items() if there]


def _small_print(coverage: "CoverageMap") -> list[str]:
    grid, lines = coverage.grid, [coverage.assumption, style.fading(coverage)]
    masts_m = grid.plane.metres_of(coverage.masts)
    if outside := int(
        (np.abs(masts_m - grid.corner_m - grid.size_m / 2) > _view_m(coverage) / 2).any(axis=1).sum()
    ):
        lines[1] += f" The masts of {outside:,} station{'s' * (outside > 1)} lie outside the map."
    return [*lines, *[style.CREDIT] * (coverage.streets is not None)]


def _tags(coverage: "CoverageMap", stations: Floats, colours: Floats) -> tuple[dict[int, str], list[Patch]]:
    """What to write for each station: short names themselves, or else numbers, with their key."""
    listed = largest_first(stations)
    if len(coverage.masts) <= MANY_MASTS:
        listed = list(dict.fromkeys([*listed, *map(coverage.station_names.index, coverage.masts)]))
    names = {station: printable(coverage.station_names[station])[:_LONGEST_NAME] for station in listed}
    if max(map(len, names.values())) <= _LONGEST_TAG:
        return names, []
    tags = {station: str(rank + 1) for rank, station in enumerate(listed[:_MOST_TAGS])}
    keys = [Patch(color=colours[station], label=f"{tag}:  {names[station]}") for station, tag in tags.items()]
    if len(listed) > len(tags):
        keys.append(Patch(color="none", label=f"and {len(listed) - len(tags):,} smaller"))
    return tags, keys


def _tag_masts(panel: Panel, tags: dict[int, str]) -> None:
    coverage = panel.coverage
    sharing: dict[tuple[float, ...], tuple[str, ...]] = {}
    for name, point_m in zip(coverage.masts, panel.masts_m.round().tolist(), strict=True):
        if tag := tags.get(coverage.station_names.index(name)):
            sharing[tuple(point_m)] = (*sharing.get(tuple(point_m), ()), tag)
    for point_m, own in sharing.items() if len(coverage.masts) <= MANY_MASTS else ():
        panel.tag(", ".join(own), [np.array(point_m)], 8.5, beside=True)


def _width(text: str, points: float) -> float:
    with _quiet():
        font = FontProperties(size=points)
        return (
            max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n"))
            / 72
        )


def _wrapped(text: str, width: float, points: float) -> str:
    """Text on as many lines as it takes to fit."""
    letters = len(text)
    while (
        letters > 8
        and _width(text if letters == len(text) else textwrap.fill(text, letters), points) > 0.97 * width
    ):
        letters = int(0.93 * letters)
    return text if letters == len(text) else textwrap.fill(text, letters)

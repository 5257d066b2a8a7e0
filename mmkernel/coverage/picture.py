"""The picture of a coverage map. It uses no pyplot, so it needs no display and leaves no global state."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from mmkernel.arrays import Floats
from mmkernel.coverage.grid import Grid
from mmkernel.coverage.regions import colour_numbers, label_spots, largest_first
from mmkernel.geo import Streets

if TYPE_CHECKING:
    from mmkernel.coverage.result import CoverageMap

_PAPER, _INK = "#f7f6f2", "#222222"
_PALETTE = to_rgba_array(
    [
        *("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00", "#9a8fd8"),
        *("#a6d854", "#a6761d", "#8dd3c7", "#fb9a99"),
    ]
)
"""Okabe and Ito's seven colours, which stay distinct under colour blindness, come first."""
_FADE_FROM = 0.35
"""The share of the reach at which cells start to fade."""
_LONGEST_TAG, _LONGEST_NAME, _MOST_TAGS = 4, 28, 30
_LEGEND: dict[str, Any] = {"loc": "upper left", "fontsize": 8.5, "frameon": False, "handlelength": 1}
_DPI = 130


def draw(coverage: "CoverageMap") -> Figure:
    """One large panel of the expected reward, and two small ones of its uncertainty and the best station."""
    grid, best, streets = coverage.grid, coverage.best, coverage.streets
    stations = grid.raster(coverage.cell[best], coverage.station[best])
    colours = _PALETTE[colour_numbers(stations, len(coverage.station_names), len(_PALETTE))]
    tags, key = _tags(coverage, stations, colours)
    figure, (reward, doubt, choice) = _panels(grid, key)
    opacity = np.interp(coverage.gap_m / coverage.reach_m, (_FADE_FROM, 1), (1, 0.08))
    name = _shown(coverage.reward_name, 40)
    for axes, title, values, shades in (
        (reward, f"Expected {name} at the best station", coverage.mean[best], "viridis"),
        (doubt, "Uncertainty (std)", coverage.std[best], "YlOrRd"),
    ):
        scale = ScalarMappable(_limits(values, opacity), colormaps[shades])
        _paint(axes, coverage, scale.to_rgba(values), opacity)
        axes.set_title(title, loc="left", size=13 if axes is reward else 10.5, parse_math=False)
        bar = figure.colorbar(scale, cax=axes.inset_axes((1.015, 0, 0.02 if axes is reward else 0.035, 1)))
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=8.5, length=2)

    _paint(choice, coverage, colours[coverage.station[best]], opacity)
    choice.set_title("Best station", loc="left", size=10.5)
    for axes in (reward, doubt, choice):
        size = 1.0 if axes is reward else 0.6
        if streets is not None:
            _draw_streets(axes, streets, size)
        _draw_measurements(axes, coverage, size)
        _draw_masts(axes, coverage, colours if axes is choice else None, size)
    _draw_axes(reward, grid)
    _draw_footer(figure, coverage)
    _tag_regions(choice, coverage, stations, tags)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG. A letter that the font lacks is drawn as a box; the other files have the whole name."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(path, dpi=_DPI)


def _panels(grid: Grid, key: list[Patch]) -> tuple[Figure, list[Axes]]:
    """The small panels go under a wide map, and beside any other; the key goes last. Lengths are inches."""
    view_m = np.maximum(grid.size_m, grid.size_m[::-1] * (0.7, 0.3))
    shape = view_m / view_m.max()
    gap = np.array([0.85, 0.6])
    if shape[1] < 0.5:
        large = 10.5 * shape
        small = (10.5 - gap[0]) / 2 * shape
        boxes = [((0, small[1] + gap[1]), large), ((0, 0), small), ((small[0] + gap[0], 0), small)]
    else:
        large = shape * min(7.6, 6.4 / shape[1])
        small = large * (large[1] - 0.4) / 2 / large[1]
        left = large[0] + gap[0]
        boxes = [((0, 0), large), ((left, small[1] + 0.4), small), ((left, 0), small)]
    width, height = np.max([corner + extent for corner, extent in boxes], axis=0)
    width = max(width, 7.2)
    columns = int(width / (0.6 + 0.07 * max((len(str(entry.get_label())) for entry in key), default=0)))
    key_height = 0.19 * math.ceil(len(key) / columns) + 0.1 * bool(key)
    margin = np.array([0.4, 0.9 + key_height])
    size = np.array([width + 0.7, height + 0.42]) + margin
    figure = Figure(figsize=tuple(size))
    if key:
        corner = tuple((0.3, key_height + 0.15) / size)
        for text in figure.legend(handles=key, ncols=columns, bbox_to_anchor=corner, **_LEGEND).get_texts():
            text.set_parse_math(False)
    panels = [figure.add_axes((*(margin + corner) / size, *extent / size)) for corner, extent in boxes]
    low, high = grid.corner_m + grid.size_m / 2 + np.outer((-0.5, 0.5), view_m)
    for axes in panels:
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[], facecolor=_PAPER)
        axes.set_autoscale_on(False)
        axes.spines[:].set_color("#cccccc")
    return figure, panels


def _limits(values: Floats, opacity: Floats) -> Normalize:
    """A colour scale for the cells that can be seen, which a few extreme ones do not stretch."""
    low, high = np.quantile(values[opacity >= np.quantile(opacity, 0.25)], (0.01, 0.99))
    return Normalize(low, high) if low < high else Normalize(low - 1, high + 1)


def _paint(axes: Axes, coverage: "CoverageMap", colours: Floats, opacity: Floats) -> None:
    grid = coverage.grid
    image = np.zeros((grid.rows * grid.columns, 4), np.uint8)
    image[coverage.cell[coverage.best]] = (255 * np.column_stack([colours[:, :3], opacity])).round()
    (west, south), (east, north) = grid.corner_m, grid.corner_m + grid.size_m
    axes.imshow(
        image.reshape(grid.rows, grid.columns, 4),
        origin="lower",
        extent=(west, east, south, north),
        aspect="auto",
    )


def _draw_streets(axes: Axes, streets: Streets, size: float) -> None:
    """Buildings and their courtyards veil the map, since a drive says nothing about indoors."""
    blocks = shapely.get_parts(shapely.union_all(shapely.buffer(streets.buildings, 0.5, quad_segs=1)))
    outlines = [block.exterior.coords for block in blocks]
    veil: dict[str, Any] = {"facecolors": "#dedad2b0", "edgecolors": "#77736b90", "linewidths": 0.5 * size}
    axes.add_collection(PolyCollection(outlines, **veil))
    axes.add_collection(
        LineCollection([road.coords for road in streets.roads], colors="#55555590", lw=0.6 * size)
    )


def _draw_measurements(axes: Axes, coverage: "CoverageMap", size: float) -> None:
    points_m = coverage.grid.plane.metres(coverage.measured)
    spots = np.round(points_m / (coverage.grid.size_m.max() / 250)) @ (1, 1j)
    apart = np.unique(spots, return_index=True)[1]  # dots on top of each other would hide the map
    axes.plot(*points_m[apart].T, "o", ms=2.5 * size, mew=0.35 * size, mfc="#222222b0", mec="#ffffff90")


def _draw_masts(axes: Axes, coverage: "CoverageMap", colours: Floats | None, size: float) -> None:
    if coverage.masts:
        points_m = coverage.grid.plane.metres(np.array(list(coverage.masts.values())))
        own = [coverage.station_names.index(name) for name in coverage.masts]
        area = (150 if len(own) <= 20 else 60) * size**1.5
        faces = "white" if colours is None else colours[own]
        axes.scatter(
            points_m[:, 0],
            points_m[:, 1],
            area,
            faces,
            marker="^",
            edgecolors=_INK,
            linewidths=size,
            zorder=4,
        )


def _tags(coverage: "CoverageMap", stations: Floats, colours: Floats) -> tuple[dict[int, str], list[Patch]]:
    """What to write in each region: short names themselves, or else numbers, with their key."""
    winners = largest_first(stations)
    names = {station: _shown(coverage.station_names[station], _LONGEST_NAME) for station in winners}
    if max(map(len, names.values())) <= _LONGEST_TAG:
        return names, []
    tags = {station: str(rank + 1) for rank, station in enumerate(winners[:_MOST_TAGS])}
    keys = [Patch(color=colours[station], label=f"{tag}:  {names[station]}") for station, tag in tags.items()]
    if len(winners) > len(tags):
        keys.append(Patch(color="none", label=f"and {len(winners) - len(tags):,} smaller"))
    return tags, keys


def _tag_regions(axes: Axes, coverage: "CoverageMap", stations: Floats, tags: dict[int, str]) -> None:
    """Tag each station in its own region, the largest first, wherever there is room."""
    grid, taken = coverage.grid, [shapely.Polygon()]
    inches = axes.transData + axes.figure.dpi_scale_trans.inverted()
    panel = shapely.box(*inches.transform(axes.viewLim.get_points()).ravel())
    if len(coverage.masts) <= 20:
        masts_m = grid.plane.metres(np.array(list(coverage.masts.values())).reshape(-1, 2))
        taken += list(shapely.buffer(shapely.points(inches.transform(masts_m)), 0.05))
    points = 9 if len(tags) <= 12 else 7
    backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "edgecolor": "none"}
    style: dict[str, Any] = {"ha": "center", "va": "center", "size": points, "bbox": backing, "zorder": 5}
    clear = grid.raster(coverage.cell[coverage.best], coverage.gap_m) < 0.7 * coverage.reach_m
    for station, cells in label_spots(np.where(clear & np.isin(stations, list(tags)), stations, np.nan)):
        name = tags[station]
        half = np.array([0.62 * len(name) + 0.6, 1.5]) * points / 72 / 2
        for east, north in grid.centres_m(cells):
            middle = inches.transform((east, north))
            box = shapely.box(*(middle - half), *(middle + half))
            if panel.contains(box) and not shapely.intersects(box, taken).any():
                taken.append(box)
                axes.text(east, north, name, parse_math=False, **style)
                break


def _draw_axes(axes: Axes, grid: Grid) -> None:
    """Ticks in the log's own coordinates, and a scale bar."""
    plane, corners_m = grid.plane, axes.viewLim.get_points().copy()
    for at, (axis, sides) in enumerate(((axes.xaxis, "EW"), (axes.yaxis, "NS"))):
        low, high = plane.coordinates(corners_m)[:, at]
        ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high)
        ticks = ticks[(low <= ticks) & (ticks <= high)].round(8) + 0.0
        degrees = (ticks + 180) % 360 - 180
        labels = [f"{abs(tick):.9g}°{sides[int(tick < 0)]}" for tick in degrees.round(8)]
        metres = [f"{tick:,.9g} m" for tick in ticks]
        axis.set_ticks((ticks - plane.origin[at]) * plane.scale[at], labels if plane.geographic else metres)
    axes.tick_params(labelsize=8, colors="#666666", length=2)
    for label in axes.get_yticklabels():
        label.set(rotation=90, va="center")
    length_m = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, 0.6 * np.ptp(corners_m[:, 0]))[1]
    text = f"{length_m / 1e3:g} km" if length_m >= 1e3 else f"{length_m:g} m"
    bar = AnchoredSizeBar(axes.transData, length_m, text, "lower left", pad=0.3, borderpad=0.5, sep=3)
    bar.patch.set(alpha=0.8, edgecolor="none")
    bar.txt_label.get_children()[0].set(size=8)
    axes.add_artist(bar)


def _draw_footer(figure: Figure, coverage: "CoverageMap") -> None:
    keys = [Line2D([], [], marker="o", ms=3, mew=0, color=_INK, ls="", label="Measurement")]
    if coverage.masts:
        mast = "Learned mast" if coverage.masts_learned else "Mast"
        keys.append(Line2D([], [], marker="^", ms=8, mfc="white", mec=_INK, ls="", label=mast))
    fading = f"Cells of {coverage.grid.cell_m:g} m fade out {coverage.reach_m:g} m from any measurement."
    credit = " Streets © OpenStreetMap contributors." * (coverage.streets is not None)
    corner = np.min([axes.get_position().p0 for axes in figure.axes], axis=0)
    legend_at, text_at = corner + np.array([(-0.1, -0.26), (1.3, -0.37)]) / figure.get_size_inches()
    figure.legend(handles=keys, bbox_to_anchor=tuple(legend_at), **_LEGEND)
    text = f"{coverage.assumption}\n{fading}{credit}"
    figure.text(text_at[0], text_at[1], text, size=8.5, color="#555555", va="top", linespacing=1.5)


def _shown(text: str, longest: int) -> str:
    """A user's text on one line, shortened in the middle, as names often differ at either end."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"

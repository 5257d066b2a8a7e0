"""One panel of a picture: cells in colour, and what a reader needs in order to find their way."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import ArrayLike

from mmkernel.basics import Floats
from mmkernel.coverage import style
from mmkernel.coverage.drive import polyline
from mmkernel.coverage.grid import MapGrid
from mmkernel.geo import Streets

if TYPE_CHECKING:
    from mmkernel.coverage.result import CoverageMap

UNKNOWN: dict[str, Any] = {"facecolor": style.PAPER, "edgecolor": "#dcd9d0", "hatch": "////"}
MANY_MASTS = 20
_POINTED = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
_BAR_GAP, _BAR_WIDTH, _TICK_POINTS = 0.08, 0.14, 8.5


def bar_room(scale: ScalarMappable, shown: ArrayLike = ()) -> float:
    """The inches that a colour bar takes beside its panel, with its labels."""
    longest = max(map(len, style.ticks(scale, shown).values()), default=0)
    return _BAR_GAP + _BAR_WIDTH + 0.12 + 0.68 * longest * _TICK_POINTS / 72 + 0.22


class Panel:
    """Axes in the metres of a map's plane. ``size`` scales lines and marks: 1 for a large panel."""

    def __init__(self, axes: Axes, coverage: "CoverageMap", size: float) -> None:
        self.axes, self.coverage, self.size = axes, coverage, size
        self.masts_m = coverage.grid.plane.metres_of(coverage.masts)
        self._inches = axes.transData + axes.figure.dpi_scale_trans.inverted()
        self._frame = shapely.box(*self._inches.transform(axes.viewLim.get_points()).ravel())

    def paint(self, title: str, colours: Floats, mast_colours: Floats | None = None) -> None:
        """Give each cell its RGBA colour, and draw the streets, the drive and the masts on top."""
        axes, grid, cells = self.axes, self.coverage.grid, self.coverage.cells
        axes.set_title(title, loc="left", size=12.5 if self.size == 1 else 10.5, parse_math=False)
        axes.add_patch(Rectangle((0, 0), 1, 1, transform=axes.transAxes, zorder=-1, **UNKNOWN))
        colours = np.where(cells.served[:, None], colours, to_rgba(style.NO_SERVICE))
        image = np.zeros((grid.rows * grid.columns, 4), np.uint8)
        image[cells.number] = (255 * np.column_stack([colours[:, :3], style.opacity(self.coverage)])).round()
        (west, south), (east, north) = grid.corner_m, grid.corner_m + grid.size_m
        placing: dict[str, Any] = {"origin": "lower", "extent": (west, east, south, north), "aspect": "auto"}
        axes.imshow(image.reshape(grid.rows, grid.columns, 4), interpolation="nearest", **placing)
        if self.coverage.streets is not None:
            _draw_streets(axes, self.coverage.streets, self.size)
        self._draw_drive()
        area = (150 if len(self.masts_m) <= MANY_MASTS else 60) * self.size**1.5
        faces = "white" if mast_colours is None else mast_colours
        marks: dict[str, Any] = {"marker": "^", "edgecolors": style.INK, "linewidths": self.size, "zorder": 4}
        axes.scatter(self.masts_m[:, 0], self.masts_m[:, 1], area, faces, **marks)

    def add_bar(self, scale: ScalarMappable, label: str, shown: ArrayLike = ()) -> None:
        """A colour bar on the right, within :func:`bar_room`. Its ends show if ``shown`` values pass it."""
        west, south, east, north = self._frame.bounds
        beside = self.axes.inset_axes((1 + _BAR_GAP / (east - west), 0, _BAR_WIDTH / (east - west), 1))
        below, above = style.clipped(scale, shown)
        bar = self.axes.figure.colorbar(scale, cax=beside, extend=_POINTED[below, above])
        ticks = style.ticks(scale, shown)
        every = math.ceil(0.2 * len(ticks) / (north - south))
        values = list(ticks)[::every]
        if above:
            values[-1] = max(ticks)
        bar.set_ticks(values, labels=[ticks[value] for value in values])
        bar.set_label(label, size=9)
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=_TICK_POINTS, length=2)

    def add_bearings(self) -> None:
        """Coordinates along the edges, a scale bar, and an arrow to the north."""
        _draw_axes(self.axes, self.coverage.grid)
        corner: dict[str, Any] = {"xy": (1, 1), "xycoords": "axes fraction", "textcoords": "offset points"}
        backing = {"boxstyle": "round,pad=0.3", "facecolor": "white", "alpha": 0.8, "edgecolor": "none"}
        self.axes.annotate(
            "▲\nN", xytext=(-14, -8), ha="center", va="top", size=10, bbox=backing, zorder=6, **corner
        )

    def tag(self, text: str, spots_m: Iterable[Floats], points: float, *, beside: bool = False) -> None:
        """Write at the first spot where there is room, or ``beside`` it."""
        half = np.array([0.62 * len(text) + 0.6, 1.5]) * points / 72 / 2
        shifts = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)]) * (half + 0.1) if beside else np.zeros((1, 2))
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "edgecolor": "none"}
        look: dict[str, Any] = {"ha": "center", "va": "center", "size": points, "bbox": backing, "zorder": 5}
        for middle in (self._inches.transform(spot) + shift for spot in spots_m for shift in shifts):
            box = shapely.box(*(middle - half), *(middle + half))
            if self._frame.contains(box) and not shapely.intersects(box, self._taken).any():
                self._taken.append(box)
                east, north = self._inches.inverted().transform(middle)
                self.axes.text(east, north, text, parse_math=False, **look)
                return

    @cached_property
    def _taken(self) -> list[shapely.Geometry]:
        masts = (
            shapely.points(self._inches.transform(self.masts_m)) if len(self.masts_m) <= MANY_MASTS else []
        )
        return [shapely.Polygon(), *(mast.buffer(0.05) for mast in masts)]

    def _draw_drive(self) -> None:
        """Dots on top of each other would hide the map, so they are thinned."""
        axes, drive, size = self.axes, self.coverage.drive, self.size
        spacing_m = self.coverage.grid.size_m.max() / (110 if len(drive.route_m) else 250)
        apart = np.unique(np.round(drive.points_m / spacing_m) @ (1, 1j), return_index=True)[1]
        axes.plot(*polyline(drive.route_m).T, color="#222222b0", lw=0.6 * size)
        axes.plot(
            *drive.points_m[apart].T, "o", ms=2.5 * size, mew=0.35 * size, mfc="#222222b0", mec="#ffffff90"
        )
        dead: dict[str, Any] = {
            "color": style.OUTAGE,
            "lw": 2.2 * size,
            "marker": "o",
            "ms": 2.6 * size,
            "mew": 0,
        }
        axes.plot(*polyline(drive.outages_m).T, zorder=3, **dead)


def _draw_streets(axes: Axes, streets: Streets, size: float) -> None:
    """Buildings and their courtyards veil the map, since a drive says nothing about indoors."""
    blocks = shapely.get_parts(shapely.union_all(shapely.buffer(streets.buildings, 0.5, quad_segs=1)))
    outlines = [block.exterior.coords for block in blocks]
    veil: dict[str, Any] = {"facecolors": "#dedad2b0", "edgecolors": "#77736b90", "linewidths": 0.5 * size}
    axes.add_collection(PolyCollection(outlines, **veil))
    axes.add_collection(
        LineCollection([road.coords for road in streets.roads], colors="#55555590", lw=0.6 * size)
    )


def _draw_axes(axes: Axes, grid: MapGrid) -> None:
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

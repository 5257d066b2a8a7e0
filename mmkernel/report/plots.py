"""Pictures of a run. They use no pyplot, so they need no display and leave no global state."""

from collections.abc import Mapping
from pathlib import PurePath

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.typing import ArrayLike

from mmkernel.basics import Floats
from mmkernel.sim import Rates, RunResult, Scene

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7f7f7f")
"""Okabe and Ito's palette, which stays distinct under colour blindness."""
_DASHES = ("-", "--", ":")
_MAP_MARGIN_M = 40.0


def map_figure(result: RunResult, label: str) -> Figure:
    """The city, its stations, and the station that each vehicle used in the last period under ``label``."""
    scene, vehicles = result.scene, result.last_fleet.positions_m
    shown = scene.roads or shapely.points(np.vstack([scene.stations_m[:, :2], vehicles]))
    low, high = shapely.total_bounds(shown).reshape(2, 2) + np.array([[-1], [1]]) * _MAP_MARGIN_M
    width, height = high - low
    figure = Figure(figsize=(np.clip(8 * width / height, 6, 12), 8.6), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", facecolor="#faf9f6")
    axes.set(xlabel="East (m)", ylabel="North (m)")
    if scene.roads:
        _draw_city(axes, scene)

    chosen = result.policies[label].last_stations
    served = chosen >= 0
    links = np.stack([vehicles[served], scene.stations_m[chosen[served], :2]], axis=1)
    axes.add_collection(LineCollection(list(links), colors=COLOURS[0], lw=1.4, label="Association"))
    for name, points, marker, size, colour in (
        ("Station", scene.stations_m, "^", 9, COLOURS[1]),
        ("Vehicle", vehicles[served], "o", 6, COLOURS[0]),
        ("Outage", vehicles[~served], "X", 7, "black"),
    ):
        if len(points):
            axes.plot(*points.T[:2], marker, ms=size, color=colour, mec="white", mew=0.7, label=name)

    log = result.settings.channel_log.file
    place = result.settings.map.name if log is None else PurePath(log).name
    title = f"{label} on {place}, period {len(result.outages):,}"
    axes.set_title(title, loc="left", parse_math=False, wrap=True)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def regret_figure(result: RunResult) -> Figure:
    """Each policy's cumulative regret."""
    curves = {label: policy.regret_bps.cumsum() / 1e9 for label, policy in result.policies.items()}
    return _curves(curves, "Cumulative regret", "Gbit/s, summed over vehicles and periods")


def rate_figure(result: RunResult) -> Figure:
    """Each policy's rate for one vehicle, averaged over a trailing tenth of the run."""
    window = max(1, len(result.outages) // 10)
    curves = {}
    for label, policy in result.policies.items():
        rates, vehicles = (_trailing_sum(series, window) for series in (policy.rate_sum_bps, policy.vehicles))
        curves[label] = rates / np.where(vehicles > 0, vehicles, np.nan) / 1e6
    return _curves(curves, f"Rate of a vehicle, mean of the last {window:,} periods", "Mbit/s")


def distribution_figure(result: RunResult) -> Figure:
    """The share of each policy's decisions that earned less than a rate. Both axes stretch the weak end."""
    shares = np.geomspace(1e-3, 1, 200)
    known = {label: policy.rates or Rates() for label, policy in result.policies.items()}
    found = {label: rates.quantiles_bps(shares) for label, rates in known.items()}
    curves = {label: np.maximum(rates / 1e6, 0.1) for label, rates in found.items() if rates is not None}
    figure = _lines(
        {label: (rates, 100 * shares) for label, rates in curves.items()}, "Distribution of rates"
    )
    axes = figure.axes[0]
    axes.set(
        xscale="log", yscale="log", xlabel="Mbit/s", ylabel="Decisions below that rate, %", ylim=(0.1, 100)
    )
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_formatter("{x:,g}")
    return figure


def _trailing_sum(series: np.ndarray, window: int) -> Floats:
    total = series.cumsum(dtype=float)
    return total - np.concatenate([np.zeros(window), total[:-window]])


def _curves(curves: dict[str, Floats], title: str, unit: str) -> Figure:
    figure = _lines({label: (np.arange(1, len(one) + 1), one) for label, one in curves.items()}, title)
    figure.axes[0].set(xlabel="Period", ylabel=unit, xlim=(0, None), ylim=(0, None))
    return figure


def _lines(curves: Mapping[str, tuple[ArrayLike, ArrayLike]], title: str) -> Figure:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for index, values in enumerate(curves.values()):
        lap, colour = divmod(index, len(COLOURS))
        style = _DASHES[lap % len(_DASHES)]
        axes.plot(*values, color=COLOURS[colour], linestyle=style, lw=1.8)
    axes.margins(x=0)
    axes.set_title(title, loc="left")
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    legend = figure.legend(axes.lines, list(curves), loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _draw_city(axes: Axes, scene: Scene) -> None:
    outlines = [
        Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in shapely.get_rings(building)))
        for building in shapely.orient_polygons(scene.buildings)  # holes must wind the other way
    ]
    axes.add_collection(PathCollection(outlines, facecolors="#dedad2", edgecolors="#c4bfb5", linewidths=0.3))
    axes.add_collection(LineCollection([road.coords for road in scene.roads], colors="#8c8c8c", lw=0.9))
    backing = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 2}
    credit = "© OpenStreetMap contributors"
    axes.text(0.99, 0.008, credit, transform=axes.transAxes, ha="right", size=8, bbox=backing, zorder=4)

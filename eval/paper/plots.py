"""The figures. Each draws the runs that are finished, and says how many seeds stand behind each point."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eval.paper.experiments import AWARE, BY_BUDGET, BY_THRESHOLD, COMPACT, DK, FOOTPRINTS, Experiment
from eval.paper.results import Results, map_title
from mmkernel.report import COLUMNS, Line, Style, draw_against, interval, tidy

_STYLES = {  # Okabe and Ito's colours, a marker and a dash
    FOOTPRINTS: ("#332288", "X", "-"),
    AWARE: ("#332288", "d", "--"),
    COMPACT: ("#0072b2", "o", "-"),
    DK: ("#d55e00", "s", "-"),
    BY_THRESHOLD[0]: ("#8c2d04", "^", "--"),
    BY_THRESHOLD[80]: ("#e69f00", "v", "--"),
    BY_THRESHOLD[np.inf]: ("#d55e00", "x", ":"),
    "gauss": ("#e69f00", "v", "-."),
    "gauss-ard": ("#8c2d04", "^", "-."),
    "sd-cc-ucb": ("#009e73", "D", "-"),
    "linucb": ("#cc79a7", "P", "-"),
    "wcs": ("#000000", "*", "-"),
    "a3": ("#56b4e9", "1", "--"),
    "nearest": ("#7f7f7f", ".", ":"),
}
_ADDED_COLOURS = ("#6a3d9a", "#e7298a", "#666600")
_MEASURES = {column.key: column for column in COLUMNS}
_SETTINGS = {"arrival_rate": "traffic.arrival_rate", "power_dbm": "radio.power_dbm"}
_THIN = {"linewidth": 1.4, "markersize": 4.5}
_REGRET = "Cumulative regret (Tbit/s)"


def regret(results: Results, experiment: Experiment) -> Figure:
    """Cumulative regret against the period: a panel for each map."""
    figure, panels = _canvas(results, experiment, len(experiment.settings))
    for axes, setting in zip(panels, experiment.settings, strict=True):
        for label in experiment.policies:
            if runs := [run["curves"] for run in results.records(setting, label, experiment.seeds).values()]:
                mean, half = interval([np.divide(run["regret_bps"], 1e12) for run in runs])
                style = {**_style(label, experiment), **_THIN, "markevery": 0.15}
                axes.plot(runs[0]["period"], mean, label=_named(label, [len(runs)]), **style)
                axes.fill_between(runs[0]["period"], mean - half, mean + half, fc=style["color"], alpha=0.15)
        axes.set(xlim=(0, setting.periods), ylim=(0, None))
        axes.set(xlabel="Period", ylabel=_REGRET)
        tidy(axes)
        _finish(axes, map_title(setting.map))
    return figure


def against(axis: str, *measures: str) -> Callable[[Results, Experiment], Figure]:
    """A figure with a panel for each measure, against one field of the settings."""

    def draw(results: Results, experiment: Experiment) -> Figure:
        figure, panels = _canvas(results, experiment, len(measures))
        values = [getattr(setting, axis) for setting in experiment.settings]
        for axes, measure in zip(panels, measures, strict=True):
            lines = list(_lines(results, experiment, axis, measure))
            draw_against(axes, lines, _MEASURES[measure], _SETTINGS[axis], values)
            _finish(axes, map_title(experiment.settings[0].map), below=True)
        return figure

    return draw


def regret_against_bytes(results: Results, experiment: Experiment) -> Figure:
    """What sharing buys: dk-ucb over its threshold, and the compact form over its inducing points."""
    figure, (axes,) = _canvas(results, experiment, 1)
    families = {
        DK: {f"D = {d:g}".replace("inf", "∞"): label for d, label in BY_THRESHOLD.items()},
        COMPACT: {str(points): label for points, label in BY_BUDGET.items()},
    }
    drawn = {*BY_THRESHOLD.values(), *BY_BUDGET.values()}
    families |= {label: {"": label} for label in experiment.policies if label not in drawn}
    sizes: list[float] = []
    for family, members in families.items():
        points, counts = [], []
        for note, label in members.items():
            if runs := results.records(experiment.settings[0], label, experiment.seeds).values():
                pairs = [
                    (run["summary"]["bytes_shared"], run["summary"]["cumulative_regret"]) for run in runs
                ]
                points.append(interval(np.divide(pairs, (1e6, 1e12))))
                counts.append(len(runs))
                offset, side = ((-4, -12), "right") if len(points) % 2 else ((4, 6), "left")
                axes.annotate(note, points[-1][0], offset, textcoords="offset points", ha=side, size=8)
        if points:
            (x, y), (x_half, y_half) = np.transpose(points, (1, 2, 0))
            sizes.extend(x)
            style = _style(family, experiment)
            name = _named(f"{family}, by inducing points" if family == COMPACT else family, counts)
            axes.errorbar(x, y, y_half, x_half, elinewidth=0.5, label=name, **style, **_THIN)
    knee = 10 ** np.floor(np.log10(min((size for size in sizes if size), default=1)))
    axes.set_xscale("symlog", linthresh=knee, linscale=0.3)
    axes.set_xlim(-0.2 * knee, 2 * max(knee, *sizes, 0))
    axes.set(xlabel=f"Shared (MB; logarithmic above {knee:g})", ylabel=_REGRET)
    tidy(axes)
    _finish(axes, map_title(experiment.settings[0].map), below=True)
    return figure


FIGURES = {
    "regret": regret,
    "arrival": against("arrival_rate", "mean_rate_bps", "sync_rate"),
    "power": against("power_dbm", "mean_rate_bps"),
    "sharing": against("power_dbm", "sync_rate", "sharing_efficiency"),
    "bytes": regret_against_bytes,
}


def _lines(results: Results, experiment: Experiment, axis: str, measure: str) -> Iterator[Line]:
    for label in experiment.policies:
        found = {
            getattr(setting, axis): list(values.values())
            for setting in experiment.settings
            if (values := results.values(setting, label, experiment.seeds, measure))
        }
        never_talks = label not in BY_THRESHOLD.values() and not any(map(any, found.values()))
        if found and not never_talks:
            shown = "dk-ucb, D = 20" if label == DK and BY_THRESHOLD[0] in experiment.policies else label
            name = _named(shown, [len(values) for values in found.values()])
            yield Line(name, _style(label, experiment), found)


def _canvas(results: Results, experiment: Experiment, panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(7.5, 5.8 * panels), 5.6), layout="constrained")
    note = (
        f"{experiment.settings[0].periods:,} periods. Means over n seeds, with 95% intervals where n > 1.\n"
        f"Exact variants: station_window = {results.window}. Map data © OpenStreetMap contributors."
    )
    figure.supxlabel(note, size=7.5, color="0.35")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _style(label: str, experiment: Experiment) -> Style:
    spare = _ADDED_COLOURS[experiment.policies.index(label) % 3] if label in experiment.policies else None
    colour, marker, dash = _STYLES.get(label, (spare, "h", "-"))
    return Style(color=colour, marker=marker, linestyle=dash)


def _named(label: str, counts: list[int]) -> str:
    shown = counts[:1] if len(set(counts)) == 1 else counts
    return f"{label} (n = {', '.join(map(str, shown))})"


def _finish(axes: Axes, title: str, *, below: bool = False) -> None:
    axes.set_title(title, loc="left", parse_math=False)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], -0.02 * axes.get_ylim()[1]))  # few seeds: wide intervals
    if not axes.has_data():
        return
    place = (
        {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 2}
        if below
        else {"loc": "upper left"}
    )
    for text in axes.legend(frameon=False, fontsize=8, **place).get_texts():
        text.set_parse_math(False)

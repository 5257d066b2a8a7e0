"""The picture of a fit: hold-out forecasts above, and below the kernel's factors against their distances."""

from pathlib import Path
from statistics import NormalDist

import matplotlib as mpl
import numpy as np
import torch
from gpytorch.kernels import Kernel
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from mmkernel.basics import Floats
from mmkernel.context import ANGLE, COLUMNS, WIDTH
from mmkernel.errors import InputError
from mmkernel.fitting.holdout import Z_95, HoldOut
from mmkernel.fitting.hyperparameters import COLUMN_UNITS
from mmkernel.fitting.result import FitResult
from mmkernel.io import PathLike, atomic_path, writing
from mmkernel.kernels import MmWaveKernel

SUFFIXES = (".png", ".pdf", ".svg")
_CURVE_POINTS = 200


def check_plot_path(path: PathLike) -> None:
    """Refuse a suffix that names no picture format of ours."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot draw {path}: its name must end in one of {', '.join(SUFFIXES)}")


def plot_fit(result: FitResult, path: PathLike, reward_name: str) -> None:
    """Write the picture atomically."""
    check_plot_path(path)
    holdout = result.holdout
    with mpl.rc_context({"text.parse_math": False}):  # the reward's name is the user's text
        heights = [3] if holdout is None else [4, 3]
        figure = Figure(figsize=(13, sum(heights)), layout="constrained")
        panels = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
        if holdout is not None:
            scatter, errors, calibration = panels[0].subplots(1, 3)
            _draw_scatter(scatter, holdout, reward_name)
            _draw_errors(errors, holdout, reward_name)
            _draw_calibration(calibration, holdout)
        _draw_factors(panels[-1], result)
        with writing(path), atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=110)


def _draw_scatter(axes: Axes, holdout: HoldOut, reward_name: str) -> None:
    forecast = holdout.forecasts["mmkernel"]
    inside = np.abs(holdout.rewards - forecast.mean) <= Z_95 * forecast.std
    for chosen, colour, label in ((inside, "C0", "inside"), (~inside, "C3", "outside")):
        points = forecast.mean[chosen], holdout.rewards[chosen]
        axes.scatter(*points, s=6, alpha=0.4, color=colour, label=f"{label} the 95% interval")
    axes.axline((forecast.mean[0],) * 2, slope=1, color="black", linewidth=0.8)
    axes.set(title="Hold-out", xlabel=f"predicted {reward_name}", ylabel=f"measured {reward_name}")
    axes.legend(loc="upper left")


def _draw_errors(axes: Axes, holdout: HoldOut, reward_name: str) -> None:
    for name, forecast in holdout.forecasts.items():
        spans = np.array_split((holdout.rewards - forecast.mean) ** 2, min(12, len(holdout.rows)))
        middles = (np.arange(len(spans)) + 0.5) / len(spans) * 100
        label = f"{name}: {holdout.scores[name].rmse:.4g}"
        axes.plot(middles, [np.sqrt(span.mean()) for span in spans], marker=".", label=label)
    axes.set(
        title="Error along the hold-out", xlabel="% through the hold-out", ylabel=f"RMSE of {reward_name}"
    )
    axes.set_ylim(bottom=0)
    axes.legend()


def _draw_calibration(axes: Axes, holdout: HoldOut) -> None:
    claimed = np.linspace(0, 0.99, 34)
    widths = np.array([NormalDist().inv_cdf((1 + share) / 2) for share in claimed])
    for name, forecast in holdout.forecasts.items():
        errors = np.abs(holdout.rewards - forecast.mean) / forecast.std
        axes.plot(100 * claimed, 100 * (errors <= widths[:, None]).mean(axis=1), label=name)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.set(title="Calibration", xlabel="interval, %", ylabel="rows inside it, %")
    axes.legend()


def _draw_factors(figure: SubFigure, result: FitResult) -> None:
    """Draw the kernel's correlation between a typical context and others that differ in one column."""
    kernel = result.params.kernel()
    contexts = np.zeros((1, WIDTH)) if result.source is None else result.source.contexts
    names = [*COLUMNS, *(result.source.layout.further if result.source else ())]
    typical = np.quantile(contexts, 0.5, axis=0, method="lower")
    for column, axes in enumerate(figure.subplots(1, len(names) - 1, sharey=True), start=ANGLE):
        name = names[column]
        if column < WIDTH:
            start = typical
            gaps = np.linspace(0, _widest_gap(result, name, contexts[:, column]), _CURVE_POINTS)
        else:
            start, gaps = _logged_gaps(typical, column, contexts[:, column])
        curve = correlations(kernel, start, column, gaps)
        unit = "degrees" if column == ANGLE else COLUMN_UNITS.get(name)
        axes.set(title=name, xlabel=f"difference, {unit}" if unit else "difference")
        if np.allclose(curve, 1, rtol=0, atol=1e-12):
            axes.set(title=f"{name} (off)", xticks=[])
            continue
        shown = np.degrees(gaps) if column == ANGLE else gaps
        axes.plot(shown, curve, marker="" if column < WIDTH else ".")
        axes.locator_params(axis="x", nbins=4)  # long labels in hertz would run together
        scale = result.hyperparameters.get("angle_width" if column == ANGLE else f"{name}_scale")
        if name in result.factors and not result.factors[name].identified:
            axes.set_title(f"{name} (not identified)")
        elif scale is not None and scale.interval is not None:
            ends = (MmWaveKernel(**kernel.options() | {scale.name: end}).double() for end in scale.interval)
            low, high = (correlations(end, typical, column, gaps) for end in ends)
            axes.fill_between(shown, low, high, alpha=0.25, label="95% interval")
            axes.legend()
    whose = "the paper's" if result.params.user_kernel is None else "your"
    figure.supylabel(f"correlation in {whose} kernel", fontsize="medium")


def _logged_gaps(typical: Floats, column: int, values: Floats) -> tuple[Floats, Floats]:
    """Return the typical context at an own column's least value, and the gaps from there to its other values.

    The column may hold labels, so a kernel is asked about no value that the log lacks.
    """
    logged = np.unique(np.quantile(np.unique(values), np.linspace(0, 1, _CURVE_POINTS), method="nearest"))
    start = typical.copy()
    start[column] = logged[0]
    return start, logged - logged[0]


def _widest_gap(result: FitResult, name: str, values: Floats) -> float:
    """Half a turn, three of the paper's scales, or else all that the log spans."""
    if name == "angle":
        return np.pi
    scale = getattr(result.params, f"{name}_scale", None)
    return 3 * scale if scale else float(np.ptp(values)) or 1.0


@torch.no_grad()
def correlations(kernel: Kernel, context: Floats, column: int, gaps: Floats) -> Floats:
    """Return the kernel's correlation between a context and copies of it, moved by ``gaps`` in one column."""
    start = torch.tensor(context).repeat(len(gaps), 1)
    moved = start.clone()
    moved[:, column] += torch.from_numpy(gaps)
    variances = kernel(start, diag=True) * kernel(moved, diag=True)
    return (kernel(start, moved, diag=True) / variances.sqrt()).numpy()

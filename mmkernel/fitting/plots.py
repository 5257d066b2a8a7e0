"""The picture of a fit: hold-out forecasts above, the factors of the paper's kernel below."""

from pathlib import Path
from statistics import NormalDist

import matplotlib as mpl
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from mmkernel.context import ANGLE, COLUMNS
from mmkernel.errors import InputError
from mmkernel.fitting.diagnosis import Factor
from mmkernel.fitting.holdout import Z_95, HoldOut
from mmkernel.fitting.model.params import Params
from mmkernel.io import PathLike, atomic_path, writing

SUFFIXES = (".png", ".pdf", ".svg")
_UNITS = {"angle": "degrees", "distance": "m", "doppler": "Hz", "count": "users"}


def check_plot_path(path: PathLike) -> None:
    """Refuse a suffix that names no picture format of ours."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot draw {path}: its name must end in one of {', '.join(SUFFIXES)}")


def plot_fit(
    params: Params, factors: dict[str, Factor], holdout: HoldOut | None, path: PathLike, reward_name: str
) -> None:
    """Write the picture atomically."""
    check_plot_path(path)
    with mpl.rc_context({"text.parse_math": False}):  # the reward's name is the user's text
        if not (heights := [4] * (holdout is not None) + [3] * bool(factors)):
            raise InputError("there is nothing to draw: the fit has no hold-out, and a kernel of your own")
        figure = Figure(figsize=(13, sum(heights)), layout="constrained")
        panels = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
        if holdout is not None:
            scatter, errors, calibration = panels[0].subplots(1, 3)
            _draw_scatter(scatter, holdout, reward_name)
            _draw_errors(errors, holdout, reward_name)
            _draw_calibration(calibration, holdout)
        if factors:
            _draw_factors(panels[-1], params, factors)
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


def _draw_factors(figure: SubFigure, params: Params, factors: dict[str, Factor]) -> None:
    kernel = params.kernel()
    for axes, (name, unit) in zip(figure.subplots(1, len(_UNITS), sharey=True), _UNITS.items(), strict=True):
        column = COLUMNS.index(name)
        setting = params.angle if column == ANGLE else getattr(params, f"{name}_scale")
        verdict = "off" if setting is None else "" if factors[name].identified else "not identified"
        axes.set(title=f"{name} ({verdict})" if verdict else name, xlabel=f"difference, {unit}")
        if setting is None:
            axes.set_xticks([])
            continue
        contexts = torch.zeros(200, len(COLUMNS), dtype=torch.float64)
        contexts[:, column] = torch.linspace(
            0, np.pi if column == ANGLE else 3 * float(setting), len(contexts)
        )
        with torch.no_grad():
            similarity = kernel(contexts[:1], contexts).to_dense()[0]
        gaps = contexts[:, column]
        axes.plot(gaps.rad2deg() if column == ANGLE else gaps, similarity)
        axes.locator_params(axis="x", nbins=4)  # long labels in hertz would run together
    figure.supylabel("correlation in the paper's kernel", fontsize="medium")

"""A fit's report in a terminal."""

import math

from rich import box
from rich.console import Console
from rich.table import Table

from mmkernel.fitting.holdout import Score
from mmkernel.fitting.params import Params
from mmkernel.fitting.result import FitResult

_UNITS = {"distance": "m", "doppler": "Hz", "count": "users"}


def print_report(result: FitResult) -> None:
    """Print the fitted values, the verdict on each factor and the hold-out's scores."""
    console, params = Console(highlight=False, markup=False), result.params
    table = Table("Factor", "Fitted", "Identified", box=box.SIMPLE_HEAD)
    for name, factor in result.factors.items():
        table.add_row(name, _fitted(params, name), "yes" if factor.identified else f"no; {factor.reason}")
    console.print(table)
    signal, noise = math.sqrt(params.outputscale), math.sqrt(params.noise)
    console.print(f"Standard deviations: signal {signal:.4g}, noise {noise:.4g}")
    if params.distance_slope:
        console.print(f"The mean changes by {params.distance_slope:+.4g} for each tenfold rise in distance")
    if result.validation:
        console.print("\nValidation, inside the training rows")
        console.print(_scores(result.validation))
    if result.holdout is not None:
        scored, trained = len(result.holdout.rows), len(result.holdout.train_rows)
        console.print(f"\nHold-out: {scored:,} later rows, predicted from the first {trained:,}")
        console.print(_scores(result.holdout.scores))


def _fitted(params: Params, factor: str) -> str:
    if factor != "angle":
        scale = getattr(params, f"{factor}_scale")
        return "off" if scale is None else f"{scale:.4g} {_UNITS[factor]}"
    if params.angle_width is None:
        return params.angle or "off"
    return f"{params.angle}, width {math.degrees(params.angle_width):.3g}°"


def _scores(scores: dict[str, Score]) -> Table:
    table = Table("Model", box=box.SIMPLE_HEAD)
    for heading in ("RMSE", "Log loss", "95% coverage"):
        table.add_column(heading, justify="right")
    for name, score in scores.items():
        table.add_row(name, f"{score.rmse:#.4g}", f"{score.log_loss:.3f}", f"{score.coverage:.1%}")
    return table

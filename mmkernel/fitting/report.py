"""A fit's report, in a screenful of plain words."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mmkernel.context import STATION

if TYPE_CHECKING:
    from mmkernel.fitting.holdout import HoldOut
    from mmkernel.fitting.result import FitResult
    from mmkernel.fitting.source import Source

_UNITS = {"distance": "m", "doppler": "Hz", "count": "users"}
_RIVALS = {"mmkernel": "this model", "kriging": "kriging", "station-mean": "each station's mean"}
_WIDTH, _MARGIN = 100, 10


def report(result: FitResult) -> str:
    """Headed paragraphs: what was read, the model, the kernel, the hold-out, and what to try next."""
    source, lines = result.source, []
    sections = {
        "Read": _read(source) if source else (),
        "Model": _model(result),
        "Kernel": _kernel(result),
        "Hold-out": _hold_out(result.holdout, source.log.reward_unit if source and source.log else ""),
        "Next": result.advice,
    }
    for heading, sentences in sections.items():
        wrapped = [
            line
            for text in sentences
            for line in textwrap.wrap(text, _WIDTH - _MARGIN, break_on_hyphens=False)
        ]
        lines += [f"{'' if at else heading:<{_MARGIN}}{line}" for at, line in enumerate(wrapped)]
    return "\n".join(lines)


def _read(source: Source) -> Iterator[str]:
    reward = source.log.reward_name if source.log else "rewards"
    stations = len(np.unique(source.data.inputs[:, STATION]))
    known = f", with {' and '.join(source.values)}" if source.values else ""
    counts = (
        f"{stations:,} station{'s' * (stations > 1)} in {source.drives:,} drive{'s' * (source.drives > 1)}"
    )
    yield f"{len(source.data.rewards):,} rows of {reward} from {counts}{known}."


def _model(result: FitResult) -> Iterator[str]:
    members = sorted(
        (part for part in result.parts.values() if part.weight), key=lambda part: -(part.weight or 0)
    )
    if (tried := sum(part.rmse is not None for part in result.parts.values())) > 1:
        choice = "this blend" if len(members) > 1 else "one"
        yield f"Of {tried} Gaussian processes, validation by {result.holdout_by} chose {choice}:"
        yield from (f"{part.weight:5.0%}  {part.description}" for part in members)
    else:
        name = members[0].description if members else "the paper's kernel"
        yield f"{name[0].upper()}{name[1:]}, alone."
    if (part := result.parts.get("buildings")) is not None:
        verdict = (
            f"kept: they cut its error by {part.gain / (1 + part.gain):.0%}" if part.kept else "left out"
        )
        yield f"The buildings were tried in one model, and {verdict}."


def _kernel(result: FitResult) -> Iterator[str]:
    params, values = result.params, []
    width = "" if params.angle_width is None else f" to {math.degrees(params.angle_width):.3g}°"
    for name, factor in result.factors.items():
        if (value := params.angle if name == "angle" else getattr(params, f"{name}_scale")) is not None:
            text = f"{value}{width}" if name == "angle" else f"{value:.4g} {_UNITS[name]}"
            values.append(f"{name} {text}" + " (not identified)" * (not factor.identified))
    if values:
        yield f"The paper's, as a bandit takes it: {', '.join(values)}."
    if "paper" in result.parts and not result.parts["paper"].kept:
        yield "For predicting this log, the paper's kernel adds nothing to the other parts."


def _hold_out(holdout: HoldOut | None, unit: str) -> Iterator[str]:
    if holdout is None:
        return
    scores = holdout.scores
    sizes = f"{len(holdout.rows):,} rows were predicted from {len(holdout.train_rows):,} others"
    yield f"{sizes}. They are {holdout.description}."
    for name in (name for name in _RIVALS if name in scores):
        yield f"  RMSE {scores[name].rmse:#.4g} {unit}".rstrip() + f" for {_RIVALS[name]}"
    yield f"The model's 95% intervals held {scores['mmkernel'].coverage:.1%} of those rows."

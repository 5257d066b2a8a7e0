"""A fit's report, in a screenful of plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mmkernel.context import STATION

if TYPE_CHECKING:
    from mmkernel.fitting.holdout import HoldOut
    from mmkernel.fitting.hyperparameters import FittedValue
    from mmkernel.fitting.result import FitResult
    from mmkernel.fitting.source import Source

_RIVALS = {"mmkernel": "this model", "kriging": "kriging", "station-mean": "each station's mean"}
_WIDTH = 100
_MARGIN = 10
"""Characters in a line, and those of them that hold the heading."""
_VAGUE = 1000.0
"""An interval whose ends are further apart than this ratio says nothing."""
_MOST_SUMMARISED = 12
"""Hyperparameters in a result's ``repr``."""


def report_of(result: FitResult, notes: bool = True) -> str:
    """Headed paragraphs: what was read, the model, the kernel, the hold-out, and what to try next.

    With ``notes``, they include the fit's notices. Those of the log's reader are counted.
    """
    source = result.source
    lines = []
    sections = {
        "Read": _read(source) if source else (),
        "Model": _model(result),
        "Kernel": _kernel(result),
        "Hold-out": _hold_out(result.holdout, source.log.reward_unit if source and source.log else ""),
        "Notes": _notes(result) if notes else (),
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


def summary(result: FitResult) -> str:
    """A few lines, for a prompt or a notebook."""
    values = [f"{one.name}={one.value:.4g}" for one in result._values]
    parts = values[:_MOST_SUMMARISED] + ["…"] * (len(values) > _MOST_SUMMARISED)
    if result.holdout is not None:
        parts.append(f"hold-out RMSE {result.holdout.scores['mmkernel'].rmse:.4g}")
    parts.append(_counted(len(result.notices), "notice"))
    return textwrap.fill(f"<FitResult: {', '.join(parts)}; print it for the report>", _WIDTH)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def _read(source: Source) -> Iterator[str]:
    reward = source.log.reward_name if source.log else "rewards"
    stations = len(np.unique(source.data.inputs[:, STATION]))
    others = [
        f"{one.name} ({len(one.categories)} categories)" if one.categories else f"{one.name} (a number)"
        for one in source.layout.covariates
    ]
    others += source.layout.further
    known = f", with {' and '.join(others)}" if others else ""
    counts = f"{_counted(stations, 'station')} in {_counted(source.drives, 'drive')}"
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
    params = result.params
    if params.user_kernel is None:
        form = f"the {params.angle} angle" if params.angle else "no angle"
        doubted = params.angle and "angle" in result.factors and not result.factors["angle"].identified
        title = f"The paper's, as a bandit takes it, with {form}" + (" (not identified)" if doubted else "")
    else:
        title = f"Your {params.user_kernel.name}"
    net = ", net of the other effects" if params.effects_variance else ""
    yield f"{title}{net}:"
    width = max((len(name) for name in result.hyperparameters), default=0)
    for name, one in result.hyperparameters.items():
        value = f"{one.value:.4g} {one.unit}"
        yield f"  {name:<{width}}  {value:<16} {', '.join(_remarks(result, one))}"
    if "paper" in result.parts and not result.parts["paper"].kept:
        yield "For predicting this log, the paper's kernel adds nothing to the other parts."


def _remarks(result: FitResult, value: FittedValue) -> Iterator[str]:
    factor = result.factors.get(value.name.partition("_")[0]) if value.interval else None
    vague = value.interval is not None and value.interval[1] > _VAGUE * value.interval[0]
    if vague or (factor is not None and not factor.identified):
        yield "not identified"
    elif value.interval is not None:
        yield f"95% interval {value.interval[0]:.4g} to {value.interval[1]:.4g}"
    if value.bound:
        yield f"at its {value.bound} bound"
    if value.fixed:
        yield "fixed"


def _notes(result: FitResult) -> Iterator[str]:
    read = result.source.log.notices if result.source and result.source.log else ()
    yield from (notice for notice in result.notices if notice not in read)
    if read:
        yield f"Reading the log left {_counted(len(read), 'notice')}, in result.notices."


def _hold_out(holdout: HoldOut | None, unit: str) -> Iterator[str]:
    if holdout is None:
        return
    scores = holdout.scores
    sizes = f"{len(holdout.rows):,} rows were predicted from {len(holdout.train_rows):,} others"
    yield f"{sizes}. They are {holdout.description}."
    for name in (name for name in _RIVALS if name in scores):
        yield f"  RMSE {scores[name].rmse:#.4g} {unit}".rstrip() + f" for {_RIVALS[name]}"
    yield f"The model's 95% intervals held {scores['mmkernel'].coverage:.1%} of those rows."
    if not holdout.whole_drives:
        yield "No whole drive was held out, so another day's errors may be larger."

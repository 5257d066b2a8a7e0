"""Forward validation inside the training rows, which picks the angle form and the refinements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from mmkernel.fitting.holdout import Forecast, Score, sample_to_score, score, split_by_time
from mmkernel.fitting.module import MarginalLikelihood

VALIDATION_SHARE = 0.5
THINNING = 8
_STRETCHES = 5
_NOISE_FACTORS = np.geomspace(1, 4, 29)
_EVIDENCE_NATS = 5.0
_EXACT_ROWS, _NEIGHBOURS = 1000, 64  # fewer than for a prediction: every stretch of every candidate pays


@dataclass(frozen=True)
class Candidate:
    """One way to fit."""

    angle: str | None
    thinning: int = 1
    sloped: bool = False
    baseline: bool = False
    """Whether the kernel is the ARD RBF."""

    def __str__(self) -> str:
        kernel = "ard-rbf" if self.baseline else self.angle or "no angle"
        return kernel + " thinned" * (self.thinning > 1) + " sloped" * self.sloped


@dataclass(frozen=True)
class Validated:
    """How a candidate, fitted on the rows before the validation slice, did there."""

    module: MarginalLikelihood
    score: Score
    nats: float
    """The log loss over all the scored rows."""
    noise_factor: float
    """How much noisier those rows were than the fit says; 1 unless the evidence is clear."""


def choose(
    first: Candidate, rounds: Sequence[dict[str, list[Any]]], trial: Callable[[Candidate], Validated]
) -> tuple[Candidate, dict[Candidate, Validated]]:
    """In each round, try every combination of the values listed for its fields, and keep the best.

    The lowest log loss wins, but thinning and a slope must each earn their place by a clear margin.
    """
    best, tried = first, {}
    for fields in rounds:
        for values in product(*fields.values()):
            rival = replace(best, **dict(zip(fields, values, strict=True)))
            if rival not in tried:
                tried[rival] = trial(rival)
        best = min(tried, key=lambda c: tried[c].nats + _EVIDENCE_NATS * ((c.thinning > 1) + c.sloped))
    return best, tried


def validate(
    module: MarginalLikelihood,
    contexts: np.ndarray,
    rewards: np.ndarray,
    time: np.ndarray,
    split: tuple[np.ndarray, np.ndarray],
) -> Validated:
    """Predict each stretch of the later rows of ``split`` from all the rows before that stretch.

    One stretch of a drive is one part of town, and its verdict is a matter of luck; several are steadier.
    """
    known, ahead = split
    scored = sample_to_score(ahead)
    gp = replace(module.predictor(), exact_rows=_EXACT_ROWS, neighbours=_NEIGHBOURS)
    mean, variance = np.empty(len(rewards)), np.empty(len(rewards))
    for left in range(_STRETCHES, 0, -1):
        stretch, ahead = split_by_time(ahead, time, 1 - 1 / left)
        asked = np.intersect1d(stretch, scored)
        latent = gp(contexts[known], rewards[known], contexts[asked])
        mean[asked], variance[asked] = latent.mean, latent.std**2
        known = np.concatenate([known, stretch])
    forecasts = (Forecast(mean[scored], np.sqrt(variance[scored] + f * gp.noise)) for f in _NOISE_FACTORS)
    scores = [score(forecast, rewards[scored]) for forecast in forecasts]
    gains = np.array([scores[0].log_loss - other.log_loss for other in scores]) * len(scored)
    factor = _NOISE_FACTORS[gains.argmax()] if gains.max() > _EVIDENCE_NATS else 1.0
    return Validated(module, scores[0], scores[0].log_loss * len(scored), float(factor))

"""The censored likelihood: an observation that says only that a reward lay below a bound.

With the reward y ~ N(f, σ²) and z = (bound − f) / σ, such an observation has the likelihood Φ(z), and

    ∂ log Φ / ∂f = −λ / σ        −∂² log Φ / ∂f² = λ (λ + z) / σ²

where λ = φ(z) / Φ(z) is the inverse Mills ratio. Newton's method therefore treats it as a normal observation
with a residual and a precision of its own, which is Laplace's approximation.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import expit, gammaln, log_ndtr
from torch import Tensor

from mmkernel.basics import Floats, Ints, distinct, one_thread
from mmkernel.context import ANGLE, DISTANCE, STATION, Candidates, offsets
from mmkernel.gp.conditioned import Conditioned
from mmkernel.kernels import MmWaveKernel, freeze

CENSORED_ITERATIONS = 8
_MOST_SQUARES = 256  # of one station
_ANGLE_WIDTH = 0.5  # radians
_DISTANCE_SCALE = 0.3  # as a share of the farthest link
_NUGGET = 0.1  # a variance, for standardised rewards
_LEAST_NOISE = 0.01  # likewise
# A station that loses at a spot loses there every time, so all the bounds in a square count as this many.
_BOUNDS_A_SQUARE = 0.6
_LEAST_BOUND_NOISE = 0.5  # under a sharper bound the mode would cling to it, far above the posterior's mean


def below(z: Tensor) -> tuple[Tensor, Tensor]:
    """The residual, in units of σ, and the precision, in units of 1 / σ², that stand in for y < f + σz."""
    z = z.clamp(-10, 10)
    mills = math.sqrt(2 / math.pi) / torch.special.erfcx(z / -math.sqrt(2))
    return -1 / (mills + z), mills * (mills + z)


def uncensor(log: Candidates, tick: Callable[[], None] = lambda: None) -> tuple[Floats, Floats]:
    """The reward to expect of each of ``L`` links, chosen or not; and how surely each step took its best.

    Each station has a GP over squares of ground, about a line in log distance that all share. Expectation
    maximisation finds them, the noise, and the steps that chose at random and so bound nothing. The time is
    linear in ``L``. ``tick`` is called after each of the :data:`CENSORED_ITERATIONS`.
    """
    rewards = log.clipped
    censored = log.passed_over
    step = log.step
    share = log.censoring
    logged = rewards[~censored]
    centre = logged.mean()
    scale = logged.std() or 1.0
    y = (rewards - centre) / scale
    square, x = _squares(log.contexts)
    links = np.bincount(step)
    left = np.bincount(step, censored)
    log_by_chance = gammaln(left + 1) + gammaln(links - left + 1) - gammaln(links + 1)
    log_odds = math.log(max(share, 1e-300)) - math.log(max(1 - share, 1e-300))
    weight = _BOUNDS_A_SQUARE / np.bincount(square[censored])[square[censored]]
    f = np.zeros(len(x))
    noise = 0.5
    took_best = np.full(len(links), share)
    for _ in range(CENSORED_ITERATIONS):
        # Each square's links become one normal observation, and the GPs are fitted to those.
        spread = np.where(censored, max(noise, _LEAST_BOUND_NOISE), noise) ** 0.5
        z = (y - f[square]) / spread
        precision = spread**-2
        z[censored], factor = (part.numpy() for part in below(torch.from_numpy(z[censored])))
        precision[censored] *= factor * weight * took_best[step[censored]]
        total = np.bincount(square, precision) + 1e-9
        f = _smoothed(x, f + np.bincount(square, precision * spread * z) / total, 1 / total)
        # odds(a step took its best) = prior odds · Π Φ(z) / the chance of choosing those links at random
        noise = max(np.mean((y - f[square])[~censored] ** 2), _LEAST_NOISE)
        log_bounds = np.bincount(step[censored], log_ndtr((y - f[square])[censored] / noise**0.5), len(links))
        took_best = expit(log_odds + log_bounds - log_by_chance)
        tick()
    return np.maximum(centre + scale * f[square], 0.0 if logged.min() >= 0 else -np.inf), took_best


@one_thread()
@torch.inference_mode()
def _smoothed(x: Floats, values: Floats, noise: Floats) -> Floats:
    """The posterior mean at squares that lie station by station, given a noisy value of each."""
    basis = np.column_stack([np.ones(len(x)), np.log1p(x[:, DISTANCE])])
    root = (1 + noise) ** -0.5
    trend = basis @ np.linalg.lstsq(basis * root[:, None], values * root)[0]
    kernel = MmWaveKernel("tapered", _DISTANCE_SCALE * x[:, DISTANCE].max() or 1.0, None, None, _ANGLE_WIDTH)
    fast = freeze(kernel, torch.from_numpy(x), one_station=True)
    edges = (np.flatnonzero(np.diff(x[:, STATION])) + 1).tolist()
    columns = (torch.from_numpy(part).tensor_split(edges) for part in (x, values - trend, noise + _NUGGET))
    means = [Conditioned(fast, *station).at(station[0])[0] for station in zip(*columns, strict=True)]
    smooth = trend + torch.cat(means).numpy()
    return smooth + _NUGGET / (noise + _NUGGET) * (values - smooth)


def _squares(contexts: Floats) -> tuple[Ints, Floats]:
    """Each link's square, and the squares' middles as contexts, station by station."""
    station = distinct(contexts[:, STATION].astype(np.int64))[1]
    offset = offsets(contexts)
    side = np.full(station.max() + 1, np.abs(offset).max() / 32 or 1.0)
    while True:
        corner = (offset / side[station]).round() + 128 + 128j
        keys, square = distinct(station << 16 | (corner.real * 256 + corner.imag).astype(np.int64))
        if not (crowded := np.bincount(keys >> 16) > _MOST_SQUARES).any():
            break
        side[crowded] *= 2**0.5
    middle = (np.bincount(square, offset.real) + 1j * np.bincount(square, offset.imag)) / np.bincount(square)
    x = np.zeros((len(keys), contexts.shape[1]))
    x[:, STATION] = keys >> 16
    x[:, ANGLE] = np.angle(middle)
    x[:, DISTANCE] = np.abs(middle)
    return square, x

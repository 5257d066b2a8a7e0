"""The package's work on made-up data, for the checks and the timings alike.

A model's function sets its work up, and returns the step that is to be repeated.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

import torch
from botorch.acquisition import UpperConfidenceBound
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

import mmkernel
from eval.benchmarks.fleet import City
from eval.benchmarks.models import BatchedGP, contexts
from eval.device.machine import Place
from eval.device.plan import AWARE, COMPACT

Step = Callable[[], Any]
CPU = torch.device("cpu")
NOISE = 0.25
"""The variance that models with fixed hyperparameters assume."""


def made_up_log(stations: int, rows: int) -> tuple[Tensor, Tensor]:
    """``stations × rows × 5`` contexts and their noisy rewards, of about unit size, on the CPU."""
    x = contexts(stations * rows, stations, CPU).view(rows, stations, 5).transpose(0, 1).contiguous()
    station, angle, distance, doppler, users = x.unbind(-1)
    signal = torch.sin(2 * angle + station) + torch.cos(distance / 60) + doppler / 4000 - users / 8
    noise = torch.randn(signal.shape, dtype=signal.dtype, generator=torch.Generator().manual_seed(1))
    return x, signal + 0.3 * noise


def candidates(place: Place, stations: int) -> Step:
    """Each call gives a new context for every station, as ``stations × 1 × 5``."""
    batches = place.put(contexts(stations * 1000, stations, CPU, seed=1)).view(-1, stations, 1, 5)
    calls = count()
    return lambda: batches[next(calls) % len(batches)]


def batched_gp(place: Place, stations: int, rows: int) -> BatchedGP:
    x, y = map(place.put, made_up_log(stations, rows))
    return place.put(BatchedGP(x, y, ScaleKernel(mmkernel.MmWaveKernel())))


def gram(place: Place, rows: int, kernel: Kernel | None = None) -> Step:
    x = place.put(contexts(rows, 1, CPU))
    kernel = place.put(kernel or mmkernel.MmWaveKernel())
    return torch.no_grad()(lambda: kernel(x).to_dense())


def likelihood(place: Place, stations: int, rows: int) -> Step:
    """A step returns the log likelihood per row, then its gradient."""
    return batched_gp(place, stations, rows).ours


def station_gp(place: Place, stations: int, rows: int) -> Step:
    """A step scores a candidate of each station with UCB, adds the best, and returns the scores."""
    x, y = made_up_log(stations, rows)
    model = mmkernel.StationGP(mmkernel.MmWaveKernel(), noise=NOISE)
    model.update(place.put(x.flatten(0, 1)), place.put(y.flatten()))
    index = UpperConfidenceBound(model, 1.0)
    draw = candidates(place, stations)

    @torch.no_grad()
    def step() -> Tensor:
        offered = draw()
        scores = index(offered)
        best = offered[int(scores.argmax())]
        model.update(best, best[:, 1:2].sin())
        return scores

    return step


def fit(place: Place, stations: int, rows: int) -> Step:
    """A step maximises the likelihood of the paper's kernel, and returns the result."""
    x, y = made_up_log(stations, rows)
    log = x.flatten(0, 1).numpy(), y.flatten().numpy()
    return lambda: mmkernel.fit(*log, angle="projected", holdout=0, refine=False, device=str(place.device))


def bandit(place: Place, kind: str) -> Any:
    """A variant with its defaults. Each is imported only when it is asked for, so it fails alone."""
    if kind == AWARE:
        return mmkernel.AwareUCB(device=place.device, dtype=place.dtype)
    return mmkernel.DKUCB(compact=kind == COMPACT, device=place.device, dtype=place.dtype)


def play(bandit: Any, city: City, period: tuple[Any, Any]) -> Any:
    """Let ``bandit`` choose and learn in one of the city's periods, and return its decision."""
    offered, rates = period
    decision = bandit.select(city.vehicles, offered)
    bandit.update(city.vehicles, decision.context, rates[city.vehicles, decision.choice])
    return decision

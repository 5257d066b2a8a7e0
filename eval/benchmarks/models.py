"""The kernel and the posterior against stock GPyTorch and BoTorch."""

import statistics
from collections.abc import Iterator

import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import MaternKernel
from torch import Tensor

from benchmarks import likelihood
from benchmarks.timing import Row, clock, race
from mmkernel import MmWaveKernel, StationGP


def contexts(n: int, stations: int, device: torch.device, seed: int = 0) -> Tensor:
    """``n × 5`` in float64, with the stations in rotation."""
    uniform = torch.rand(n, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    columns = uniform * torch.tensor([6.28, 250, 4000, 8]) - torch.tensor([3.14, 0, 2000, 0])
    columns[:, 3].floor_()
    return torch.cat([(torch.arange(n) % stations).unsqueeze(1), columns], dim=1).to(device)


def gram(device: torch.device) -> Iterator[Row]:
    for dtype in (torch.float64, torch.float32):
        x = contexts(2000, 1, device).to(dtype)
        ours, matern = MmWaveKernel().to(x), MaternKernel(0.5, ard_num_dims=4, active_dims=(1, 2, 3, 4)).to(x)
        matern.lengthscale = x.new_tensor([1, 60, 1e3, 10])
        with torch.no_grad():
            fast = ours(x).to_dense()
        torch.testing.assert_close(fast, ours(x).to_dense(), rtol=0, atol=1e-5)  # against the formulas
        for graph in (False, True):
            name = f"Gram matrix, {str(dtype)[6:]}, {'with' if graph else 'no'} autograd graph"
            with torch.set_grad_enabled(graph):
                row = race(name, *(lambda k=k, x=x: k(x).to_dense() for k in (ours, matern)), same=False)
            yield row


def marginal_likelihood(device: torch.device) -> Iterator[Row]:
    yield race("Marginal likelihood and gradient", *likelihood.pair(device), rounds=2, laps=2)


@torch.no_grad()
def step(device: torch.device, rounds: int = 2, laps: int = 8) -> Iterator[Row]:
    """Both sides score the same 8 candidates with BoTorch's UCB and add the best, again and again."""
    x = contexts(2000, 8, device)
    y = x[:, 1:2].sin()
    ours = StationGP(MmWaveKernel(), noise=0.25)
    ours.update(x, y)
    stock = SingleTaskGP(x, y, covar_module=MmWaveKernel(), outcome_transform=None)
    stock.likelihood.noise = 0.25

    def advance(model: Model, candidates: Tensor) -> tuple[Model, Tensor]:
        index = UpperConfidenceBound(model, beta=1.0)(candidates.unsqueeze(1))
        best = candidates[index.argmax(keepdim=True)]
        if isinstance(model, StationGP):
            model.update(best, best[:, 1].sin())
            return model, index
        return model.condition_on_observations(best, best[:, 1:2].sin()), index

    models: list[Model] = [ours, stock]
    times: list[list[float]] = [[], []]
    indices: list[list[Tensor]] = [[], []]
    for turn in range(rounds):
        batches = contexts(8 * laps, 8, device, seed=turn + 1).split(8)
        for side in (0, 1):
            for candidates in batches:
                start = clock()
                models[side], index = advance(models[side], candidates)
                times[side].append(clock() - start)
                indices[side].append(index)
    torch.testing.assert_close(*map(torch.cat, indices), rtol=0, atol=1e-6)
    yield Row("Score 8 candidates and add one sample", *map(statistics.median, times))

"""The kernel, the likelihood and the posterior against what a user of GPyTorch and BoTorch would write."""

import statistics
from collections.abc import Iterator

import gpytorch
import numpy as np
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from torch import Tensor

from eval.benchmarks.timing import Timing, clock, race
from mmkernel import MmWaveKernel, StationGP
from mmkernel.gp import log_marginal_likelihood


def contexts(n: int, stations: int, device: torch.device, seed: int = 0) -> Tensor:
    """``n × 5`` in float64, with the stations in rotation."""
    uniform = torch.rand(n, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    columns = uniform * torch.tensor([6.28, 250, 4000, 8]) - torch.tensor([3.14, 0, 2000, 0])
    columns[:, 3].floor_()
    return torch.cat([(torch.arange(n) % stations).unsqueeze(1), columns], dim=1).to(device)


def matern(nu: float = 2.5) -> Kernel:
    """The stock rival, with a scale for each column but the station."""
    kernel = MaternKernel(nu, ard_num_dims=4, active_dims=(1, 2, 3, 4))
    kernel.lengthscale = torch.tensor([1, 60, 1e3, 10])
    return kernel


def gram(device: torch.device, rows: int = 2000) -> Iterator[Timing]:
    for dtype in (torch.float64, torch.float32):
        x = contexts(rows, 1, device).to(dtype)
        kernels = MmWaveKernel().to(x), matern(0.5).to(x)
        with torch.no_grad():
            corner = kernels[0](x[:100]).to_dense()  # small enough to go by the formulas
            torch.testing.assert_close(kernels[0](x).to_dense()[:100, :100], corner, rtol=0, atol=1e-5)
            work = f"Gram matrix; {rows:,}², {str(dtype).removeprefix('torch.')}"
            timing = race(
                work, "ARD Matérn-½", *(lambda k=k, x=x: k(x).to_dense() for k in kernels), same=False
            )
        yield timing


class BatchedGP(gpytorch.models.ExactGP):
    """Stock GPyTorch with the stations as a batch: one kernel and noise, and a mean for each."""

    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covariance, self.mean = kernel, gpytorch.means.ConstantMean(batch_shape=x.shape[:1])

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.covariance(x))

    def stock(self) -> Tensor:
        """The log likelihood per row, then its gradient."""
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        with gpytorch.settings.fast_computations(False, False, False):  # Cholesky, not conjugate gradients
            return self._with_gradient(mll(self(*self.train_inputs), self.train_targets).mean())

    def ours(self) -> Tensor:
        """The same by mmkernel, from the rows of all stations in one table."""
        x, y = self.train_inputs[0].flatten(0, 1), self.train_targets.flatten()
        means = self.mean.constant[x[:, 0].long()]
        blocks = np.split(np.arange(len(y)), len(self.train_targets))
        total = log_marginal_likelihood(self.covariance, x, y, self.likelihood.noise, means, blocks)
        return self._with_gradient(total / len(y))

    def _with_gradient(self, value: Tensor) -> Tensor:
        parts = value.detach(), *torch.autograd.grad(value, [p for p in self.parameters() if p.requires_grad])
        return torch.cat([part.reshape(-1) for part in parts])


def likelihood(device: torch.device, stations: int = 16, rows: int = 250) -> Iterator[Timing]:
    x = contexts(stations * rows, stations, device).view(rows, stations, 5).transpose(0, 1).contiguous()
    ours, rival = (BatchedGP(x, x[..., 1].sin(), ScaleKernel(k)).to(x) for k in (MmWaveKernel(), matern()))
    work = f"Likelihood and gradient; {stations} × {rows}"
    yield race(work, "One batched `ExactGP` with Cholesky, on our kernel", ours.ours, ours.stock, rounds=3)
    yield race("The same", "On an ARD Matérn", ours.ours, rival.stock, same=False, rounds=3)
    both = BatchedGP(x, x[..., 1].sin(), ScaleKernel(MmWaveKernel()) + ScaleKernel(matern())).to(x)
    yield race("The same, for our kernel plus a Matérn", "On that sum", both.ours, both.stock, rounds=2)


@torch.no_grad()
def step(device: torch.device, stations: int = 8, rounds: int = 4, laps: int = 10) -> Iterator[Timing]:
    """Both sides score a candidate for each station with BoTorch's UCB and add the best, again and again."""
    x = contexts(250 * stations, stations, device)
    y = x[:, 1:2].sin()
    ours = StationGP(MmWaveKernel(), noise=0.25)
    ours.update(x, y)
    stock = [
        SingleTaskGP(x[s::stations], y[s::stations], covar_module=matern(), outcome_transform=None)
        for s in range(stations)
    ]
    for model in stock:
        model.likelihood.noise = 0.25
    our_index, indices = UpperConfidenceBound(ours, 1.0), [UpperConfidenceBound(m, 1.0) for m in stock]

    def our_step(candidates: Tensor) -> None:
        best = candidates[int(our_index(candidates).argmax())]
        ours.update(best, best[:, 1:2].sin())

    def stock_step(candidates: Tensor) -> None:
        """Each model keeps its caches, and only the chosen one is conditioned."""
        s = int(torch.cat([index(row) for index, row in zip(indices, candidates, strict=True)]).argmax())
        stock[s] = stock[s].condition_on_observations(candidates[s], candidates[s][:, 1:2].sin())
        indices[s] = UpperConfidenceBound(stock[s], 1.0)

    times: dict[object, list[float]] = {our_step: [], stock_step: []}
    for turn in range(rounds + 1):
        batches = contexts(stations * laps, stations, device, seed=turn + 1).view(laps, stations, 1, 5)
        for advance in (our_step, stock_step):
            for candidates in batches:
                start = clock()
                advance(candidates)
                times[advance].append(clock() - start)
    work = f"Score {stations} candidates with UCB and add one; {stations} stations × 250 rows"
    medians = (statistics.median(side[laps:]) for side in times.values())  # the first turn fills caches
    yield Timing(work, "A cached Matérn `SingleTaskGP` for each station", *medians)

"""The nearest work to each of ``workloads``, as a user of stock GPyTorch and BoTorch would write it."""

from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from eval.benchmarks.models import BatchedGP, matern
from eval.device import workloads
from eval.device.machine import Place
from eval.device.workloads import NOISE, Step
from mmkernel import MmWaveKernel
from mmkernel.basics import Floats, Ints

WINDOW = 64
"""The newest samples that the stock bandit keeps for each station."""
PADDING_NOISE = 1e12
"""A row with this variance teaches nothing."""


def gram(place: Place, rows: int) -> Step:
    return workloads.gram(place, rows, matern(0.5))


def likelihood(place: Place, stations: int, rows: int) -> Step:
    return workloads.batched_gp(place, stations, rows).stock


def station_gp(place: Place, stations: int, rows: int) -> Step:
    """A model for each station keeps its caches, and only the chosen one is conditioned."""
    x, y = map(place.put, workloads.made_up_log(stations, rows))
    models = []
    for own_x, own_y in zip(x, y, strict=True):
        model = SingleTaskGP(own_x, own_y[:, None], covar_module=matern(), outcome_transform=None)
        model.likelihood.noise = NOISE
        models.append(model)
    indices = [UpperConfidenceBound(model, 1.0) for model in models]
    draw = workloads.candidates(place, stations)

    @torch.no_grad()
    def step() -> Tensor:
        offered = draw()
        scores = torch.cat([index(row) for index, row in zip(indices, offered, strict=True)])
        best = int(scores.argmax())
        models[best] = models[best].condition_on_observations(offered[best], offered[best][:, 1:2].sin())
        indices[best] = UpperConfidenceBound(models[best], 1.0)
        return scores

    return step


class _FittableGP(BatchedGP, GPyTorchModel):
    _num_outputs = 1


def fit(place: Place, stations: int, rows: int) -> Step:
    x, y = map(place.put, workloads.made_up_log(stations, rows))

    def step() -> None:
        model = place.put(_FittableGP(x, y, ScaleKernel(MmWaveKernel())))
        with gpytorch.settings.fast_computations(False, False, False):
            fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))

    return step


class Choices(NamedTuple):
    choice: Ints
    context: Floats
    index: Floats


class CentralUCB:
    """GP-UCB with the stations as the batch of one ``ExactGP``. It sends no messages and tunes nothing."""

    def __init__(self, place: Place, stations: int, reward_scale: float) -> None:
        self._place = place
        self._reward_scale = reward_scale
        self._kernel = place.put(matern())
        self._samples = place.put(torch.zeros(stations, WINDOW, 6))  # a context, then its reward
        self._seen = np.zeros(stations, np.int64)

    @torch.no_grad()
    def select(self, vehicles: Ints, contexts: Floats) -> Choices:
        flat = contexts.reshape(-1, 5)
        stations, ranks = _ranks_by_station(flat)
        queries = self._samples.new_zeros(len(self._seen), ranks.max() + 1, 5)
        where = self._indices(stations, ranks)
        queries[where] = self._place.put(torch.from_numpy(flat))
        with gpytorch.settings.fast_computations(False, False, False), gpytorch.settings.fast_pred_var():
            posterior = self._model()(queries)
            index = (posterior.mean + posterior.stddev)[where]
        index = index.view(contexts.shape[:2]).cpu().numpy()
        choice = index.argmax(axis=1)
        return Choices(choice, contexts[np.arange(len(vehicles)), choice], index)

    def update(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        stations, ranks = _ranks_by_station(contexts)
        rows = torch.from_numpy(np.column_stack([contexts, rewards / self._reward_scale]))
        self._samples[self._indices(stations, (self._seen[stations] + ranks) % WINDOW)] = self._place.put(
            rows
        )
        self._seen += np.bincount(stations, minlength=len(self._seen))

    def _model(self) -> gpytorch.models.ExactGP:
        width = int(np.clip(self._seen.max(), 1, WINDOW))
        noise = np.where(np.arange(width) < self._seen[:, None], NOISE, PADDING_NOISE)
        likelihood = FixedNoiseGaussianLikelihood(self._place.put(torch.from_numpy(noise)))
        samples = self._samples[:, :width]
        return _ZeroMeanGP(samples[..., :5], samples[..., 5], likelihood, self._kernel).eval()

    def _indices(self, *arrays: Ints) -> tuple[Tensor, ...]:
        return tuple(torch.from_numpy(array).to(self._place.device) for array in arrays)


class _ZeroMeanGP(gpytorch.models.ExactGP):
    def __init__(
        self, x: Tensor, y: Tensor, likelihood: FixedNoiseGaussianLikelihood, kernel: Kernel
    ) -> None:
        super().__init__(x, y, likelihood)
        self.kernel = kernel

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


def _ranks_by_station(contexts: Floats) -> tuple[Ints, Ints]:
    """The station of each of ``n × 5`` contexts, and how many earlier ones have the same."""
    stations = contexts[:, 0].astype(np.int64)
    order = np.argsort(stations, kind="stable")
    ranks = np.empty_like(stations)
    ranks[order] = np.arange(len(order)) - np.searchsorted(stations[order], stations[order])
    return stations, ranks

"""DK-UCB against Algorithm 1 written out with sets and dense solves."""

import math
from collections import defaultdict

import numpy as np
import pytest
import torch

from mmkernel import DKUCB, MmWaveKernel, StationGP
from mmkernel.bandit import Policy, UCBIndex
from tests import reference
from tests.bandit import toy

pytestmark = pytest.mark.filterwarnings("ignore::mmkernel.errors.IndefiniteKernelWarning")


def gap(a, b):
    return abs(a[2] * np.exp(1j * a[1]) - b[2] * np.exp(1j * b[1]))


class Dense(Policy):
    def __init__(self, settings, **kernel):
        super().__init__()
        self.settings, self.kernel, self.log = settings, kernel, []
        self.held, self.synced, self.pool = defaultdict(list), defaultdict(list), defaultdict(list)
        self.centre = {}

    def data(self, rows):
        return np.reshape([self.log[i][1] for i in rows], (-1, 5)), np.array([self.log[i][2] for i in rows])

    def logdet(self, rows):
        x, _ = self.data(rows)
        return np.linalg.slogdet(np.eye(len(x)) + reference.gram(x, x, **self.kernel) / self.settings.noise)[
            1
        ]

    def score(self, vehicles, contexts, mask):
        s, scores = self.settings, np.zeros((3, *mask.shape))
        for i, c in zip(*mask.nonzero(), strict=True):
            known = self.data([row for station in range(4) for row in self.held[vehicles[i], station]])[1]
            centre, scale = (
                (s.prior_level * known.mean(), known.std() or abs(known.mean())) if len(known) else (0, 1)
            )
            centre, scale = (0, 1) if s.prior == "paper" else (centre, scale)
            rows = self.held[vehicles[i], c]
            x, y = self.data(rows)
            mean, variance = reference.posterior(
                x, (y - centre) / scale, contexts[i, c, None], s.noise, **self.kernel
            )
            alpha = s.alpha
            if s.schedule == "lemma":
                radius = math.sqrt(4 * math.log(s.horizon / s.failure_probability) + 2 * self.logdet(rows))
                alpha = math.sqrt(s.noise) * (s.norm_bound + radius)
            mean, std = centre + scale * mean[0], scale * math.sqrt(max(variance[0, 0], 0))
            scores[:, i, c] = mean + alpha * std / math.sqrt(s.noise), mean, std
        return tuple(scores)

    def learn(self, vehicles, contexts, rewards):
        s = self.settings
        for vehicle, x, y in zip(vehicles, contexts, rewards, strict=True):
            key = vehicle, int(x[0])
            self.held[key].append(len(self.log))
            self.log.append((vehicle, x, y))
            new = self.held[key][len(self.synced[key]) :]
            gain = self.logdet(self.held[key]) - self.logdet(
                new if s.trigger == "paper" else self.synced[key]
            )
            due = key not in self.centre or gap(x, self.centre[key]) > s.subspace_radius_m
            if s.sync_threshold < math.inf and (
                due or not s.sync_threshold or len(new) * gain > s.sync_threshold
            ):
                self.sync(key, new, x)

    def sync(self, key, new, x):
        self.pool[key[1]] += new
        others = {i for i in self.pool[key[1]][-self.settings.station_window :] if self.log[i][0] != key[0]}
        radius = self.settings.subspace_radius_m if self.settings.sync_threshold else math.inf
        near = {i for i in others if gap(self.log[i][1], x) < radius}
        download = sorted(near - set(self.held[key]))
        self.held[key] += download
        self.synced[key], self.centre[key] = list(self.held[key]), x
        self.communication.syncs += 1
        self.communication.bytes_shared += 2 * 69 + 48 * (len(new) + len(download))
        self.communication.rows_offered += len(others)
        self.communication.rows_in_subspace += len(near)


@pytest.mark.parametrize(
    ("options", "angle"),
    [
        ({}, "projected"),
        ({"sync_threshold": 5.0, "subspace_radius_m": 30.0}, "projected"),
        ({"sync_threshold": 0.0}, "projected"),
        ({"sync_threshold": math.inf}, "projected"),
        ({"station_window": 20}, "projected"),
        ({"schedule": "lemma"}, "projected"),
        ({"prior": "paper", "alpha": 2.0}, "projected"),
        ({"trigger": "paper"}, "paper"),
    ],
    ids=str,
)
def test_decisions_and_traffic_match_the_dense_algorithm(options, angle):
    fast = DKUCB(MmWaveKernel(angle), **{"noise": 0.1, "alpha": 0.3, "adaptive": False} | options)
    dense = Dense(fast.settings, angle=angle)
    for t in range(70):
        toy.assert_same(toy.step(fast, t)[0], toy.step(dense, t)[0], 1e-8)
    assert fast.communication == dense.communication
    assert (fast.communication.syncs == 0) == (fast.settings.sync_threshold == math.inf)


def test_the_index_is_the_botorch_acquisition():
    x, queries = reference.contexts(60), reference.contexts(12, seed=1)
    y, bandit = reference.rewards(x), toy.bandit(sync_threshold=math.inf, prior_level=1.0)
    bandit.update(np.zeros(60), x, y)
    decision = bandit.select([0], queries[None])
    gp = StationGP(MmWaveKernel(), noise=0.1 * y.var(), mean=y.mean(), outputscale=y.var())
    gp.update(x, y)
    index = UCBIndex(gp, alpha=0.3)(torch.tensor(queries)[:, None])
    np.testing.assert_allclose(index, decision.mean[0] + 0.3 / math.sqrt(0.1) * decision.std[0], atol=1e-9)
    assert decision.choice[0] == index.argmax()


def test_the_papers_kernel_runs_and_its_negative_variances_are_counted():
    x, queries = (reference.contexts(n, 1, seed=n) * [1, 1, 0, 0, 0] for n in (150, 30))
    y, bandit = x[:, 1], DKUCB(MmWaveKernel("paper"), noise=0.01, sync_threshold=math.inf, prior_level=1.0)
    mean, covariance = reference.posterior(x, y - y.mean(), queries, 0.01, angle="paper")
    bandit.update(np.zeros(150), x, y)
    np.testing.assert_allclose(bandit.select([0], queries[None]).mean[0], mean + y.mean(), atol=1e-6)
    assert bandit.negative_variances == (covariance.diagonal() < 0).sum() > 0

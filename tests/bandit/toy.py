"""A small world for bandit tests: vehicles that cross a square with four stations."""

import numpy as np
import pytest

from mmkernel import DKUCB, AwareUCB, MmWaveKernel
from tests import reference

STATIONS = np.array([-80 - 80j, 80 - 80j, -80 + 80j, 80 + 80j])
LIFETIME = 24

both = pytest.mark.parametrize("compact", [False, True], ids=["exact", "compact"])
every = pytest.mark.parametrize("kind", ["dk-ucb", "dk-ucb-compact", "dk-ucb-aware"])


def period(t, spacing=4):
    """Vehicles, contexts, mask and the reward of every candidate. A vehicle enters every `spacing`."""
    vehicles = np.arange(max(int((t - LIFETIME) // spacing) + 1, 0), int(t // spacing) + 1)
    heading = np.exp(1j * np.pi / 2 * (vehicles % 4))
    position = heading * (13.0 * (t - vehicles * spacing) - 150 + 1j * (20 + vehicles % 3 * 25))
    offset = position[:, None] - STATIONS
    angle, distance = np.angle(offset), np.abs(offset)
    doppler = -1200 * np.cos(np.angle(heading)[:, None] - angle)
    station, count = np.broadcast_arrays(np.arange(4), (vehicles[:, None] + t // 5) % 3)
    noise = np.random.default_rng(t).normal(0, 0.2, offset.shape)
    rewards = 8 - distance / 60 + 3 * np.sin(2 * angle + station) + noise
    return vehicles, np.stack([station, angle, distance, doppler, count], axis=-1), distance < 190, rewards


def bandit(compact=False, **options):
    return DKUCB(
        MmWaveKernel(**reference.DEFAULTS), compact=compact, **{"noise": 0.1, "alpha": 0.3} | options
    )


def variant(kind, **keywords):
    if kind == "dk-ucb-aware":
        return AwareUCB(**keywords)
    return DKUCB(compact=kind == "dk-ucb-compact", **keywords)


class Side:
    """A bandit that stands for a process of its own: what it sends waits here."""

    def __init__(self, build, *arguments, **options):
        self._sent = []
        self.bandit = build(*arguments, transport=lambda sent: self._sent.extend(sent) or [], **options)

    def flush(self):
        sent, self._sent = self._sent, []
        return sent


def stored(bandit):
    """How many samples the stations have counted."""
    if "station_side" in (state := bandit.state_dict()):
        return len(state["station_side"]["learner"]["samples"]["slots"])
    return sum(len(s["log"]) if "log" in s else s["progress"][0] for _, s in state["stations"])


def step(policy, t, spacing=4, transform=lambda rewards: rewards):
    """Play one period; return the decision and the mean regret."""
    vehicles, contexts, mask, rewards = period(t, spacing)
    rewards = transform(rewards)
    if t:
        policy.remove_vehicles(np.setdiff1d(period(t - 1, spacing)[0], vehicles))
    decision = policy.select(vehicles, contexts, mask)
    earned = rewards[np.arange(len(vehicles)), decision.choice]
    policy.update(vehicles, decision.context, earned)
    return decision, np.mean(np.where(mask, rewards, -np.inf).max(axis=1) - earned)


def regret(policy, start, stop, **options):
    return np.mean([step(policy, t, **options)[1] for t in range(start, stop)])


def miss(decision, t, spacing=4):
    """How far the chosen candidates' means were from their rewards."""
    return np.abs(decision.mean - period(t, spacing)[3])[np.arange(len(decision.choice)), decision.choice]


def median_miss(policy, start, stop):
    return np.median(np.concatenate([miss(step(policy, t)[0], t) for t in range(start, stop)]))


def assert_same(first, second, tolerance=0.0):
    np.testing.assert_array_equal(first.choice, second.choice)
    np.testing.assert_allclose(first.mean, second.mean, rtol=0, atol=tolerance)
    np.testing.assert_allclose(first.std, second.std, rtol=0, atol=tolerance)

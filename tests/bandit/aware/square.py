"""A small world in which vehicles circle among four stations, and collide in their beams."""

import numpy as np

from mmkernel.bandit.aware import AwareSettings, AwareUCB

STATIONS = np.array([-70 - 70j, 70 - 70j, -70 + 70j, 70 + 70j])
STATIONS_M = np.column_stack([STATIONS.real, STATIONS.imag])


def aware(transport=None, **options):
    return AwareUCB(AwareSettings(**options), transport=transport)


def period(t, count=6):
    """Vehicles and their contexts."""
    vehicles = np.arange(count)
    speeds = (0.11 + 0.037 * (vehicles % 7)) * (-1) ** vehicles
    offsets = ((25 + vehicles % 3 * 15) * np.exp(1j * (vehicles + speeds * t)))[:, None] - STATIONS
    contexts = np.zeros((count, 4, 5))
    contexts[..., 0], contexts[..., 1], contexts[..., 2] = np.arange(4), np.angle(offsets), abs(offsets)
    return vehicles, contexts


def rates(contexts, interference):
    """The reward of every link. A beam takes in whoever is near its bearing."""
    station, bearing, distance = np.moveaxis(contexts[..., :3], -1, 0)
    gain = 1e4 * (100 / distance) ** 2 * np.exp(1.5 * np.sin(3 * bearing + 2 * station))
    apart = np.angle(np.exp(1j * (bearing[:, None] - bearing)))
    overlap = (np.exp(-((apart / 0.08) ** 2)) + 1e-4) * (1 - np.eye(len(gain)))[..., None]
    return np.log2(1 + gain / (1 + interference * (overlap * gain).sum(axis=1)))


def play(policy, periods, interference=0.1, count=6, transform=lambda rewards: rewards, handover=0.0):
    """For each of the ``periods``, the choices and the mean regret."""
    choices, regrets = [], []
    for t in periods:
        vehicles, contexts = period(t, count)
        decision, rewards = policy.select(vehicles, contexts), rates(contexts, interference)
        earned = rewards[vehicles, decision.choice]
        changed = decision.choice != (choices or [decision.choice])[-1]
        policy.update(vehicles, decision.context, transform(earned * (1 - handover * changed)))
        choices.append(decision.choice)
        regrets.append((rewards.max(axis=1) - earned).mean())
    return np.array(choices), np.array(regrets)


def samples(policy):
    """The columns of the samples that the stations hold."""
    return policy.state_dict()["station_side"]["learner"]["samples"]

"""What a user did before `stored/record_0_3.py` saved, and does next. It means the same to release 0.3."""

import numpy as np

from mmkernel import read_log
from tests import district
from tests.release.scenario import period, play

__all__ = ["play"]
FITTED_OPTIONS = {"distance_scale": 40.0, "angle_width": 0.4}


def log():
    return read_log(district.table(40))


def choose_without_rewards(policy):
    """Each vehicle has one candidate in the last two periods, so that its context is known."""
    play(policy, range(6))
    for t in (6, 7):
        vehicles, contexts, _ = period(t)
        policy.select(vehicles, contexts[:, t % 3, None])


def give_late_rewards(policy):
    """Returns the observations of the samples that the stations then hold, summed."""
    for t in (6, 7):
        vehicles, contexts, rewards = period(t)
        policy.update(vehicles, contexts[:, t % 3], rewards[:, t % 3])
    samples = policy.state_dict()["station_side"]["learner"]["samples"]
    return {"unknown": float(samples["unknown"].sum()), "seen": np.sum(samples["seen"], 0, float).tolist()}

"""Synthetic logs with known hyperparameters, drawn from the kernel's plain definition."""

import numpy as np
import pandas as pd
import torch

from mmkernel.context import COLUMNS
from mmkernel.fitting import FitSettings, Params
from mmkernel.fitting.model.params import StationMean

TRUTH = Params(
    angle="tapered",
    angle_width=2.0,
    distance_scale=60.0,
    doppler_scale=6000.0,
    count_scale=12.0,
    outputscale=9.0,
    noise=0.5,
    mean=15.0,
    stations=(StationMean("a", 0, 10.0), StationMean("b", 1, 20.0)),
)


def random_contexts(sizes, generator):
    """``sizes[k]`` rows at station ``k``, shuffled."""
    station = generator.permutation(np.repeat(np.arange(len(sizes)), sizes))
    ranges = np.array([(-np.pi, np.pi), (10, 250), (-1e3, 1e3), (1, 6)])
    contexts = np.column_stack([station, generator.uniform(*ranges.T, size=(len(station), 4))])
    contexts[:, 4] //= 1
    return contexts


def draw(sizes, truth=TRUTH, seed=0):
    """Contexts and rewards, where station ``k`` has the mean ``10 (k + 1)``."""
    generator = np.random.default_rng(seed)
    contexts = random_contexts(sizes, generator)
    rewards = 10 * (contexts[:, 0] + 1) + truth.distance_slope * np.log10(contexts[:, 2])
    for station, size in enumerate(sizes):
        rows = contexts[:, 0] == station
        with torch.no_grad():
            gram = truth.kernel()(torch.as_tensor(contexts[rows])).to_dense().numpy()
        factor = np.linalg.cholesky(truth.outputscale * gram + truth.noise * np.eye(size))
        rewards[rows] += factor @ generator.normal(size=size)
    return contexts, rewards


def as_table(contexts, rewards):
    """A log in our own columns, whose stations are named a, b, …"""
    table = pd.DataFrame(contexts, columns=COLUMNS).assign(rate=rewards, time=np.arange(len(rewards)))
    return table.assign(station=[chr(ord("a") + int(id_)) for id_ in contexts[:, 0]])


QUICK = {"angle": "projected", "settings": FitSettings(block_rows=64)}
MASTS = np.array([[0.0, 0.0], [300.0, 40.0], [120.0, 260.0]])


def drive_test(places=150, seed=0, shared_db=6.0, noise_db=1.5):
    """Power from three masts at random places, with path loss and smooth shadowing that they all share."""
    generator = np.random.default_rng(seed)
    position = np.repeat(generator.uniform(-50, 350, (places, 2)), 3, axis=0)
    station = np.tile(np.arange(3), places)
    power = -20 - 30 * np.log10(np.hypot(*(position - MASTS[station]).T) + 10)
    power += shared_db * np.sin(position[:, 0] / 25) * np.cos(position[:, 1] / 30)
    columns = {
        "x": 5e5 + position[:, 0],
        "y": 4e6 + position[:, 1],
        "station": np.array(list("abc"))[station],
    }
    return pd.DataFrame(columns | {"rate": power + generator.normal(0, noise_db, len(power))})


STATIONS = pd.DataFrame({"station": list("abc"), "x": 5e5 + MASTS[:, 0], "y": 4e6 + MASTS[:, 1]})

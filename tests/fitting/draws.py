"""Synthetic logs with known hyperparameters, drawn from the kernel's plain definition."""

import numpy as np
import pandas as pd
import torch

from mmkernel.context import COLUMNS
from mmkernel.fitting import Params
from mmkernel.fitting.params import StationMean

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

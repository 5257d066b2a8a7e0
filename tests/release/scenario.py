"""What a user does with stored files. `record.py` plays it with a release, and the tests with today's code.

It uses nothing but the released interface, and no other test's helpers, so it means the same to both.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from gpytorch.kernels import MaternKernel, ScaleKernel

from mmkernel import MmWaveKernel
from mmkernel.fitting import predict
from mmkernel.kernels import StationKernel

STATIONS = np.array([-70 - 60j, 90 - 40j, 10 + 80j])
RUN = {
    "periods": 8,
    "seed": 3,
    "device": "cpu",
    "dtype": "float64",
    "max_distance_m": 180,
    "map": {"source": "town.osm"},
    "stations": {"count": 4},
    "traffic": {"trip_m": 300, "arrival_rate": 0.2},
    "radio": {"model": "umi"},
    "policies": ["dk-ucb", "dk-ucb-compact", "gauss-ard", "linucb", "sd-cc-ucb", "random", "wcs"],
}
SWEEP = {key: RUN[key] for key in RUN if key != "seed"} | {"seeds": [3], "policies": ["linucb"]}
DEFAULT_RUN = {key: RUN[key] for key in RUN if key != "policies"}
LEARNERS_SWEEP = SWEEP | {"policies": ["dk-ucb", "dk-ucb-compact", "dk-ucb-aware"]}
LOGGED_RUN = {
    "device": "cpu",
    "dtype": "float64",
    "channel_log": {"file": "scans.csv"},
    "stations": {"file": "stations.csv"},
    "radio": {"measurement_error_db": 1.0},
    "policies": {"a3": {"measure_share": 0.5}, "dk-ucb-compact": {"measure_share": 0.5}},
}
FOOTPRINTS = [[(20, -30), (50, -30), (50, 0), (20, 0)], [(-40, 20), (-10, 20), (-10, 45)]]
PLAIN_FIT = {"angle": "projected", "refine": False, "holdout": 0}
MINIBATCHES = {"exact_rows": 4, "block_rows": 8, "batch_rows": 16}


def period(t):
    """Four vehicles that circle among three stations: their ids, contexts and every candidate's reward."""
    vehicles = np.arange(4) + t // 8
    offset = (60 + 10 * vehicles[:, None]) * np.exp(1j * (1.7 * vehicles[:, None] + t / 6)) - STATIONS
    station, count = np.broadcast_arrays(np.arange(3), (vehicles[:, None] + t) % 3)
    angle, distance = np.angle(offset), np.abs(offset)
    contexts = np.stack([station, angle, distance, 900 * np.sin(angle - t / 6), count], axis=-1)
    return (
        vehicles,
        contexts,
        600 - 2 * distance + 150 * np.sin(2 * angle + station) + 20 * np.sin(t * distance),
    )


def play(bandit, periods):
    """Run the loop, and return the choices, means and deviations of every period."""
    decisions = []
    for t in periods:
        vehicles, contexts, rewards = period(t)
        decisions.append(decision := bandit.select(vehicles, contexts))
        bandit.update(vehicles, decision.context, rewards[np.arange(4), decision.choice])
    return {name: [getattr(one, name).tolist() for one in decisions] for name in ("choice", "mean", "std")}


def play_measuring(bandit, periods):
    """Since 0.4: the same, with the powers of the half of the links that the bandit asks for."""
    found = {"asked": [], "choice": [], "mean": []}
    for t in periods:
        vehicles, contexts, rewards = period(t)
        asked = bandit.to_measure(vehicles, contexts, share=0.5)
        decision = bandit.select(vehicles, contexts, measured=np.where(asked, rewards / 20 - 100, np.nan))
        bandit.update(vehicles, decision.context, rewards[np.arange(4), decision.choice])
        found["asked"].append(asked.tolist())
        found["choice"].append(decision.choice.tolist())
        found["mean"].append(decision.mean.tolist())
    return found


def play_wide(bandit, periods):
    """Since 0.4: the same, with a sixth column."""
    found = {"choice": [], "mean": []}
    for t in periods:
        vehicles, contexts, rewards = period(t)
        decision = bandit.select(vehicles, with_heights(contexts))
        bandit.update(vehicles, decision.context, rewards[np.arange(4), decision.choice])
        found["choice"].append(decision.choice.tolist())
        found["mean"].append(decision.mean.tolist())
    return found


def with_heights(contexts):
    return np.concatenate([contexts, 2 + np.sin(contexts[..., 2:3])], axis=-1)


def wide_kernel():
    return MmWaveKernel(active_dims=range(5)) * MaternKernel(active_dims=[5])


def wide_forecast(params):
    x, y = rows(range(8))
    found = predict(params, with_heights(x), y, with_heights(rows([9])[0]))
    return {"mean": found.mean.tolist(), "std": found.std.tolist()}


def rows(periods):
    """The contexts and rewards of all candidates in some periods."""
    _, contexts, rewards = zip(*map(period, periods), strict=True)
    return np.reshape(contexts, (-1, 5)), np.ravel(rewards)


def fit_rows():
    """A fit's checkpoint knows its rows to the last bit, in which one processor's arctangent differs."""
    stored = np.array(json.loads(Path("fit-rows.json").read_text()))
    return stored[:, :-1], stored[:, -1]


def large_forecasts(params):
    """From rows that are pooled, cut into districts, and taken as nearest neighbours."""
    found = []
    for periods, fitted in ((20, params), (80, params), (3400, params), (80, replace(params, blend=None))):
        x, y = rows(np.arange(periods) % 97)
        x[:, 2] += np.arange(len(x)) / len(x)
        one = predict(fitted, x, y, rows([9])[0], time=np.arange(len(y)) // 12, exact_rows=100, neighbours=20)
        found.append({"mean": one.mean.tolist(), "std": one.std.tolist(), "noise": one.noise})
    return found


def sender(outbox):
    """A transport that keeps what is sent, as one to another process would."""

    def send(messages):
        outbox.extend(messages)
        return []

    return send


def moments(gp):
    """A GP's mean and variance at new contexts."""
    posterior = gp.posterior(rows([9])[0])
    return {"mean": posterior.mean.ravel().tolist(), "std": posterior.variance.sqrt().ravel().tolist()}


def own_kernel():
    return ScaleKernel(MaternKernel(ard_num_dims=2, active_dims=[1, 2]) * StationKernel(active_dims=[0]))


def informed_forecast(params):
    """With the fit's covariates, if it has any, at their typical values."""
    found = predict(params, *rows(range(8)), rows([9])[0])
    return {"mean": found.mean.tolist(), "std": found.std.tolist()}

"""How far results on a device lie from those of the CPU in float64."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eval.benchmarks.fleet import City
from eval.device import workloads
from eval.device.machine import Place, running_on

REFERENCE = ("cpu", "float64", 1)
STEPS = 10
"""Of ``StationGP``, each of which adds a row."""
ROUNDING = {"float64": 1e-8, "float32": 1e-4}
"""The gap allowed in one calculation: about half of a type's digits, which is more than TF32 keeps."""
LEARNING = {"float64": 1e-5, "float32": 1e-2}
"""The gap allowed in a bandit, whose periods build on each other's rounding."""
OPTIMUM = 1e-2
"""The gap allowed between two fits, since rounding can change the epoch at which one stops."""
NEAR_TIES = 0.02
"""The share of choices that may differ."""

Findings = dict[str, dict[str, Any]]
"""For each thing compared, its ``gap``, the gap ``allowed``, and whether it ``passed``."""


def finding(gap: float, allowed: float) -> dict[str, Any]:
    """A gap that is not finite fails, and is given as ``None``, since JSON has no NaN."""
    return {
        "gap": float(gap) if np.isfinite(gap) else None,
        "allowed": allowed,
        "passed": bool(gap <= allowed),
    }


def relative_gap(found: Any, expected: Any) -> float:
    """The largest difference, over the largest expected size."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape:
        raise AssertionError(f"the result's shape is {found.shape}, and the CPU's {expected.shape}")
    return np.abs(found - expected).max() / np.abs(expected).max()


def gram(size: tuple[int, ...], *where: Any) -> Findings:
    found, expected = _both("gram", size, 1, where)
    return {"Values": finding(relative_gap(found, expected), ROUNDING[where[1]])}


def likelihood(size: tuple[int, ...], *where: Any) -> Findings:
    (found,), (expected,) = _both("likelihood", size, 1, where)
    return {
        "Value": finding(relative_gap(found[0], expected[0]), ROUNDING[where[1]]),
        "Gradient": finding(relative_gap(found[1:], expected[1:]), ROUNDING[where[1]]),
    }


def station_gp(size: tuple[int, ...], *where: Any) -> Findings:
    found, expected = _both("station_gp", size, STEPS, where)
    return {"UCB, as rows are added": finding(relative_gap(found, expected), ROUNDING[where[1]])}


def fit(size: tuple[int, ...], *where: Any) -> Findings:
    """Both fitted models predict on the CPU, so that the fits alone differ."""
    queries = workloads.contexts(200, size[0], workloads.CPU, seed=2)
    answers = []
    for side in (where, REFERENCE):
        with running_on(*side) as place:
            model = workloads.fit(place, *size)().model()
        with torch.no_grad():
            posterior = model.posterior(queries)
            answers.append(torch.cat([posterior.mean, posterior.variance.sqrt()]).cpu().numpy())
    return {"The fitted mean and deviation": finding(relative_gap(*answers), OPTIMUM)}


def bandit(kind: str, vehicles: int, periods: int, *where: Any) -> Findings:
    """Halfway, the device's bandit is saved, and a twin is loaded that must go on exactly as it does.

    All learn the CPU's choices, so that one near tie does not send them different ways.
    """
    city = City(vehicles)
    reference = workloads.bandit(Place(workloads.CPU, "float64"), kind)
    decisions: list[list[Any]] = []
    with running_on(*where) as place:
        bandits = [reference, workloads.bandit(place, kind)]
        for index in range(periods):
            if index == periods // 2:
                bandits.append(_saved_and_loaded(bandits[1], place))
            offered, rates = city.period(index)
            decisions.append([one.select(city.vehicles, offered) for one in bandits])
            played = decisions[-1][0]
            for one in bandits:
                one.update(city.vehicles, played.context, rates[city.vehicles, played.choice])

    expected, found = ([period[side] for period in decisions] for side in (0, 1))
    loaded = [period[2] for period in decisions[periods // 2 :]]
    differing = np.mean([ours.choice != theirs.choice for ours, theirs in zip(found, expected, strict=True)])
    return {
        "Mean and deviation": finding(_moments_gap(found, expected), LEARNING[place.dtype]),
        "Share of choices that differ": finding(differing, NEAR_TIES),
        "Saved and loaded, against unbroken": finding(_moments_gap(loaded, found[periods // 2 :]), 0.0),
    }


def _both(work: str, size: tuple[int, ...], steps: int, where: tuple[Any, ...]) -> list[np.ndarray]:
    """The results of a workload's first ``steps``: the device's, then the reference's."""
    results = []
    for side in (where, REFERENCE):
        with running_on(*side) as place:
            step = getattr(workloads, work)(place, *size)
            results.append(np.stack([_fetched(step(), place) for _ in range(steps)]))
    return results


def _fetched(result: Tensor, place: Place) -> np.ndarray:
    """Work that quietly moved to the CPU or to float64 would agree all too well."""
    if (result.device.type, result.dtype) != (place.device.type, getattr(torch, place.dtype)):
        raise AssertionError(
            f"asked for {place.dtype} on {place.device}, got {result.dtype} on {result.device}"
        )
    return result.cpu().numpy()


def _saved_and_loaded(policy: Any, place: Place) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bandit.npz")
        policy.save(path)
        return type(policy).load(path, device=place.device)


def _moments_gap(found: list[Any], expected: list[Any]) -> float:
    return relative_gap(*([(one.mean, one.std) for one in side] for side in (found, expected)))

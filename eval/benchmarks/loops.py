"""The bandit loops on ray-traced Helsinki."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from eval.benchmarks.numpy_loop import NumPyDKUCB
from eval.benchmarks.timing import Row, clock
from eval.processes import peak_gb
from mmkernel.bandit.policy import Policy
from mmkernel.bandit.registry import make_policy, policy_options
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.sim import Player, RunSettings, World, simulate


def settings(periods: int, device: torch.device, arrival_rate: float = 0.3, **more: Any) -> RunSettings:
    traffic = {"arrival_rate": arrival_rate}
    return RunSettings.from_dict(
        {"periods": periods, "seed": 1, "device": str(device), "traffic": traffic, **more}
    )


class Pair(Policy):
    """Times two policies on the same calls. The first one's choices are played."""

    def __init__(self, *policies: Policy) -> None:
        super().__init__()
        self.policies, self.seconds = policies, [0.0] * len(policies)
        self.decisions = self.disagreements = 0

    def _both(self, method: str, *arguments: Any) -> list[Any]:
        results = []
        for side, policy in enumerate(self.policies):
            start = clock()
            results.append(getattr(policy, method)(*arguments))
            self.seconds[side] += clock() - start
        return results

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Floats:
        first, second = self._both("select", vehicles, contexts, mask)
        self.decisions += len(vehicles)
        self.disagreements += int((first.choice != second.choice).sum())
        return (np.arange(mask.shape[1]) == first.choice[:, None]).astype(float)

    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        self._both("update", vehicles, contexts, rewards)

    def remove_vehicles(self, vehicles: Any) -> None:
        self._both("remove_vehicles", vehicles)


def against_numpy(device: torch.device, periods: int = 1000) -> Iterator[Row | str]:
    for dtype, allowed in (("float64", 1e-3), ("float32", 1e-2)):  # rounding breaks near ties differently
        options = policy_options("dk-ucb", {"adaptive": False})  # the NumPy loop is Algorithm 1 alone
        pair = Pair(make_policy("dk-ucb", options, device=device, dtype=dtype), NumPyDKUCB(options, dtype))
        result = simulate(settings(periods, device), policies={"pair": pair}, keep_logs=False, clock=clock)
        if pair.disagreements > allowed * pair.decisions:
            raise AssertionError(f"{pair.disagreements} of {pair.decisions} decisions differ in {dtype}")
        ours, theirs = (seconds / periods for seconds in pair.seconds)
        yield Row(f"`dk-ucb`, a period of {periods}, {dtype} / a NumPy and SciPy loop", ours, theirs)
        yield f"{dtype}: {pair.disagreements} of {pair.decisions} decisions differ from NumPy's."
    yield Row(f"The simulator, a period of {periods} / `dk-ucb`", result.simulator_seconds.mean(), ours)


def compact_against_exact(device: torch.device, periods: int = 3000) -> Iterator[Row]:
    run = settings(periods, device, policies=["dk-ucb-compact", "dk-ucb"])
    times = (
        policy.seconds.mean() for policy in simulate(run, keep_logs=False, clock=clock).policies.values()
    )
    yield Row(f"`dk-ucb-compact`, a period of {periods} / `dk-ucb`", *times)


def fleet_size(device: torch.device, periods: int = 300) -> Iterator[Row | str]:
    per_decision = []
    for arrival_rate in (3.0, 0.3):
        world = World(settings(periods, device, arrival_rate))
        player = Player(make_policy("dk-ucb-compact", device=device, dtype="float32"), 40, clock)
        outcomes = [player.step(world.period(index)) for index in range(periods)]
        decisions = sum(len(outcome.vehicles) for outcome in outcomes)
        per_decision.append(sum(outcome.seconds for outcome in outcomes) / decisions)
        calls = [_tensor_calls(player, world, index) for index in range(periods, periods + 20)]
        yield f"{decisions / periods:.0f} vehicles: {min(calls)} to {max(calls)} tensor calls a period."
    yield Row("`dk-ucb-compact`, a decision in ten times the fleet / the default fleet", *per_decision)


class _Counter(TorchFunctionMode):
    calls = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += func.__name__ != "__get__"  # reading a shape or a dtype is no call
        return func(*args, **kwargs or {})


def _tensor_calls(player: Player, world: World, index: int) -> int:
    period = world.period(index)
    period.links.rates(np.where(period.mask.any(axis=1), 0, -1))  # so that the channel's work is done
    with _Counter() as counter:
        player.step(period)
    return counter.calls


def memory(device: torch.device, periods: int = 3000, limit_gb: float = 4.0) -> Iterator[str]:
    """The process's peak at arrival rate 0.7, so run it alone. A run stops if it passes the limit."""
    for name, window in (("a window of 512", 512), ("its whole history", 0)):  # a peak cannot be reset
        world = World(settings(periods, device, 0.7))
        policy = make_policy("dk-ucb", {"station_window": window}, device=device, dtype="float32")
        player, played, took = Player(policy, 40, clock), 0, 0.0
        while played < periods and peak_gb() <= limit_gb:
            took += player.step(world.period(played)).seconds
            played += 1
        yield f"`dk-ucb` with {name}: {played} periods in {took:.0f} s, peak {peak_gb():.2f} GB."

"""The run loop: all policies in lockstep, on the same traffic and fading."""

import hashlib
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from mmkernel.bandit import ChannelPolicy, Policy, WarmStart, make_policy
from mmkernel.basics import to_plain
from mmkernel.errors import InputError
from mmkernel.io import PathLike, State, save_state
from mmkernel.sim.checkpoints import FORMAT, VERSION, read_checkpoint
from mmkernel.sim.history import History, columns_of
from mmkernel.sim.player import Player, Stopwatch
from mmkernel.sim.provenance import class_name, differences, foreign_settings
from mmkernel.sim.results import RunResult
from mmkernel.sim.scans import Playback
from mmkernel.sim.settings import RunSettings
from mmkernel.sim.warm import offline_log_for
from mmkernel.sim.world import World

_WORLD_SERIES = np.dtype([("outages", np.int64), ("simulator_seconds", float)])

Policies = Mapping[str, Policy | ChannelPolicy]


def simulate(
    settings: RunSettings,
    *,
    keep_logs: bool = True,
    world: World | None = None,
    policies: Policies | None = None,
    clock: Stopwatch = time.perf_counter,
    progress: Callable[[int], object] | None = None,
) -> RunResult:
    """Run all periods.

    Args:
        settings: the world, the policies and the number of periods.
        keep_logs: keep every context and rate, the only thing whose memory grows with the traffic.
        world: use this world, perhaps with a changed channel, in place of the settings'.
        policies: label to a ready-made policy, in place of the settings'.
        clock: what ``seconds`` are measured with; ``time.process_time`` gives CPU time.
        progress: called after each period with the number done.
    """
    run = Run(settings, keep_logs=keep_logs, world=world, policies=policies, clock=clock)
    while not run.finished:
        run.step()
        if progress is not None:
            progress(run.periods_done)
    return run.result()


class Run:
    """A run that can be stepped, saved and restored. The arguments are those of :func:`simulate`."""

    def __init__(
        self,
        settings: RunSettings,
        *,
        keep_logs: bool = True,
        world: World | None = None,
        policies: Policies | None = None,
        clock: Stopwatch = time.perf_counter,
    ) -> None:
        self._ready_made = policies is not None
        policies = _make_policies(settings) if policies is None else policies
        self.world = world or World(settings)
        if isinstance(self.world.traffic, Playback):
            settings = replace(settings, periods=min(settings.periods, self.world.traffic.periods))
        self.settings = settings
        self.periods_done = 0
        self._own = self._own_at_start(policies)
        self.world.check_memory(settings.periods, len(policies), keep_logs)
        self._clock, self._keep_logs = clock, keep_logs
        self._series = np.zeros(settings.periods, _WORLD_SERIES)
        self._histories = self._new_histories(policies)
        self.warm_start: WarmStart | None = None
        """What was assumed of the settings' log, once the policies have learned it."""

    @property
    def finished(self) -> bool:
        return self.periods_done >= self.settings.periods

    def warm_up(self) -> None:
        """Teach the policies the settings' log, if there is one. The first :meth:`step` does so too."""
        if self.settings.warm_start.file is None or self.periods_done or self.warm_start:
            return
        log = offline_log_for(self.settings.warm_start, self.world)
        for history in self._histories.values():
            history.warm_start_from(log)
        self.warm_start = log.report

    def step(self) -> None:
        """Play the next period with every policy."""
        if self.finished:
            raise InputError(f"the run has finished its {self.settings.periods} periods")
        self.warm_up()
        start, index = self._clock(), self.periods_done
        period = self.world.period(index)
        self._own |= self.world.own_parts()
        in_policies = sum(history.play(index, period) for history in self._histories.values())
        self._series[index] = (~period.mask.any(axis=1)).sum(), self._clock() - start - in_policies
        self.periods_done += 1

    def result(self) -> RunResult:
        """The periods played so far."""
        done = self.periods_done
        fleet = self.world.traffic.fleet(max(done - 1, 0) * self.settings.period_s)
        policies = {label: history.result(done) for label, history in self._histories.items()}
        world: dict[str, Any] = {
            **columns_of(self._series[:done]),
            "last_fleet": fleet,
            "report": {**self.world.report(done), "own": dict(self._own)},
        }
        if self.warm_start:
            world["report"]["warm_start"] = to_plain(self.warm_start)
        return RunResult(self.settings, self.world.scene, policies, **world)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint atomically. Traffic and fading need no saving: they follow from the settings."""
        try:
            histories = {
                label: history.state_dict(self.periods_done) for label, history in self._histories.items()
            }
            state = {"run": self._identity(self.settings), "series": self._series[: self.periods_done]}
            state["warm_start"] = self.warm_start and to_plain(self.warm_start)
            save_state(path, FORMAT, VERSION, {**state, "own": self._own, "tracks": histories})
        except (NotImplementedError, TypeError, OSError) as error:
            raise InputError(f"cannot write the checkpoint {path}: {error}") from error

    def restore(self, path: PathLike) -> None:
        """Continue from a checkpoint that a run with the same settings and map saved.

        A run that an earlier release began keeps that release's defaults, which :attr:`settings` shows.
        """
        state, settings = read_checkpoint(path), self.settings
        try:
            if difference := self._difference(state, settings):
                from mmkernel.sim.legacy import upgraded_run

                state, settings = upgraded_run(state, settings)
                difference = self._difference(state, settings)
            if difference:
                raise InputError(f"cannot resume from {path}: {difference}")
            if settings != self.settings:
                self.settings = settings
                if not self._ready_made:
                    self._histories = self._new_histories(_make_policies(settings))
            for label, history in self._histories.items():
                history.load_state_dict(state["tracks"][label])
            self._own |= state.get("own", {})
            self.periods_done = len(state["series"])
            self.warm_start = WarmStart(**state["warm_start"]) if state.get("warm_start") else None
            self._series[: self.periods_done] = state["series"]
        except (KeyError, TypeError, NotImplementedError) as error:
            raise InputError(f"cannot resume from {path}: {type(error).__name__}: {error}") from error

    def _own_at_start(self, policies: Policies) -> dict[str, str]:
        """What the user gave the run in place of what its settings would make."""
        own = self.world.own_parts()
        if foreign := foreign_settings(self.world.settings, self.settings):
            own["world_settings"] = ", ".join(foreign)
        if self._ready_made:
            own["policies"] = ", ".join(f"{label} = {class_name(one)}" for label, one in policies.items())
        return own

    def _new_histories(self, policies: Policies) -> dict[str, History]:
        scene, settings, histories = self.world.scene, self.settings, {}
        timing = {"period_s": settings.period_s, "handover_s": settings.handover_s}
        for label, policy in policies.items():
            player = Player(policy, len(scene.stations_m), self._clock, **timing)
            player.begin(scene)
            histories[label] = History(player, settings.periods, self._keep_logs)
        return histories

    def _identity(self, settings: RunSettings) -> dict[str, Any]:
        scene = self.world.scene
        outlines = shapely.get_coordinates([*scene.buildings, *scene.roads])
        geometry = b"".join(array.tobytes() for array in (outlines, scene.heights_m, scene.stations_m))
        checksum = hashlib.sha256(geometry).hexdigest()[:12]
        extras = {"keep_logs": self._keep_logs, "the checksum of the map and stations": checksum}
        if self.world.traffic_checksum is not None:
            extras["the checksum of the traffic"] = self.world.traffic_checksum
        return {**settings.to_dict(), **extras}

    def _difference(self, state: State, settings: RunSettings) -> str | None:
        """The first thing that sets a checkpoint's run apart from this one."""
        return next(differences(state["run"], self._identity(settings)), None)


def _make_policies(settings: RunSettings) -> Policies:
    device: Any = settings.device
    if device != "cpu":  # a run of NumPy policies on the CPU need not load torch
        from mmkernel.basics import resolve_device

        device = resolve_device(device)
    policies = {}
    for label, entry in settings.policies.items():
        options = {name: value for name, value in entry.items() if name != "kind"}
        policies[label] = make_policy(
            entry["kind"], options, seed=settings.seed, device=device, dtype=settings.dtype
        )
    return policies

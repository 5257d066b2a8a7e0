"""The run loop: all policies in lockstep, on the same traffic and fading."""

import copy
import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import shapely

from mmkernel.arrays import Floats
from mmkernel.bandit.offline import OfflineLog, WarmStart
from mmkernel.bandit.policy import ChannelPolicy, Communication, Policy, warm_start_from
from mmkernel.bandit.registry import make_policy
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.io import PathLike, State, load_state, save_state
from mmkernel.records import to_plain
from mmkernel.sim.player import Clock, Player
from mmkernel.sim.rates import Rates
from mmkernel.sim.results import LOG_COLUMNS, PolicyResult, RunResult
from mmkernel.sim.settings import RunSettings
from mmkernel.sim.upgrade import same_command, upgraded_settings, upgraded_track, with_rates
from mmkernel.sim.warm import world_experience
from mmkernel.sim.world import Period, World

FORMAT, VERSION = "mmkernel-checkpoint", 3
_WORLD_SERIES = np.dtype([("outages", np.int64), ("simulator_seconds", float)])
_POLICY_SERIES = np.dtype(
    [
        ("vehicles", np.int64),
        ("rate_sum_bps", float),
        ("regret_bps", float),
        ("syncs", np.int64),
        ("bytes_shared", np.int64),
        ("seconds", float),
        ("handovers", np.int64),
        ("ping_pongs", np.int64),
    ]
)

Policies = Mapping[str, Policy | ChannelPolicy]


def simulate(
    settings: RunSettings,
    *,
    keep_logs: bool = True,
    world: World | None = None,
    policies: Policies | None = None,
    clock: Clock = time.perf_counter,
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
        clock: Clock = time.perf_counter,
    ) -> None:
        self._own_policies = policies is None
        policies = _make_policies(settings) if policies is None else policies
        self.settings, self.world, self.periods_done = settings, world or World(settings), 0
        self.world.check_memory(settings.periods, len(policies), keep_logs)
        self._clock, self._keep_logs = clock, keep_logs
        self._series = np.zeros(settings.periods, _WORLD_SERIES)
        self._tracks = self._new_tracks(policies)
        self.warm_start: WarmStart | None = None
        """What was assumed of the settings' log, once the policies have learned it."""

    @property
    def finished(self) -> bool:
        return self.periods_done >= self.settings.periods

    def warm_up(self) -> None:
        """Teach the policies the settings' log, if there is one. The first :meth:`step` does so too."""
        if self.settings.warm_start.file is None or self.periods_done or self.warm_start:
            return
        log = world_experience(self.settings.warm_start, self.world)
        for track in self._tracks.values():
            track.warm_start_from(log)
        self.warm_start = log.report

    def step(self) -> None:
        """Play the next period with every policy."""
        if self.finished:
            raise InputError(f"the run has finished its {self.settings.periods} periods")
        self.warm_up()
        start, index = self._clock(), self.periods_done
        period = self.world.period(index)
        in_policies = sum(track.play(index, period) for track in self._tracks.values())
        self._series[index] = (~period.mask.any(axis=1)).sum(), self._clock() - start - in_policies
        self.periods_done += 1

    def result(self) -> RunResult:
        """The periods played so far."""
        done = self.periods_done
        fleet = self.world.traffic.fleet(max(done - 1, 0) * self.settings.period_s)
        policies = {label: track.result(done) for label, track in self._tracks.items()}
        world: dict[str, Any] = {
            **_columns(self._series[:done]),
            "last_fleet": fleet,
            "report": self.world.report(done),
        }
        if self.warm_start:
            world["report"]["warm_start"] = to_plain(self.warm_start)
        return RunResult(self.settings, self.world.scene, policies, **world)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint atomically. Traffic and fading need no saving: they follow from the settings."""
        try:
            tracks = {label: track.state_dict(self.periods_done) for label, track in self._tracks.items()}
            state = {"run": self._identity(self.settings), "series": self._series[: self.periods_done]}
            state["warm_start"] = self.warm_start and to_plain(self.warm_start)
            save_state(path, FORMAT, VERSION, {**state, "tracks": tracks})
        except (NotImplementedError, TypeError, OSError) as error:
            raise InputError(f"cannot write the checkpoint {path}: {error}") from error

    def restore(self, path: PathLike) -> None:
        """Continue from a checkpoint that a run with the same settings and map saved.

        A run that an earlier release began keeps that release's defaults, which :attr:`settings` shows.
        """
        state = load_state(path, FORMAT, VERSION)
        try:
            state, settings = self._upgraded(state)
            for difference in _differences(state["run"], self._identity(settings)):
                raise InputError(f"cannot resume from {path}: {difference}")
            if settings != self.settings:
                self.settings = settings
                if self._own_policies:
                    self._tracks = self._new_tracks(_make_policies(settings))
            for label, track in self._tracks.items():
                track.load_state_dict(state["tracks"][label])
            self.periods_done = len(state["series"])
            self.warm_start = WarmStart(**state["warm_start"]) if state.get("warm_start") else None
            self._series[: self.periods_done] = state["series"]
        except (KeyError, TypeError, NotImplementedError) as error:
            raise InputError(f"cannot resume from {path}: {type(error).__name__}: {error}") from error

    def _new_tracks(self, policies: Policies) -> dict[str, "_Track"]:
        scene, settings, tracks = self.world.scene, self.settings, {}
        timing = {"period_s": settings.period_s, "handover_s": settings.handover_s}
        for label, policy in policies.items():
            if hasattr(policy, "set_layout"):
                policy.set_layout(scene.stations_m, scene.buildings)
            player = Player(policy, len(scene.stations_m), self._clock, **timing)
            tracks[label] = _Track(player, settings.periods, self._keep_logs)
        return tracks

    def _upgraded(self, state: State) -> tuple[State, RunSettings]:
        """A checkpoint in today's form, and the settings with which this run would continue it."""
        names = self.settings.to_dict()
        stored = {name: value for name, value in state["run"].items() if name in names}
        if stored.keys() == names.keys() and upgraded_settings(stored) == stored:
            return state, self.settings
        then, tracks = RunSettings.from_dict(upgraded_settings(stored)), state["tracks"]
        if "handover_s" not in stored:
            tracks = {label: upgraded_track(track, then.period_s) for label, track in tracks.items()}
        tracks = {label: with_rates(track) for label, track in tracks.items()}
        state = {**state, "run": {**state["run"], **then.to_dict()}, "tracks": tracks}
        return state, then if same_command(stored, self.settings) else self.settings

    def _identity(self, settings: RunSettings) -> dict[str, Any]:
        scene = self.world.scene
        outlines = shapely.get_coordinates([*scene.buildings, *scene.roads])
        geometry = b"".join(array.tobytes() for array in (outlines, scene.heights_m, scene.stations_m))
        checksum = hashlib.sha256(geometry).hexdigest()[:12]
        extras = {"keep_logs": self._keep_logs, "the checksum of the map and stations": checksum}
        if self.world.traffic_checksum is not None:
            extras["the checksum of the traffic"] = self.world.traffic_checksum
        return {**settings.to_dict(), **extras}


class _Track:
    """A player and the record of its periods."""

    def __init__(self, player: Player, periods: int, keep_log: bool) -> None:
        self._player = player
        self._series = np.zeros(periods, _POLICY_SERIES)
        self._log = [np.empty((0, len(LOG_COLUMNS)))] if keep_log else None
        self._last_stations = np.empty(0, np.int64)
        self._handovers_known = True
        self._rates: Rates | None = Rates()
        self._counted: Communication | None = None

    def warm_start_from(self, log: OfflineLog) -> None:
        """Give the policy a log. What it sends for that counts towards the next period."""
        self._counted = self._player.communication
        if isinstance(self._player.policy, Policy):
            warm_start_from(self._player.policy, log)

    def play(self, index: int, period: Period) -> float:
        """Play and record one period; return the seconds spent inside the policy."""
        before, self._counted = self._counted or self._player.communication, None
        outcome = self._player.step(period)
        after = self._player.communication
        self._series[index] = (
            period.mask.any(axis=1).sum(),
            outcome.rates_bps.sum(),
            outcome.regret_bps,
            after.syncs - before.syncs,
            after.bytes_shared - before.bytes_shared,
            outcome.seconds,
            outcome.handovers,
            outcome.ping_pongs,
        )
        if self._rates is not None:
            self._rates.add(outcome.rates_bps)
        self._last_stations = np.full(len(period.fleet.ids), -1)
        self._last_stations[period.fleet.ids.searchsorted(outcome.vehicles)] = outcome.contexts[:, STATION]
        if self._log is not None:
            times = np.full(len(outcome.vehicles), period.time_s)
            self._log.append(np.column_stack([times, outcome.vehicles, outcome.contexts, outcome.rates_bps]))
        return outcome.seconds

    def result(self, periods: int) -> PolicyResult:
        negatives = getattr(self._player.policy, "negative_variances", None)
        columns = _columns(self._series[:periods])
        if not self._handovers_known:
            columns.update(handovers=None, ping_pongs=None)
        return PolicyResult(
            **columns,
            communication=self._player.communication,
            rates=copy.deepcopy(self._rates),
            log=self._whole_log(),
            last_stations=self._last_stations,
            negative_variances=None if negatives is None else int(negatives),
        )

    def state_dict(self, periods: int) -> State:
        record: State = {
            "series": self._series[:periods],
            "log": self._whole_log(),
            "last": self._last_stations,
        }
        record["rates"] = self._rates and self._rates.state_dict()
        return {"player": self._player.state_dict(), "handovers_known": self._handovers_known, **record}

    def load_state_dict(self, state: State) -> None:
        self._player.load_state_dict(state["player"])
        for name in _POLICY_SERIES.names or ():
            self._series[name][: len(state["series"][name])] = state["series"][name]
        self._handovers_known = state["handovers_known"]
        self._log = None if state["log"] is None else [state["log"]]
        self._rates = state["rates"] and Rates.restored(state["rates"])
        self._last_stations = state["last"]

    def _whole_log(self) -> Floats | None:
        return None if self._log is None else np.concatenate(self._log)


def _make_policies(settings: RunSettings) -> Policies:
    device: Any = settings.device
    if device != "cpu":  # a run of NumPy policies on the CPU need not load torch
        from mmkernel.devices import resolve_device

        device = resolve_device(device)
    policies = {}
    for label, entry in settings.policies.items():
        options = {name: value for name, value in entry.items() if name != "kind"}
        policies[label] = make_policy(
            entry["kind"], options, seed=settings.seed, device=device, dtype=settings.dtype
        )
    return policies


def _columns(series: Any) -> dict[str, Any]:
    return {name: series[name].copy() for name in series.dtype.names}


def _differences(saved: dict[str, Any], now: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in {**saved, **now}:
        if key not in saved or key not in now:
            yield f"{prefix}{key} is {'new' if key in now else 'now missing'}"
        elif isinstance(saved[key], dict) and isinstance(now[key], dict):
            yield from _differences(saved[key], now[key], f"{prefix}{key}.")
        elif saved[key] != now[key]:
            yield f"{prefix}{key} was {saved[key]!r} and is now {now[key]!r}"

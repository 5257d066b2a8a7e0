"""The summaries and checkpoints of earlier releases' runs, which are held against today's settings."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mmkernel.compat import upgraded_policy, without_retired
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.io import State
from mmkernel.sim.checkpoints import read_checkpoint
from mmkernel.sim.handovers import UNATTACHED, attach
from mmkernel.sim.rates import Rates
from mmkernel.sim.results import LOG_COLUMNS
from mmkernel.sim.settings import DEFAULT_POLICIES, RunSettings, policy_table

_AWARE_KERNEL = ("angle", "angle_width", "distance_scale")
_FIRST_DEFAULT_POLICIES = ["dk-ucb-compact", "dk-ucb", "nearest", "random"]
_SECOND_DEFAULT_POLICIES = ["dk-ucb-aware", "dk-ucb-compact", "dk-ucb", "a3", "nearest", "random"]


def upgraded_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values for ``RunSettings.from_dict`` that repeat the run of a stored summary or checkpoint."""
    return _with_policies(values, upgraded_policy)


def upgraded_run(state: State, settings: RunSettings) -> tuple[State, RunSettings]:
    """A checkpoint in today's form, and the settings with which a run of ``settings`` would continue it."""
    stored = _stored_settings(state, settings)
    if _is_current(stored) and stored.keys() == settings.to_dict().keys():
        return state, settings
    if not _runs_only_our_policies(stored, settings):
        raise InputError(f"cannot resume: the checkpoint's policies were {', '.join(stored['policies'])}")
    then, tracks = RunSettings.from_dict(upgraded_settings(stored)), state["tracks"]
    if "handover_s" not in stored:
        tracks = {label: _with_handovers(track, then.period_s) for label, track in tracks.items()}
    tracks = {label: _with_rates(track) for label, track in tracks.items()}
    state = {**state, "run": {**state["run"], **then.to_dict()}, "tracks": tracks}
    return state, then if _same_command(stored, settings) else settings


def earlier_run_checkpoint(settings: RunSettings, folder: Path) -> Path | None:
    """The checkpoint of this command, if a release named it after the settings with that day's defaults."""
    for path in sorted(folder.glob("*.npz"), key=lambda path: -path.stat().st_mtime):
        with suppress(InputError, KeyError):
            stored = _stored_settings(read_checkpoint(path), settings)
            if _runs_only_our_policies(stored, settings) and _same_command(stored, settings):
                return path
    return None


def _runs_only_our_policies(stored: Mapping[str, Any], settings: RunSettings) -> bool:
    """Comparing settings imports their policies, and another command's code must not be run."""
    kinds = {entry["kind"] for entry in settings.policies.values()}
    return all(entry["kind"] in kinds for entry in stored["policies"].values())


def _stored_settings(state: State, settings: RunSettings) -> dict[str, Any]:
    names = settings.to_dict()
    return {name: value for name, value in state["run"].items() if name in names}


def _same_command(stored: Mapping[str, Any], settings: RunSettings) -> bool:
    """Whether ``settings`` differ from those ``stored`` only in newer defaults and retired options."""
    asked, meant = _current(settings.to_dict()), _current(stored)
    named_by_default = list(asked["policies"]) in (list(DEFAULT_POLICIES), _SECOND_DEFAULT_POLICIES)
    if named_by_default and list(meant["policies"]) == _default_policies(stored):
        asked["policies"] = {label: asked["policies"].get(label) for label in meant["policies"]}
    for label, entry in meant["policies"].items():
        ignored_params = entry["kind"] == "dk-ucb-aware" and "angle" not in stored["policies"][label]
        if ignored_params:
            entry |= {name: (asked["policies"].get(label) or {}).get(name) for name in _AWARE_KERNEL}
    return asked == meant


def _default_policies(stored: Mapping[str, Any]) -> list[str]:
    """Those of the release that stored these settings."""
    if "handover_s" not in stored:
        return _FIRST_DEFAULT_POLICIES
    return list(DEFAULT_POLICIES) if _is_current(stored) else _SECOND_DEFAULT_POLICIES


def _is_current(stored: Mapping[str, Any]) -> bool:
    return "measurement_error_db" in stored["radio"]


def _current(values: Mapping[str, Any]) -> dict[str, Any]:
    kept = _with_policies(values, lambda entry: without_retired(entry, entry["kind"]))
    return RunSettings.from_dict(kept).to_dict()


def _with_policies(values: Mapping[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    if "policies" not in values:
        return dict(values)
    policies = {label: change(entry) for label, entry in policy_table(values["policies"]).items()}
    return {**values, "policies": policies}


def _with_rates(track: State) -> State:
    """Add the distribution of rates to one policy's part of a checkpoint, if that kept its log."""
    if "rates" in track or track["log"] is None:
        return {"rates": None, **track}
    (rates := Rates()).add(track["log"][:, -1])
    return {**track, "rates": rates.state_dict()}


def _with_handovers(track: State, period_s: float) -> State:
    """Add handovers to one policy's part of a checkpoint. Without its log, they stay unknown."""
    present, log = track["player"]["vehicles"], track["log"]
    counts = np.zeros((2, len(track["series"])), np.int64)
    rows = np.empty((0, len(LOG_COLUMNS))) if log is None else log
    times_s, (vehicles, stations) = rows[:, 0], rows[:, [1, 2 + STATION]].astype(np.int64).T
    everyone = np.union1d(vehicles, present)
    attachments = np.full(len(everyone), UNATTACHED)
    times_s, starts = np.unique(times_s, return_index=True)
    for time_s, now in zip(times_s, np.split(np.arange(len(rows)), starts)[1:], strict=True):
        changes = attach(attachments, everyone.searchsorted(vehicles[now]), stations[now], time_s)
        counts[:, round(time_s / period_s)] = np.sum(changes, axis=1)
    series = {name: track["series"][name] for name in track["series"].dtype.names}
    return {
        **track,
        "player": {**track["player"], "attachments": attachments[everyone.searchsorted(present)]},
        "series": {**series, "handovers": counts[0], "ping_pongs": counts[1]},
        "handovers_known": log is not None,
    }

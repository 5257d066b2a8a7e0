"""What was stored by mmkernel 0.1, in today's terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mmkernel.context import STATION
from mmkernel.io import State
from mmkernel.sim.handovers import UNATTACHED, attach
from mmkernel.sim.results import LOG_COLUMNS
from mmkernel.sim.settings import DEFAULT_POLICIES, RunSettings, policy_table

_FIRST_DEFAULT_POLICIES = ["dk-ucb-compact", "dk-ucb", "nearest", "random"]
_FIRST_BEHAVIOUR = {kind: {"prior_level": 1.0} for kind in ("dk-ucb", "gauss", "gauss-ard")}
"""By kind, the options added since whose default is not what 0.1 did, with the value that is."""


def upgraded_policy(entry: Mapping[str, Any]) -> dict[str, Any]:
    """A stored policy's kind and options, with those that now keep it as it was."""
    return {**_FIRST_BEHAVIOUR.get(entry["kind"], {}), **entry}


def upgraded_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values for ``RunSettings.from_dict`` that repeat the run of a stored summary or checkpoint."""
    if "handover_s" in values or "policies" not in values:
        return dict(values)
    policies = policy_table(values["policies"])
    return {**values, "policies": {label: upgraded_policy(entry) for label, entry in policies.items()}}


def same_command(stored: Mapping[str, Any], settings: RunSettings) -> bool:
    """Whether ``settings`` differ from those that 0.1 ``stored`` only by what has become a default since."""
    asked, meant = settings.to_dict(), RunSettings.from_dict(stored).to_dict()
    if (list(meant["policies"]), list(asked["policies"])) == (_FIRST_DEFAULT_POLICIES, [*DEFAULT_POLICIES]):
        asked["policies"] = {label: asked["policies"].get(label) for label in meant["policies"]}
    return asked == meant


def upgraded_track(track: State, period_s: float) -> State:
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

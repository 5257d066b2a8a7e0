"""The files of the aware variant in releases 0.2 and 0.3.

A stored bandit keeps the kernel and the forecasts that it had, and learns as today's does from then on.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mmkernel.basics import Floats, Ints, find, groups, spans
from mmkernel.compat.awaited import upgraded_awaited
from mmkernel.compat.layout import AIM, BEARING, DEPTH, GAP, RANGE, numbered_keys, owners_of, polar_cell
from mmkernel.compat.options import without_retired
from mmkernel.compat.shell import blank_shell_of_0_3, upgraded_shell, upgraded_tally
from mmkernel.io import State

_BEARINGS = 96  # of a field's grid
_RINGS = 32
_NOBODY = -1.0  # the aim of an interferer that is absent


class TunedKernel(NamedTuple):
    """What a policy of version 1 had learned of its kernel, in today's terms."""

    tuning: State
    """The tuner's state."""
    scales: State | None
    prior_variance: float
    noise: float


def upgraded_aware_document(document: State, start: State) -> State:
    """A file of version 1 or 2 as today's. ``start`` holds the options with which a kernel begins."""
    if "options" in document:
        tunes_itself = document["state"]["station_columns"]["scales"] is not None
        return document | {"start": start if tunes_itself else None}
    options = {"dtype": "float64", "adaptive": False, **without_retired(document["settings"])}
    gaussian = document["settings"]["kernel"] == "gaussian"
    return {"options": options, "start": start, "state": document["state"] | {"gaussian": gaussian}}


def upgraded_aware_state(state: State, blank: State) -> State:
    """A state of version 2 in today's layout. ``blank`` is that of a policy that has learned nothing."""
    side = state["station_side"]
    old = side["learner"]
    unmeasured = blank["station_side"]["learner"]
    learner = {
        "samples": old["samples"],
        "powers": unmeasured["powers"],
        "trainer": unmeasured["trainer"] | {name: old[name] for name in ("radio", "optimiser", "steps")},
        "tuner": {"tuner": old["scales"], "noise": old["noise"], "unread": old["unread"]},
        "updates": old["lessons"],
        "news": 0,
    }
    stations = np.union1d(side["surroundings"]["survey"]["keys"], state["station_columns"]["keys"])
    open_links = len(side["open"][0])
    changed = {
        "learner": learner,
        "awaited": upgraded_awaited(side["awaited"], state["vehicles"]["keys"], stations),
        "open": [*side["open"], np.full(open_links, np.nan)] if open_links else None,
    }
    tally = upgraded_tally(old["moments"], old["lowest"])
    shell = upgraded_shell(state, old["utility"], tally, lambda: _lesson_held(state))
    return blank | state | shell | {"station_side": side | changed}


def _lesson_held(state: State) -> State:
    """All that the stations hold, as the lesson of a log."""
    samples = state["station_side"]["learner"]["samples"]
    columns = state["station_columns"]
    stations = columns["keys"][find(columns["slots"], owners_of(samples["keys"]))]
    own = samples["seen"][..., 0].astype(float)
    contexts = np.zeros((len(stations), 5))
    contexts[:, :3] = np.column_stack([stations, own[:, BEARING], 100 * np.exp(own[:, RANGE])])
    log = state["probation"]
    in_the_log = log["expected"][find(log["keys"], stations), polar_cell(contexts[:, 1], contexts[:, 2])]
    expected = np.where((samples["censored"] > 0) & np.isfinite(in_the_log), in_the_log, samples["reward"])
    details = {name: samples[name] for name in ("seen", "changed", "unknown", "censored")}
    return {"contexts": contexts, "rewards": samples["reward"], "expected": expected, "details": details}


def aware_state_as_version_2(
    state: State, blank: State, kernel: TunedKernel, priors: Mapping[str, Floats]
) -> State:
    """A state of version 1 in the next layout.

    Args:
        blank: The state of a policy that has learned nothing.
        priors: For each of the radio's curves, the heights of its knots before it has learned.
    """
    stations, vehicles, post = state["stations"], state["vehicles"], state["post"]
    learner, around, awaited, heard = (
        stations[name] for name in ("learner", "surroundings", "awaited", "heard")
    )
    count, mean, variance, lowest = learner["radio"]["moments"].tolist()
    fields, samples = _fields_and_samples(learner, kernel.prior_variance)
    masts = dict(zip(around["survey"]["keys"].tolist(), around["survey"]["place"].tolist(), strict=True))
    offsets = heard["place"] - np.array([masts.get(station, 0j) for station in heard["station"].tolist()])
    quotes = np.column_stack([vehicles["quoted"]["mean"], vehicles["quoted"]["std"]])
    return blank | {
        "station_columns": fields | {"scales": kernel.scales, "prior_variance": kernel.prior_variance},
        **blank_shell_of_0_3(state["screen"]),
        "swept": -np.inf,
        "periods": state["periods"],
        "staying": {"served": vehicles["serving"], "calls": 0},
        "vehicles": vehicles["serving"] | {"seen": vehicles["serving"]["time"]},
        "network": {
            **blank["network"],
            "clock": state["clock"],
            "station_clock": {"now": state["clock"]["now"], "senders": {}},
            "transport": post["transport"],
            "totals": state["communication"],
            "dropped": state["dropped"],
        },
        "station_side": {
            "learner": {
                "radio": _radio(learner["radio"]["weights"], priors),
                "optimiser": [],
                "samples": samples,
                "moments": {"count": int(count), "mean": mean, "squares": variance * count},
                "lowest": lowest,
                "utility": "sum",
                "steps": 10 * learner["turns"],  # a low learning rate, as Adam is new to a trained model
                "lessons": state["periods"],
                "noise": kernel.noise,
                "scales": kernel.tuning,
                "unread": [],
            },
            "open": [np.empty(0)],
            "tracking": stations["tracking"],
            "surroundings": around,
            "heard": heard | {"bearing": np.angle(offsets) % (2 * np.pi)},
            "awaited": awaited
            | _sample_columns(awaited["sample"])
            | {"forecast": awaited["sample"]["reward"]},
        },
        "vehicle_side": blank["vehicle_side"]
        | {"pattern": vehicles["pattern"], "quoted": vehicles["quoted"] | {"values": quotes}},
    }


def _radio(weights: np.ndarray, priors: Mapping[str, Floats]) -> State:
    """They were the knots' heights in today's order, then a constant of the overlap and two parameters."""
    *heights, (coupling, handover, unknown_load) = np.split(weights, np.cumsum([*map(len, priors.values())]))
    state = {
        f"{name}.offsets": one - prior for (name, prior), one in zip(priors.items(), heights, strict=True)
    }
    state["victim.offsets"] += coupling / 2  # into each of its two curves
    scalars = {"handover": handover, "unknown_load": unknown_load, "time_sharing": 0.0}
    return state | {name: np.array(value) for name, value in scalars.items()}


def _sample_columns(samples: np.ndarray) -> State:
    seen = samples["crowd"].swapaxes(1, 2).copy()
    seen[:, DEPTH] = 0.5 + np.tanh(seen[:, DEPTH] / 6) / 2  # from metres to shares of their curves
    seen[:, GAP] = np.sqrt(seen[:, GAP]) / 5 - 0.25
    seen[:, AIM, 0] = _NOBODY
    return {"seen": seen, **{name: samples[name] for name in ("changed", "unknown", "reward")}}


def _fields_and_samples(learner: State, prior_variance: float) -> tuple[State, State]:
    """The columns of the stations, and of all their samples."""
    fields, windows, fresh = learner["fields"], dict(learner["windows"]), dict(learner["fresh"])
    ids: Ints = np.union1d(fields["keys"], np.array([*windows, *fresh], np.int64))
    mean, loads, variance = (np.full((len(ids), _BEARINGS, _RINGS), blank) for blank in (0.0, 0.0, 1.0))
    for grids, name in ((mean, "mean"), (loads, "loads"), (variance, "doubt")):
        grids[ids.searchsorted(fields["keys"])] = fields[name].reshape(-1, _BEARINGS, _RINGS)
    own = [[part[station] for part in (windows, fresh) if station in part] for station in ids.tolist()]
    counts, slots = np.array([sum(map(len, parts)) for parts in own], np.int64), np.arange(len(ids))
    columns = {
        "slots": slots,
        "keys": ids,
        "alive": np.ones(len(ids), bool),
        "stored": counts,
        "held": counts,
    }
    columns |= {"mean": mean, "variance": variance[:, ::2, ::2], "weights": prior_variance * loads}
    columns |= {"fresh": np.array([len(fresh.get(station, ())) for station in ids.tolist()], np.int64)}
    keys = numbered_keys(groups(counts), spans(0, counts))
    samples = {"slots": np.arange(len(keys)), "keys": keys, "alive": np.ones(len(keys), bool)}
    if len(keys):
        samples |= _sample_columns(np.concatenate([part for parts in own for part in parts]))
    return columns, samples

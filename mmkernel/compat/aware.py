"""The files of the aware variant in releases 0.2 and 0.3, and the datagrams of the first.

A stored bandit keeps the kernel and the forecasts that it had, and learns as today's does from then on.
"""

import struct
import zlib

import numpy as np
import torch

from mmkernel.bandit import KernelTuner, owned_keys, polar_cells, split_keys
from mmkernel.bandit.aware import (
    AIM,
    AWARE_KERNEL,
    BEARING,
    BEARINGS,
    DEPTH,
    GAP,
    NOBODY,
    RANGE,
    RINGS,
    STARTING_KERNEL,
    Aware,
    Fields,
    Radio,
    as_shares,
)
from mmkernel.bandit.network import Incidents, Kind, Message
from mmkernel.basics import Ints, find, groups, spans
from mmkernel.compat.awaited import upgraded_awaited
from mmkernel.compat.options import without_retired
from mmkernel.compat.shell import blank_shell_of_0_3, upgraded_shell, upgraded_tally
from mmkernel.errors import InputError
from mmkernel.io import State
from mmkernel.kernels import MmWaveKernel

_HEADER, _CHECKSUM = struct.Struct("<2sBBqdI"), struct.Struct("<I")
_REPORT, _ROW = 5, np.dtype([("station", "<i8"), ("bearing", "<f4"), ("distance", "<f4"), ("reward", "<f8")])


def upgraded_aware_document(document: State) -> State:
    """A file of version 1 or 2 as today's."""
    if "options" in document:
        tunes_itself = document["state"]["station_columns"]["scales"] is not None
        return document | {"start": AWARE_KERNEL if tunes_itself else None}
    options = {"dtype": "float64", "adaptive": False, **without_retired(document["settings"])}
    gaussian = document["settings"]["kernel"] == "gaussian"
    return {"options": options, "start": AWARE_KERNEL, "state": document["state"] | {"gaussian": gaussian}}


def upgraded_aware_state(state: State, algorithm: Aware) -> State:
    """A state of version 1 or 2 in today's layout, for an ``algorithm`` with its settings."""
    if "version" not in state:
        state = _as_version_2(state, algorithm)
    side = state["station_side"]
    old = side["learner"]
    blank = _blank_state(algorithm)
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


def _blank_state(algorithm: Aware) -> State:
    """That of a policy with these settings that has learned nothing."""
    placement = algorithm.placement
    return Aware(algorithm.settings, Fields(None, None, placement), placement, None).state_dict()


def _lesson_held(state: State) -> State:
    """All that the stations hold, as the lesson of a log."""
    samples = state["station_side"]["learner"]["samples"]
    columns = state["station_columns"]
    stations = columns["keys"][find(columns["slots"], split_keys(samples["keys"])[0])]
    own = samples["seen"][..., 0].astype(float)
    contexts = np.zeros((len(stations), 5))
    contexts[:, :3] = np.column_stack([stations, own[:, BEARING], 100 * np.exp(own[:, RANGE])])
    log = state["probation"]
    in_the_log = log["expected"][find(log["keys"], stations), polar_cells(contexts[:, 1:])]
    expected = np.where((samples["censored"] > 0) & np.isfinite(in_the_log), in_the_log, samples["reward"])
    details = {name: samples[name] for name in ("seen", "changed", "unknown", "censored")}
    return {"contexts": contexts, "rewards": samples["reward"], "expected": expected, "details": details}


def _as_version_2(state: State, algorithm: Aware) -> State:
    blank = _blank_state(algorithm)
    stations, vehicles, post = state["stations"], state["vehicles"], state["post"]
    learner, around, awaited, heard = (
        stations[name] for name in ("learner", "surroundings", "awaited", "heard")
    )
    count, mean, variance, lowest = learner["radio"]["moments"].tolist()
    gaussian = state.get("gaussian", algorithm.settings.kernel == "gaussian")
    tuning = learner["scales"] | {"values": _tuned_values(learner["scales"]["values"], gaussian)}
    (scales := KernelTuner(STARTING_KERNEL, 1.0, 1.0)).load_state_dict(tuning)
    (prior_variance, noise), kernel = scales.variances, algorithm.stations.scales
    fields, samples = _fields_and_samples(learner, prior_variance)
    masts = dict(zip(around["survey"]["keys"].tolist(), around["survey"]["place"].tolist(), strict=True))
    offsets = heard["place"] - np.array([masts.get(station, 0j) for station in heard["station"].tolist()])
    quotes = np.column_stack([vehicles["quoted"]["mean"], vehicles["quoted"]["std"]])
    return blank | {
        "station_columns": fields
        | {"scales": kernel and kernel | scales.scales, "prior_variance": prior_variance},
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
                "radio": _radio(learner["radio"]["weights"]),
                "optimiser": [],
                "samples": samples,
                "moments": {"count": int(count), "mean": mean, "squares": variance * count},
                "lowest": lowest,
                "utility": "sum",
                "steps": 10 * learner["turns"],  # a low learning rate, as Adam is new to a trained model
                "lessons": state["periods"],
                "noise": noise,
                "scales": tuning,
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


def _tuned_values(values: np.ndarray, gaussian: bool) -> np.ndarray:
    """A kernel's raw values are relative to where it began. Of a Gaussian one's, only the variances hold."""
    then, now = MmWaveKernel("tapered", 0.5, None, None, angle_width=0.4), MmWaveKernel(**STARTING_KERNEL)
    if not gaussian:
        then.initialize(raw_distance_scale=torch.tensor(values[0]), raw_angle_width=torch.tensor(values[1]))
    now.initialize(**{name: then.options()[name] for name in ("distance_scale", "angle_width")})
    return np.array([now.raw_distance_scale.item(), now.raw_angle_width.item(), *values[-2:]])


def _radio(weights: np.ndarray) -> State:
    """They were the knots' heights in today's order, then a constant of the overlap and two parameters."""
    priors = {name: curves.get_buffer("prior").numpy() for name, curves in Radio().named_children()}
    *heights, (coupling, handover, unknown_load) = np.split(weights, np.cumsum([*map(len, priors.values())]))
    state = {
        f"{name}.offsets": one - prior for (name, prior), one in zip(priors.items(), heights, strict=True)
    }
    state["victim.offsets"] += coupling / 2  # into each of its two curves
    scalars = {"handover": handover, "unknown_load": unknown_load, "time_sharing": 0.0}
    return state | {name: np.array(value) for name, value in scalars.items()}


def _sample_columns(samples: np.ndarray) -> State:
    seen = samples["crowd"].swapaxes(1, 2).copy()
    seen[:, DEPTH], seen[:, GAP] = as_shares(seen[:, DEPTH], seen[:, GAP])
    seen[:, AIM, 0] = NOBODY
    return {"seen": seen, **{name: samples[name] for name in ("changed", "unknown", "reward")}}


def _fields_and_samples(learner: State, prior_variance: float) -> tuple[State, State]:
    """The columns of the stations, and of all their samples."""
    fields, windows, fresh = learner["fields"], dict(learner["windows"]), dict(learner["fresh"])
    ids: Ints = np.union1d(fields["keys"], np.array([*windows, *fresh], np.int64))
    mean, loads, variance = (np.full((len(ids), BEARINGS, RINGS), blank) for blank in (0.0, 0.0, 1.0))
    for grids, name in ((mean, "mean"), (loads, "loads"), (variance, "doubt")):
        grids[ids.searchsorted(fields["keys"])] = fields[name].reshape(-1, BEARINGS, RINGS)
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
    keys = owned_keys(groups(counts), spans(0, counts))
    samples = {"slots": np.arange(len(keys)), "keys": keys, "alive": np.ones(len(keys), bool)}
    if len(keys):
        samples |= _sample_columns(np.concatenate([part for parts in own for part in parts]))
    return columns, samples


def read_datagram(data: bytes, incidents: Incidents) -> list[Message]:
    """A report of rewards as today's requests. The other datagrams were of use only at once."""
    body = data[: -_CHECKSUM.size]
    if len(body) <= _HEADER.size or _CHECKSUM.pack(zlib.crc32(body)) != data[len(body) :]:
        raise InputError("refused a corrupt message: it is cut short, or its checksum is wrong")
    _, version, kind, vehicle, time, _ = _HEADER.unpack_from(body)
    if version != 1 or kind > _REPORT or (kind == _REPORT and (len(body) - _HEADER.size) % _ROW.itemsize):
        raise InputError("refused a corrupt message: its header does not describe its rows")
    if kind != _REPORT:
        incidents.drop("stale", 1)
        return []
    rows = np.frombuffer(body, _ROW, offset=_HEADER.size)
    table = np.zeros((len(rows), Kind.REQUEST.columns))
    table[:, 0], table[:, 1], table[:, 4] = rows["bearing"], rows["distance"], rows["reward"]
    if not (np.isfinite(table).all() and np.isfinite(time) and (rows["station"] >= 0).all()):
        raise InputError("refused a corrupt message: it holds values that are not finite or out of range")
    session = zlib.crc32(body) << 16 | zlib.adler32(body) & 0xFFFF  # its own, so that a repeat is known
    return [
        Message(
            Kind.REQUEST, vehicle, station, session, time, 0, 0, 0.0, 0.0, table[rows["station"] == station]
        )
        for station in np.unique(rows["station"]).tolist()
    ]

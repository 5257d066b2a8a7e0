"""Earlier states of the exact and compact variants. Version 1 kept an object for each vehicle."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mmkernel.bandit import (
    ABSENT,
    CompactSettings,
    ExactSettings,
    FairUtility,
    Queues,
    SlotMap,
    owned_keys,
    split_keys,
)
from mmkernel.bandit.dkucb import Summaries
from mmkernel.bandit.network import Kind, Tables, session_keys
from mmkernel.basics import find
from mmkernel.compat.shell import blank_shell_of_0_3, upgraded_shell, upgraded_tally
from mmkernel.errors import InputError
from mmkernel.gp import PLACE, Placement
from mmkernel.io import State
from mmkernel.kernels import FastKernel


def upgraded_dkucb_state(
    state: State, settings: ExactSettings | CompactSettings, kernel: FastKernel, placement: Placement
) -> State:
    """A state of version 1, 2 or 3 in today's layout, for a bandit with these settings and this kernel."""
    if "version" not in state:
        if getattr(settings, "self_tuning", False):
            raise InputError("the state was learned with self_tuning=False, but this bandit has True")
        state = _as_version_2(state, settings, kernel, placement)
    if state.get("version", 2) == 2:
        state = _as_version_3(state)
    utility = state["model"]["utility"]
    moments = state["utility" if utility == "fair" else "changes"]["rewards"]
    tally = upgraded_tally(moments, state["utility"]["lowest"])
    return state | upgraded_shell(state, utility, tally, lambda: _lesson_held(state, utility, tally))


def _as_version_3(state: State) -> State:
    return {
        "prior_level": 1.0,
        "adaptive": False,
        **state,
        **blank_shell_of_0_3(state["screen"]),
        "model": state.get("model", {}) | {"utility": "sum"},
        "network": state["network"] | {"broadcasts": {"latest": [], "serial": 0}},
    }


def _lesson_held(state: State, utility: str, tally: State) -> State:
    """All that the stations hold, as the lesson of a log."""
    rows = _cells_as_rows(state["station_columns"]) if state["model"]["compact"] else _logs_as_rows(state)
    rewards = rows[:, -1]
    if utility == "fair" and not tally["negatives"] and tally["mean"] > 0:
        rewards = FairUtility(tally["mean"]).inverse(rewards).clip(0)
    return {"contexts": rows[:, :-1], "rewards": rewards, "expected": rewards, "details": {}}


def _logs_as_rows(state: State) -> np.ndarray:
    """``n × 6``: a context and a reward for each sample that an exact station still offers."""
    columns = state["station_columns"]
    first = dict(zip(columns["keys"].tolist(), columns["first"].tolist(), strict=True))
    logs = [np.insert(one["log"][first[station] :, :5], 0, station, 1) for station, one in state["stations"]]
    return np.concatenate([np.empty((0, 6)), *logs])


def _cells_as_rows(columns: State) -> np.ndarray:
    """Likewise for compact stations. A cell stands for as many samples at its centroid as it weighs."""
    occupied = np.arange(columns["cell_sums"].shape[1]) < columns["cell_count"][:, None]
    sums = columns["cell_sums"][occupied]
    means = sums[:, [1, 2, 3, 4, 9]] / sums[:, :1]
    cells = np.column_stack([columns["keys"].repeat(columns["cell_count"]), means])
    backlog = columns["backlog"]
    stations = columns["keys"][find(columns["slots"], split_keys(backlog["keys"])[0])]
    waiting = np.column_stack([stations, backlog["rows"][:, :5]])
    return np.concatenate([cells.repeat(np.ceil(sums[:, 0]).astype(np.int64), axis=0), waiting])


def _as_version_2(
    state: State, settings: ExactSettings | CompactSettings, kernel: FastKernel, placement: Placement
) -> State:
    fleet, (now, swept), compact = state["vehicles"], state["clock"], isinstance(settings, CompactSettings)
    if ("summaries" in fleet) != compact:
        raise InputError(f"the state was learned with compact={not compact}, but this bandit has {compact}")
    names = ("key", "seen", "count", "mean", "deviations", "links")
    agents = [dict(zip(names, agent, strict=True)) for agent in fleet["agents"]]
    links = [link | {"owner": slot} for slot, agent in enumerate(agents) for link in agent["links"]]
    contacts, stations = _contacts(links), [saved | {"key": key} for key, saved in state["stations"]]
    station_columns = _columns(stations, ["revision"])
    if isinstance(settings, CompactSettings):
        _check_kernel(fleet, [(cells, factor) for cells, factor, _ in fleet["summaries"]], kernel, placement)
        contacts |= _summaries(fleet, links, Summaries(settings, kernel, placement, own_columns=0))
        station_columns |= _cells(stations, settings.inducing_points)
    else:
        _check_kernel(fleet, [(link["samples"], link["factor"]) for link in links], kernel, placement)
        contacts |= _histories(fleet, links)
    return {
        "staying": None,
        "screen": None,
        "swept": swept,
        "vehicles": _columns(agents, names[1:-1]),
        "contacts": contacts,
        "station_columns": station_columns,
        "stations": state["stations"],
        "network": {
            "clock": {"now": now, "behind": None},
            "station_clock": {"now": now, "senders": {}},
            "swept": swept,
            "totals": state["communication"],
            "dropped": {},
            "sessions": _sessions(stations),
            "transport": state["transport"],
        },
    }


def _columns(members: Sequence[Mapping[str, Any]], names: Sequence[str]) -> State:
    """A roster's state, in which each member's slot is its place in the list."""
    keys = np.array([member["key"] for member in members], np.int64)
    order = keys.argsort()
    columns = {name: np.array([member[name] for member in members])[order] for name in names if members}
    return {"slots": order, "keys": keys[order], "alive": True, **columns}


def _queues(tables: Sequence[Any], first_numbers: Sequence[int]) -> State:
    queues, sizes = Queues(Kind.REQUEST.columns), np.array([len(table) for table in tables], np.int64)
    rows = np.reshape([row for table in tables for row in table], (-1, Kind.REQUEST.columns))
    queues.push(np.arange(len(tables)).repeat(sizes), np.array(first_numbers, np.int64).repeat(sizes), rows)
    return queues.state_dict()


def _contacts(links: list[State]) -> State:
    stations = SlotMap()
    slots = stations.open(np.array([link["station"] for link in links], np.int64))
    for link, slot in zip(links, slots.tolist(), strict=True):
        link["key"], link["synced"] = owned_keys(link["owner"], slot), link["centre"] is not None
        link["centre"], link["used"] = link["centre"] or [0.0, 0.0], True
        link["queued"], link["unsent"] = len(link["outbox"]), link["new_samples"]
    names = "owner station session sequence queued unsent asked revision centre synced used gain"
    return _columns(links, names.split()) | {
        "stations": stations.state_dict(),
        "outbox": _queues([link["outbox"] for link in links], [link["sequence"] for link in links]),
        "numbers": {"ranges": [], "inherited": True},
    }


def _histories(fleet: State, links: list[State]) -> State:
    for link in links:
        link["held"], link["in_range"] = len(link["samples"]), True
    histories = [(slot, link["samples"], link["factor"]) for slot, link in enumerate(links)]
    kept = {name: fleet[name] for name in ("bank", "negative_variances")}
    return _columns(links, ["held", "in_range"]) | kept | {"histories": histories}


def _summaries(fleet: State, links: list[State], summaries: Summaries) -> State:
    """Summaries are factorised anew when next needed."""
    places, contexts, predictions = fleet["scored"] or ([], np.empty(0), np.empty(0))
    queries = {(vehicle, station): query for vehicle, station, query in places}
    scored = np.full(len(contexts), ABSENT)
    for slot, link in enumerate(links):
        link["query"] = queries.get((link["vehicle"], link["station"]), ABSENT)
        if link["query"] != ABSENT:
            scored[link["query"]] = slot
        if link["summary"]:
            cells = Tables.of([fleet["summaries"][link["summary"] - 1][0]])
            link["summary"] = summaries.hold(
                np.array([link["station"]]), np.array([link["revision"]]), cells
            )[0]
        else:
            link["summary"] = ABSENT
    return _columns(links, ["summary", "in_range", "surprise", "surprised", "query"]) | {
        "summaries": summaries.state_dict(),
        "scored": [scored, contexts, predictions[:2]] if places else None,
    }


def _cells(stations: list[State], budget: int) -> State:
    def padded(rows: np.ndarray) -> np.ndarray:
        if len(rows) > budget:
            raise InputError(f"the state has {len(rows)} cells at a station, but inducing_points is {budget}")
        return np.pad(rows, [(0, budget - len(rows)), (0, 0)])

    backlogs = [[row for batch in station["cells"]["backlog"] for row in batch] for station in stations]
    for station, backlog in zip(stations, backlogs, strict=True):
        cells, summary = station["cells"], station["summary"]
        station |= {
            "summary": padded(summary),
            "summary_size": len(summary),
            "cell_count": len(cells["keys"]),
        }
        station |= {"cell_keys": padded(cells["keys"]), "cell_sums": padded(cells["sums"])}
        station |= {"level": cells["shifts"].sum(), "weighed": cells["time"]}
        station["merged"] = station["progress"][0] - len(backlog)
    names = "summary summary_size cell_count cell_keys cell_sums level weighed merged"
    return _columns(stations, names.split()) | {
        "backlog": _queues(backlogs, [one["merged"] for one in stations])
    }


def _sessions(stations: list[State]) -> State:
    sessions = [one | {"station": station["key"]} for station in stations for one in station["sessions"]]
    for one in sessions:
        one["key"] = session_keys(
            np.array([one["station"]]), np.array([one["key"]], np.uint64).view(np.int64)
        )[0]
    sent = [(slot, one["sent"]) for slot, one in enumerate(sessions) if len(one["sent"])]
    return _columns(sessions, ["station", "arrived", "heard"]) | {"rows_sent": sent}


def _check_kernel(
    fleet: State, factored: list[tuple[np.ndarray, State]], kernel: FastKernel, placement: Placement
) -> None:
    """Version 1 does not name its kernel, but each factor's first page begins with its rows' features."""
    pages = fleet["bank"]["pages"]
    for rows, factor in factored:
        if factor["size"]:
            page = pages["data"][pages["live"].index(factor["pages"][0])]
            count = min(factor["size"], page.shape[1])
            contexts = np.pad(rows[:count, PLACE], [(0, 0), (1, 0)])
            features = kernel.features(placement.send(contexts)).cpu().numpy()
            stored = page[: kernel.width, :count]
            if features.shape != stored.shape or not np.allclose(features, stored, rtol=1e-3, atol=1e-4):
                raise InputError("the state was learned with another kernel, or other hyperparameters")

"""Earlier states of the exact and compact variants. Version 1 kept an object for each vehicle."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mmkernel.basics import MULTIPLIERS, Floats, Ints, distinct, find, groups, pair_keys, spans
from mmkernel.compat.layout import ABSENT, SAMPLE_WIDTH, numbered_keys, owners_of
from mmkernel.compat.shell import blank_shell_of_0_3, upgraded_shell, upgraded_tally
from mmkernel.errors import InputError
from mmkernel.io import State

_KNEE = 0.06  # of release 0.3's fair utility, as a share of the mean reward
_LARGEST_EXPONENT = 50.0  # keeps its inverse finite


class HeldSummaries(NamedTuple):
    """The summaries that a compact fleet of version 1 held, as today's vehicles hold them."""

    slots: list[int]
    """For each of :func:`links_of`, the slot of its summary, or −1."""
    state: State
    budget: int
    """The most cells that one may have."""


def upgraded_dkucb_state(state: State) -> State:
    """A state of version 2 or 3 in today's layout."""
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
        rewards = _rewards_of(rewards, tally["mean"])
    return {"contexts": rows[:, :-1], "rewards": rewards, "expected": rewards, "details": {}}


def _rewards_of(utilities: Floats, mean: float) -> Floats:
    """Undo the fair utility, which touched the rewards at their ``mean``."""
    exponents = np.minimum((utilities / mean - 1) / (1 + _KNEE), _LARGEST_EXPONENT)
    return mean * np.maximum((1 + _KNEE) * np.exp(exponents) - _KNEE, 0.0)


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
    stations = columns["keys"][find(columns["slots"], owners_of(backlog["keys"]))]
    waiting = np.column_stack([stations, backlog["rows"][:, :5]])
    return np.concatenate([cells.repeat(np.ceil(sums[:, 0]).astype(np.int64), axis=0), waiting])


def links_of(state: State) -> list[State]:
    """Copies of the links of all vehicles in a state of version 1, each with the slot of its ``owner``."""
    return [link | {"owner": slot} for slot, agent in enumerate(_agents(state)) for link in agent["links"]]


def _agents(state: State) -> list[State]:
    names = ("key", "seen", "count", "mean", "deviations", "links")
    return [dict(zip(names, agent, strict=True)) for agent in state["vehicles"]["agents"]]


def dkucb_state_as_version_2(state: State, summaries: HeldSummaries | None) -> State:
    """A state of version 1 in the next layout. That of the exact variant has no ``summaries``."""
    now, swept = state["clock"]
    links = links_of(state)
    contacts = _contacts(links)
    stations = [saved | {"key": key} for key, saved in state["stations"]]
    station_columns = _columns(stations, ["revision"])
    if summaries is None:
        contacts |= _histories(state["vehicles"], links)
    else:
        contacts |= _summaries(state["vehicles"], links, summaries)
        station_columns |= _cells(stations, summaries.budget)
    return {
        "staying": None,
        "screen": None,
        "swept": swept,
        "vehicles": _columns(_agents(state), ["seen", "count", "mean", "deviations"]),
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


def _roster(keys: Ints, **columns: np.ndarray) -> State:
    """Likewise, from a key and a row of each column for every member."""
    order = keys.argsort()
    ordered = {name: column[order] for name, column in columns.items()}
    return {"slots": order, "keys": keys[order], "alive": np.ones(len(keys), bool), **ordered}


def _queues(tables: Sequence[Any], first_numbers: Sequence[int]) -> State:
    sizes = np.array([len(table) for table in tables], np.int64)
    keys = numbered_keys(groups(sizes), spans(np.array(first_numbers, np.int64), sizes))
    rows = np.array([row for table in tables for row in table], float)
    return _roster(keys, rows=rows.reshape(-1, SAMPLE_WIDTH))


def _contacts(links: list[State]) -> State:
    stations, slots = distinct(np.array([link["station"] for link in links], np.int64))
    for link, slot in zip(links, slots.tolist(), strict=True):
        link["key"] = numbered_keys(link["owner"], slot)
        link["synced"] = link["centre"] is not None
        link["centre"] = link["centre"] or [0.0, 0.0]
        link["used"] = True
        link["queued"] = len(link["outbox"])
        link["unsent"] = link["new_samples"]
    names = "owner station session sequence queued unsent asked revision centre synced used gain"
    return _columns(links, names.split()) | {
        "stations": _roster(stations),
        "outbox": _queues([link["outbox"] for link in links], [link["sequence"] for link in links]),
        "numbers": {"ranges": [], "inherited": True},
    }


def _histories(fleet: State, links: list[State]) -> State:
    for link in links:
        link["held"], link["in_range"] = len(link["samples"]), True
    histories = [(slot, link["samples"], link["factor"]) for slot, link in enumerate(links)]
    kept = {name: fleet[name] for name in ("bank", "negative_variances")}
    return _columns(links, ["held", "in_range"]) | kept | {"histories": histories}


def _summaries(fleet: State, links: list[State], summaries: HeldSummaries) -> State:
    """Summaries are factorised anew when next needed."""
    places, contexts, predictions = fleet["scored"] or ([], np.empty(0), np.empty(0))
    queries = {(vehicle, station): query for vehicle, station, query in places}
    scored = np.full(len(contexts), ABSENT)
    for slot, link in enumerate(links):
        link["query"] = queries.get((link["vehicle"], link["station"]), ABSENT)
        if link["query"] != ABSENT:
            scored[link["query"]] = slot
        link["summary"] = summaries.slots[slot]
    return _columns(links, ["summary", "in_range", "surprise", "surprised", "query"]) | {
        "summaries": summaries.state,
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
        session = np.array([one["key"]], np.uint64).view(np.int64)
        one["key"] = pair_keys(session, np.array([one["station"]]), MULTIPLIERS[0])[0]
    sent = [(slot, one["sent"]) for slot, one in enumerate(sessions) if len(one["sent"])]
    return _columns(sessions, ["station", "arrived", "heard"]) | {"rows_sent": sent}

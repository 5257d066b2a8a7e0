"""What the variants shared in release 0.3: the screen, the utility, and the watch on changes and logs."""

import math
from collections.abc import Callable

import numpy as np

from mmkernel.basics import find
from mmkernel.compat.layout import POLAR_CELLS
from mmkernel.io import State

_NO_MOMENTS = {"count": 0, "mean": 0.0, "squares": 0.0}


def blank_shell_of_0_3(screen: State | None) -> State:
    """The parts of a state that came with release 0.3, blank, and its ``screen`` as that release saved it."""
    nothing = np.empty(0)
    held = [np.empty(0, np.int64), np.empty((0, 5)), nothing]
    return {
        "changes": {"slots": [], "rewards": _NO_MOMENTS},
        "utility": {"rewards": _NO_MOMENTS, "lowest": math.inf},
        "probation": {"slots": [], "periods": 0, "logged": nothing, "held": held},
        "screen": {"sizes": nothing, "largest": 0.0, "repeats": []} | (screen or {}),
    }


def upgraded_tally(moments: State, lowest: float) -> State:
    """One negative reward made them all count as decibels, and so they still do."""
    return moments | {"lowest": lowest, "negatives": moments["count"] if lowest < 0 else 0}


def upgraded_shell(state: State, utility: str, tally: State, lesson_held: Callable[[], State]) -> State:
    """Today's ``rewards`` and ``supervisor``.

    Args:
        lesson_held: Gives all that the stations hold. If a log's unit was still in question, that is the log.
    """
    probation = state["probation"]
    rewards = {"utility": utility, "tally": tally, "certain": tally, "screen": state["screen"]}
    logs = []
    if len(probation["logged"]) and len((lesson := lesson_held())["rewards"]):
        logs = [{"lesson": lesson, "conversion": {}, "stated": False, "pairs": np.empty((0, 2))}]
        rewards["certain"] = upgraded_tally(_NO_MOMENTS, math.inf)
        rewards["screen"] = blank_shell_of_0_3(None)["screen"]
    _, contexts, waiting = probation["held"]
    supervisor = {
        "drift": _drift(state["changes"], probation),
        "masts": probation | {"periods_left": probation["periods"]},
        "logs": logs,
        "waiting": np.column_stack([contexts, waiting]),
        "strangers": -1,
        "forgotten": {},
    }
    return {"rewards": rewards, "supervisor": supervisor}


def _drift(changes: State, probation: State) -> State:
    """The live forecasts, with a log's in the cells that have none."""
    ids = np.union1d(changes.get("keys", []), probation.get("keys", [])).astype(np.int64)
    count = np.zeros((len(ids), POLAR_CELLS))
    mean = np.zeros((len(ids), POLAR_CELLS))
    logged = np.zeros((len(ids), POLAR_CELLS + 1), bool)
    residuals = np.zeros((len(ids), 2))
    usual = np.zeros((len(ids), 2))
    onset = np.full(len(ids), -math.inf)
    if len(probation["slots"]):
        rows = find(ids, probation["keys"])
        count[rows] = np.isfinite(probation["expected"])
        mean[rows] = np.nan_to_num(probation["expected"])
        logged[rows, :-1] = (count[rows] > 0) & (probation["count"] == 0)
    if len(changes["slots"]):
        rows = find(ids, changes["keys"])
        live = changes["cell_count"] > 0
        count[rows] = np.where(live, changes["cell_count"], count[rows])
        mean[rows] = np.where(live, changes["cell_mean"], mean[rows])
        residuals[rows, 0] = changes["residuals"]
        usual[rows, 0] = changes["usual"]
        onset[rows] = changes["onset"]
    total = count.sum(axis=1)
    return {
        "slots": np.arange(len(ids)),
        "keys": ids,
        "alive": True,
        "cell_count": np.column_stack([count, total]),
        "cell_mean": np.column_stack([mean, (count * mean).sum(axis=1) / np.maximum(total, 1)]),
        "cell_logged": logged,
        "residuals": residuals,
        "usual": usual,
        "onset": onset,
    }

"""Which runs each figure needs. Figures that name the same run share its result."""

import math
from dataclasses import dataclass, replace
from typing import Any

from eval.data import DATA

LONG_PERIODS, SHORT_PERIODS = 3000, 500
ARRIVAL_RATES = (0.1, 0.3, 0.7)
POWERS_DBM = (10, 20, 30)
HANDOVER_S, NR_BITS_PER_HZ = 0.1, 7.4
SEEDS = 5

DK, COMPACT, AWARE = "dk-ucb", "dk-ucb-compact", "dk-ucb-aware"
FOOTPRINTS = f"{AWARE}, footprints"
FAIR_COMPACT = f"{COMPACT}, fair"
PRINTED = "dk-ucb as printed"
BY_THRESHOLD = {0: "dk-ucb, D = 0", 20: DK, 80: "dk-ucb, D = 80", math.inf: "dk-ucb, D = ∞"}
BY_BUDGET = {points: f"{COMPACT}, {points} points" for points in (16, 32, 64, 128)}
EXACT = (DK, "gauss-ard", "gauss")
CENTRAL = ("sd-cc-ucb", "linucb")
_VARIANTS: dict[str, dict[str, Any]] = {
    **{label: {"kind": DK, "sync_threshold": d} for d, label in BY_THRESHOLD.items()},
    **{label: {"kind": COMPACT, "inducing_points": points} for points, label in BY_BUDGET.items()},
    FOOTPRINTS: {"kind": AWARE, "footprints": True},
    FAIR_COMPACT: {"kind": COMPACT, "utility": "fair"},
    PRINTED: {"kind": DK, "adaptive": False, **dict.fromkeys(("angle", "trigger", "prior"), "paper")},
}
_A3_OPTIONS = ("measure", "offset_db", "filter_coefficient", "load_db")
A3_FORMS = {
    "a3-sinr": (("sinr", 5.23, 4.27, 0.0), ("sinr", 4.78, 1.98, 0.0)),
    "a3-load": (("power", 1.2, 3.12, 4.02), ("power", 2.32, 2.38, 6.94)),
    "a3-sinr-load": (("sinr", 3.98, 3.15, 1.05), ("sinr", 7.15, 6.09, 10.4)),
}
"""The winners of ``eval.tune --fair`` at :data:`HANDOVER_S`: the paper's radio, then round robin."""
STAY_BONUSES = {
    COMPACT: 0.0224,
    "linucb": 0.02,
    "sd-cc-ucb": 0.0,
    "dk-ucb": 0.0126,
    "gauss": 0.0402,
    "gauss-ard": 0.0,
}
"""By kind, the winners of ``eval.tune --only stay_bonus`` at :data:`HANDOVER_S`."""


def policy_entry(
    label: str, window: int, handover_s: float = 0.0, round_robin: bool = False
) -> dict[str, Any]:
    """The kind and options behind a label.

    They are the shipped defaults, but for the exact variants' ``window`` and, where handovers have a cost,
    the tuned bonus for staying. The other forms of A3 are tuned for each radio.
    """
    if label in A3_FORMS:
        return {"kind": "a3", **dict(zip(_A3_OPTIONS, A3_FORMS[label][round_robin], strict=True))}
    entry = dict(_VARIANTS.get(label, {"kind": label}))
    if entry["kind"] in EXACT:
        entry["station_window"] = window
    if handover_s and entry["kind"] in STAY_BONUSES:
        entry["stay_bonus"] = STAY_BONUSES[entry["kind"]]
    return entry


def map_source(name: str) -> str:
    """``manhattan`` is a file among the public data; any other name goes to the simulator as it is."""
    return str(DATA / "maps" / "manhattan.osm.bz2") if name == "manhattan" else name


@dataclass(frozen=True)
class Setting:
    """A world, but for its seed. The defaults are the paper's."""

    map: str
    periods: int = LONG_PERIODS
    bandwidth_mhz: float = 100
    arrival_rate: float = 0.3
    power_dbm: float = 30
    handover_s: float = 0.0
    round_robin: bool = False
    """Stations share their time, and carry no more than NR can."""
    printed: bool = False
    """Use the printed forms of interference and Doppler."""

    def grid(self) -> dict[str, list[Any]]:
        """As a sweep's grid of one point."""
        cell = {"radio.scheduler": ["round-robin"], "radio.max_bits_per_hz": [NR_BITS_PER_HZ]}
        return (cell if self.round_robin else {}) | {
            "map.source": [map_source(self.map)],
            "periods": [self.periods],
            "handover_s": [self.handover_s],
            "radio.bandwidth_hz": [self.bandwidth_mhz * 1e6],
            "radio.power_dbm": [self.power_dbm],
            "traffic.arrival_rate": [self.arrival_rate],
            "radio.interference": ["paper" if self.printed else "power"],
            "doppler": ["paper" if self.printed else "radial"],
        }


@dataclass(frozen=True)
class Experiment:
    """Every policy in every setting, for each seed."""

    settings: tuple[Setting, ...]
    policies: tuple[str, ...]
    seeds: range


def experiments(
    maps: tuple[str, ...],
    powers_dbm: tuple[float, ...],
    added: tuple[str, ...] = (),
    seeds: int = SEEDS,
    periods: int | None = None,
) -> dict[str, Experiment]:
    """The experiments by name. The first three are long and use every map, the others the first.

    ``added`` are users' policies; ``periods`` replaces each experiment's own.
    """
    by_map = [Setting(name, periods or LONG_PERIODS) for name in maps]
    by_cell = [replace(one, handover_s=HANDOVER_S, round_robin=on) for on in (False, True) for one in by_map]
    base = Setting(maps[0], periods or SHORT_PERIODS)
    by_arrivals = [replace(base, arrival_rate=rate) for rate in ARRIVAL_RATES]
    by_power = [replace(base, power_dbm=power) for power in powers_dbm]
    rules = "a3", "nearest", "wcs", *added
    designs = {
        "targets": (by_cell[: len(maps)], (AWARE, COMPACT, *CENTRAL, *rules)),
        "fairness": (by_cell, (AWARE, COMPACT, FAIR_COMPACT, "a3", *A3_FORMS, *added)),
        "regret": (by_map, (COMPACT, *CENTRAL, *EXACT, "nearest", *added)),
        "bytes": ([base], (FOOTPRINTS, AWARE, *BY_BUDGET.values(), *BY_THRESHOLD.values(), *CENTRAL)),
        "arrival": (by_arrivals, (AWARE, COMPACT, DK, "sd-cc-ucb", *rules)),
        "power": (by_power, (COMPACT, *BY_THRESHOLD.values(), *rules)),
        "sharing": (by_power, (COMPACT, *BY_THRESHOLD.values())),
        "band": ([replace(base, bandwidth_mhz=50)], (DK, "gauss", "sd-cc-ucb")),
        "printed": ([replace(base, printed=True)], (PRINTED, "sd-cc-ucb", "wcs", "nearest")),
    }
    return {
        name: Experiment(tuple(settings), policies, range(1, 1 + seeds))
        for name, (settings, policies) in designs.items()
    }

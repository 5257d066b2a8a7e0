"""Which runs each figure needs. Figures that name the same run share its result."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

ARRIVAL_RATES = (0.1, 0.3, 0.5, 0.7)
TARGET_ARRIVAL_RATES = (0.1, 0.3, 0.7)
BANDWIDTHS_MHZ = (50, 100)
POWERS_DBM = (10, 20, 30)

DK, COMPACT, PRINTED = "dk-ucb", "dk-ucb-compact", "dk-ucb as printed"
UNBOUNDED = "dk-ucb, whole history"
BY_THRESHOLD = {0: "dk-ucb, D = 0", 20: DK, 80: "dk-ucb, D = 80", math.inf: "dk-ucb, D = ∞"}
BY_BUDGET = {points: f"{COMPACT}, {points} points" for points in (16, 32, 64, 128)}
LEARNERS = (COMPACT, DK, "gauss", "gauss-ard", "sd-cc-ucb", "linucb")
_VARIANTS: dict[str, dict[str, Any]] = {
    **{label: {"kind": DK, "sync_threshold": d} for d, label in BY_THRESHOLD.items()},
    **{label: {"kind": COMPACT, "inducing_points": points} for points, label in BY_BUDGET.items()},
    UNBOUNDED: {"kind": DK},
    PRINTED: {"kind": DK, "sync_threshold": 20, "angle": "paper", "trigger": "paper"},
}


def policy_entry(label: str, window: int) -> dict[str, Any]:
    """The kind and options behind a label: shipped defaults, but for the exact variants' ``window``."""
    entry = _VARIANTS.get(label, {"kind": label})
    windowed = entry["kind"] in (DK, "gauss", "gauss-ard") and label != UNBOUNDED
    return {**entry, "station_window": window} if windowed else entry


def map_source(name: str) -> str:
    """``manhattan`` is a file among the public data; any other name goes to the simulator as it is."""
    data = Path(os.environ.get("MMKERNEL_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
    return str(data / "maps" / "manhattan.osm.bz2") if name == "manhattan" else name


@dataclass(frozen=True)
class Setting:
    """A world, but for its seed. The defaults are the paper's."""

    map: str
    bandwidth_mhz: float = 100
    arrival_rate: float = 0.3
    power_dbm: float = 30
    printed: bool = False
    """Use the printed forms of interference and Doppler."""

    def grid(self) -> dict[str, list[Any]]:
        """As a sweep's grid of one point."""
        return {
            "map.source": [map_source(self.map)],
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
    seeds: int | None = None,
) -> dict[str, Experiment]:
    """The experiments by name. ``regret`` and ``targets`` use every map, the others the first.

    ``added`` are users' policies; ``seeds`` replaces each experiment's own number of seeds.
    """
    base = Setting(maps[0])
    by_band = [Setting(name, bandwidth_mhz=mhz) for name in maps for mhz in BANDWIDTHS_MHZ[::-1]]
    by_load = [Setting(name, arrival_rate=rate) for name in maps for rate in TARGET_ARRIVAL_RATES]
    by_arrivals = [replace(base, arrival_rate=rate) for rate in ARRIVAL_RATES]
    by_power = [replace(base, power_dbm=power) for power in powers_dbm]
    rivals = ("sd-cc-ucb", "linucb", "wcs", "max-snr", "nearest", *added)
    designs = {
        "regret": (by_band, (*LEARNERS, "nearest", *added), 5),
        "targets": (by_load, (COMPACT, "wcs", "max-snr"), 5),
        "arrival": (by_arrivals, (COMPACT, DK, *rivals), 3),
        "power": (by_power, (COMPACT, *BY_THRESHOLD.values(), *rivals), 3),
        "sharing": (by_power, (COMPACT, *BY_THRESHOLD.values()), 3),
        "bytes": ([base], (*BY_THRESHOLD.values(), *BY_BUDGET.values(), "sd-cc-ucb", "linucb"), 3),
        "history": ([Setting(name) for name in maps], (COMPACT, DK, UNBOUNDED), 1),
        "printed": ([replace(base, printed=True)], (PRINTED, "sd-cc-ucb", "wcs", "nearest"), 1),
    }
    return {
        name: Experiment(tuple(settings), policies, range(1, 1 + (seeds or count)))
        for name, (settings, policies, count) in designs.items()
    }

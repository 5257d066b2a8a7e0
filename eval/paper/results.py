"""Find the experiments' finished runs."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eval.paper.experiments import Setting, policy_entry
from mmkernel.sweep import Cell, Store, plan_cells


@dataclass(frozen=True)
class Results:
    """A store, seen through the run settings that all experiments have in common."""

    store: Store
    base: dict[str, Any]
    window: int

    def cells(self, setting: Setting, label: str, seeds: Iterable[int]) -> list[Cell]:
        choices = {
            "seeds": list(seeds),
            "policies": {label: policy_entry(label, self.window, setting.handover_s, setting.round_robin)},
            "grid": setting.grid(),
        }
        return plan_cells(self.base | choices)

    def records(self, setting: Setting, label: str, seeds: Iterable[int]) -> dict[int, dict[str, Any]]:
        """The finished runs, by seed."""
        found = {cell.world["seed"]: self.store.load(cell) for cell in self.cells(setting, label, seeds)}
        return {seed: record for seed, record in found.items() if record}

    def values(self, setting: Setting, label: str, seeds: Iterable[int], measure: str) -> dict[int, float]:
        """One entry of the summary, by seed, where it is finished and defined."""
        found = {seed: run["summary"][measure] for seed, run in self.records(setting, label, seeds).items()}
        return {seed: value for seed, value in found.items() if value is not None}


def ratios(top: dict[int, float], bottom: dict[int, float]) -> list[float]:
    """One for each seed that both have, since a seed fixes the traffic and fading."""
    return [top[seed] / bottom[seed] for seed in top if bottom.get(seed)]


def map_title(name: str) -> str:
    return Path(name).name.partition(".")[0].capitalize()

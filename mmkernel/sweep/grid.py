"""From a sweep's configuration to its cells."""

import math
from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from mmkernel.errors import InputError
from mmkernel.io import PathLike, file_digest
from mmkernel.sim import DEFAULT_POLICIES, RunSettings, anchor_paths, apply_params, policy_table
from mmkernel.sweep.cells import Cell, cells_of
from mmkernel.sweep.policy_files import content_digest, policy_files

MAX_RUNS = 100_000
QUICK_PERIODS = 100


def plan_cells(config: Mapping[str, Any], folder: PathLike = ".", *, quick: bool = False) -> list[Cell]:
    """Check a whole sweep and list its cells, seed by seed.

    Args:
        config: run settings, with optional ``seeds``, ``params`` (a parameter file) and ``grid``:
            a table from dotted keys to lists of values, or a list of such tables.
        folder: where relative paths start.
        quick: keep the first seed only, and at most 100 periods.
    """
    base = dict(config)
    seeds, grids = _seeds(base), _grids(base.pop("grid", {}))
    seeds = seeds[:1] if quick else seeds
    runs = len(seeds) * sum(math.prod(map(len, grid.values())) for grid in grids)
    if runs > MAX_RUNS:
        raise InputError(f"the sweep has {runs:,} combinations of settings and seeds; at most {MAX_RUNS:,}")
    points = [dict(zip(grid, values, strict=True)) for grid in grids for values in product(*grid.values())]
    variants = [_values_at(base, point, Path(folder)) for point in points]
    cells: list[Cell] = []
    digest = cache(file_digest)
    content = cache(content_digest)

    def files_of(policy: Mapping[str, object]) -> dict[str, str]:
        return {str(path): content(path) for path in policy_files(policy, Path(folder))}

    for seed, (point, values) in product(seeds, zip(points, variants, strict=True)):
        settings = RunSettings.from_dict({**values, "seed": seed})
        if quick and settings.periods > QUICK_PERIODS:
            settings = RunSettings.from_dict({**values, "seed": seed, "periods": QUICK_PERIODS})
        cells += cells_of(settings, point, digest, values["policies"], files_of)
    return cells


def _seeds(base: dict[str, Any]) -> list[Any]:
    if "seed" in base and "seeds" in base:
        raise InputError("give seed or seeds, not both")
    seeds = base.pop("seeds", [base.pop("seed", RunSettings.seed)])
    if not isinstance(seeds, list) or not seeds or not all(type(seed) is int for seed in seeds):
        raise InputError(f"seeds must be a list of whole numbers, such as [1, 2, 3]; got {seeds!r}")
    if len(set(seeds)) < len(seeds):
        raise InputError(f"seeds has a repeat, which would count one run twice: {seeds}")
    return seeds


def _grids(given: Any) -> list[dict[str, list[Any]]]:
    grids = given if isinstance(given, list) else [given]
    if not grids or not all(isinstance(grid, Mapping) for grid in grids):
        raise InputError("grid must be a table of lists, written [grid], or several, written [[grid]]")
    return [dict(_axes(grid)) for grid in grids]


def _axes(grid: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Dotted keys and their values. TOML turns a dotted key without quotes into nested tables."""
    for name, values in grid.items():
        if isinstance(values, Mapping):
            yield from _axes(values, f"{prefix}{name}.")
        elif prefix + name in ("seed", "seeds"):
            raise InputError("list the seeds outside the grid, as seeds = [1, 2, 3]")
        elif not isinstance(values, list) or not values:
            raise InputError(f"grid key {prefix}{name} needs a list of one or more values, got {values!r}")
        else:
            yield prefix + name, values


def _values_at(base: dict[str, Any], point: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The base, overridden by the parameter file, overridden by the grid."""
    values = deepcopy({**base, **{key: value for key, value in point.items() if "." not in key}})
    values["policies"] = policy_table(values.get("policies", DEFAULT_POLICIES))
    if "params" in values:
        if not isinstance(path := values.pop("params"), str):
            raise InputError(f"params must be the path of a parameter file, got {path!r}")
        apply_params(folder / Path(path).expanduser(), values["policies"])
    for key, value in point.items():
        section, dot, name = key.partition(".")
        if section == "policies" and dot:
            label, _, option = name.rpartition(".")
            if label not in values["policies"]:
                labels = ", ".join(values["policies"])
                raise InputError(f"grid key {key} must be policies.LABEL.OPTION, with a label from {labels}")
            values["policies"][label][option] = value
        elif dot and isinstance(values.setdefault(section, {}), dict):  # anything else is refused later
            values[section][name] = value
    return anchor_paths(values, folder)

"""Finished cells on disk, one JSON file each."""

import json
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mmkernel.bandit.registry import POLICY_NAMES
from mmkernel.errors import InputError
from mmkernel.files import PathLike, check_format, write_json
from mmkernel.sweep.cells import FORMAT, VERSION, Cell
from mmkernel.sweep.job import Record

if TYPE_CHECKING:
    import pandas as pd


class Store:
    """The results under ``folder/cells``. Any number of sweeps may share one, also at the same time."""

    def __init__(self, folder: PathLike) -> None:
        self._folder = Path(folder) / "cells"

    def path(self, cell: Cell) -> Path:
        """Where the cell's record is kept."""
        kind = cell.policy["kind"]
        return self._folder / f"{kind if kind in POLICY_NAMES else 'plugin'}.{cell.key}.json"

    def load(self, cell: Cell) -> Record | None:
        """The cell's record; None if it is absent or damaged, so that it will be computed again."""
        try:
            record = json.loads(self.path(cell).read_bytes())
            check_format(record, self.path(cell), FORMAT, VERSION)
        except (OSError, ValueError):
            return None
        whole = all(isinstance(record.get(part), dict) for part in ("summary", "world", "curves"))
        return record if whole and record.get("key") == cell.key else None

    def save(self, cell: Cell, record: Record) -> None:
        """Write a record atomically."""
        try:
            write_json(self.path(cell), record)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot write {self.path(cell)}: {error}") from error

    def check_writable(self) -> None:
        """Fail now, and not after the first long run."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        except OSError as error:
            raise InputError(f"cannot write to the folder {self._folder}: {error.strerror}") from error

    def table(self, cells: Iterable[Cell]) -> "pd.DataFrame":
        """A row for each finished cell: policy, seed, the setting at each grid key, summary and key."""
        import pandas as pd

        cells = list(cells)
        axes = dict.fromkeys(name for cell in cells for name in cell.point if name != "policies")
        rows = {}
        for cell in cells:
            if record := self.load(cell):
                place = {name: _setting(cell, name) for name in axes}
                row = {"policy": cell.label, "seed": cell.world["seed"], **place, **record["summary"]}
                rows[cell.label, cell.key, repr(place)] = {**row, "key": cell.key}
        return pd.DataFrame(rows.values()) if rows else pd.DataFrame(columns=["policy", "seed", *axes, "key"])


def _setting(cell: Cell, key: str) -> Any:
    """The value in force for a dotted key; None for another policy's option."""
    section, _, name = key.partition(".")
    if section == "policies":
        label, _, option = name.rpartition(".")
        return cell.policy.get(option) if label == cell.label else None
    return cell.world[section][name] if name else cell.world.get(key, cell.point.get(key))

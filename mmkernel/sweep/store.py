"""Finished cells on disk, one JSON file each."""

import json
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from mmkernel import __version__
from mmkernel.bandit import POLICY_NAMES
from mmkernel.errors import InputError
from mmkernel.io import PathLike, check_format, check_writable, write_json
from mmkernel.sweep.cells import FORMAT, VERSION, Cell
from mmkernel.sweep.job import CellRecord
from mmkernel.sweep.policy_files import unchanged_since
from mmkernel.sweep.versions import Edition, editions

if TYPE_CHECKING:
    import pandas as pd

_LOG = logging.getLogger(__name__)
_STALE = (
    "Some results in %s were computed by mmkernel %s, with its defaults, and %s might give others. "
    "The column mmkernel marks them; --refresh, or Store(folder, refresh=True), computes them again."
)
_ORIGIN = ("mmkernel", "key")
_LATER_MEASURES = (
    "handover_rate",
    "ping_pong_rate",
    "geometric_mean_rate_bps",
    "p5_rate_bps",
    "starved_share",
    "measured_share",
)


class Store:
    """The results under ``folder/cells``. Any number of sweeps may share one, also at the same time.

    Where a cell has no result from this version of mmkernel, the one from another version stands in.
    That is logged as a warning, and shows under ``mmkernel`` in the record and the table.

    Args:
        folder: where the results are kept.
        refresh: overlook the results of other versions, so that they are computed again. They stay on disk.
    """

    def __init__(self, folder: PathLike, *, refresh: bool = False) -> None:
        self._folder, self._refresh = Path(folder) / "cells", refresh
        self._editions: dict[str, list[Edition]] = {}
        self._announced = {__version__}

    def path(self, cell: Cell) -> Path:
        """Where this version keeps the cell's record."""
        return self._folder / f"{_stem(cell)}.{cell.key}.json"

    def load(self, cell: Cell) -> CellRecord | None:
        """The cell's record; None if it is absent or damaged, so that it will be computed again."""
        return _read(self.path(cell)) or self._load_other_version(cell)

    def save(self, cell: Cell, record: CellRecord) -> None:
        """Write a record atomically."""
        try:
            write_json(self.path(cell), record)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot write {self.path(cell)}: {error}") from error

    def check_writable(self) -> None:
        """Fail now, and not after the first long run."""
        check_writable(self._folder)

    def table(self, cells: Iterable[Cell]) -> "pd.DataFrame":
        """A row for each finished cell: policy, seed, each grid key's setting, summary, version, key."""
        import pandas as pd

        cells = list(cells)
        axes = dict.fromkeys(name for cell in cells for name in cell.point if name != "policies")
        rows = {}
        for cell in cells:
            if record := self.load(cell):
                place = {name: cell.setting(name) for name in axes}
                row = {"policy": cell.label, "seed": cell.world["seed"], **place, **record["summary"]}
                row |= {name: row.get(name) for name in _LATER_MEASURES}
                origin = {name: record[name] for name in _ORIGIN}
                rows[cell.label, cell.key, repr(place)] = {**row, **origin}
        return pd.DataFrame(rows.values(), columns=None if rows else ["policy", "seed", *axes, *_ORIGIN])

    def _load_other_version(self, cell: Cell) -> CellRecord | None:
        stem = _stem(cell)
        if stem not in self._editions:
            self._editions[stem] = editions(filter(None, map(_read, self._folder.glob(f"{stem}.*.json"))))
        for edition in self._editions[stem]:
            if self._refresh and edition.mmkernel != __version__:
                continue
            if (key := edition.key(cell)) is None:
                continue
            path = self._folder / f"{stem}.{key}.json"
            record = _read(path)
            if record and (edition.sees_policy_files or _is_newer_than_its_files(path, cell)):
                if edition.mmkernel not in self._announced:
                    self._announced.add(edition.mmkernel)
                    _LOG.warning(_STALE, self._folder, edition.mmkernel, __version__)
                return record
        return None


def _stem(cell: Cell) -> str:
    return cell.policy["kind"] if cell.policy["kind"] in POLICY_NAMES else "plugin"


def _is_newer_than_its_files(record: Path, cell: Cell) -> bool:
    """Releases up to 0.3 kept no digest of a policy's files, so only their dates can tell."""
    return all(unchanged_since(Path(path), record.stat().st_mtime) for path in cell.files)


def _read(path: Path) -> CellRecord | None:
    try:
        record = json.loads(path.read_bytes())
        check_format(record, path, FORMAT, VERSION)
    except (OSError, ValueError):
        return None
    parts = {"mmkernel": str, **dict.fromkeys(("settings", "policy", "summary", "world", "curves"), dict)}
    whole = all(isinstance(record.get(part), kind) for part, kind in parts.items())
    return record if whole and record.get("key") == path.name.split(".")[-2] else None

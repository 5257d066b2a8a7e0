"""Find the key under which another version of mmkernel stored a cell."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from mmkernel.bandit import is_import_path, policy_options
from mmkernel.sim import RunSettings
from mmkernel.sweep.cells import POLICY_FILES, Cell, key_of
from mmkernel.sweep.job import CellRecord

SettingNames = dict[str, Any]
"""The names in a table of settings, each with None or the names in its own table."""
_FIRST_WITH_POLICY_FILES = 4  # version of the format


@dataclass(frozen=True)
class Edition:
    """A version of the package and of the format, with the settings and options that it knew."""

    mmkernel: str
    version: int
    settings: SettingNames
    options: SettingNames

    @property
    def sees_policy_files(self) -> bool:
        """Whether its keys cover :attr:`Cell.files`."""
        return self.version >= _FIRST_WITH_POLICY_FILES

    def key(self, cell: Cell) -> str | None:
        """The key that this edition gave the cell; None if the cell asks for something it could not do."""
        world, policy = cell.inputs or (cell.world, cell.policy)
        if not _defaults_beyond(self.settings, world, _default_world()):
            return None
        if asked := {name: policy[name] for name in cell.given if name not in self.options}:
            from mmkernel.compat import upgraded_policy

            kind = cell.policy["kind"]
            if is_import_path(kind):
                return None
            if not _defaults_beyond({}, asked, policy_options(kind) | upgraded_policy({"kind": kind})):
                return None
        options = self.options | ({POLICY_FILES: None} if self.sees_policy_files else {})
        inputs = _within(self.settings, world), _within(options, policy)
        return key_of(inputs, self.version, self.mmkernel)


def editions(records: Iterable[CellRecord]) -> list[Edition]:
    """Those that wrote ``records``, newest first."""
    found = {
        json.dumps([one["mmkernel"], one["version"], _names(one["settings"]), dict.fromkeys(one["policy"])])
        for one in records
    }
    listed = [Edition(*json.loads(text)) for text in sorted(found)]
    return sorted(listed, key=lambda one: [int(n) for n in re.findall(r"\d+", one.mmkernel)], reverse=True)


@cache
def _default_world() -> dict[str, Any]:
    return RunSettings.from_dict({"policies": ["nearest"]}).to_dict()


def _names(values: Any) -> SettingNames | None:
    return {name: _names(value) for name, value in values.items()} if isinstance(values, dict) else None


def _within(names: SettingNames | None, values: Any) -> Any:
    if not (names and isinstance(values, dict)):
        return values
    return {name: _within(names[name], value) for name, value in values.items() if name in names}


def _defaults_beyond(names: SettingNames, values: dict[str, Any], defaults: dict[str, Any]) -> bool:
    """Whether all the values that ``names`` lacks are at their defaults."""
    return all(
        value == defaults[name]
        if name not in names
        else not isinstance(value, dict) or _defaults_beyond(names[name] or {}, value, defaults[name])
        for name, value in values.items()
    )

"""The unit of a sweep, one policy in one world with one seed, and the key that names its result."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mmkernel import __version__
from mmkernel.bandit import is_import_path, plugin_file
from mmkernel.sim import INPUT_FILES, RunSettings

FORMAT, VERSION = "mmkernel-cell", 4
POLICY_FILES = "policy files"
"""Where a policy's inputs hold the digests of :attr:`Cell.files`."""
Digest = Callable[[Path], str]
Inputs = tuple[dict[str, Any], dict[str, Any]]
"""A world and a policy, with a digest of each input file in place of its path."""


@dataclass(frozen=True, eq=False)
class Cell:
    """One result to compute. Cells with equal keys share it."""

    label: str
    """The policy's name in tables. It is no part of the key."""
    point: dict[str, Any]
    """The grid's values here, by dotted key. They are in the key only through the settings they change."""
    world: dict[str, Any]
    """Every run setting, the seed included, but the policies."""
    policy: dict[str, Any]
    """The kind and every option."""
    key: str
    inputs: Inputs | None = None
    """What the key was made from, by which the result of another version is found."""
    given: Collection[str] = ()
    """The options that the config sets, and does not leave at their defaults."""
    files: Mapping[str, str] = field(default_factory=dict)
    """By path, a digest of each module that a user's policy imports, and of each file that it names."""

    @property
    def name(self) -> str:
        """The policy, seed and grid point, for messages."""
        place = [f"{key} = {value}" for key, value in self.point.items()]
        return ", ".join([self.label, f"seed {self.world['seed']}", *place])

    def setting(self, key: str) -> Any:
        """Return the value in force for a grid's dotted key; None for another policy's option."""
        section, _, name = key.partition(".")
        if section == "policies":
            label, _, option = name.rpartition(".")
            return self.policy.get(option) if label == self.label else None
        return self.world[section][name] if name else self.world.get(key, self.point.get(key))


def cells_of(
    settings: RunSettings,
    point: dict[str, Any],
    digest: Digest,
    given: Mapping[str, Collection[str]],
    files_of: Callable[[Mapping[str, object]], Mapping[str, str]],
) -> Iterator[Cell]:
    """One cell for each policy of a run.

    ``given`` names, by label, the options that were set. ``files_of`` gives a policy's :attr:`Cell.files`.
    """
    world = settings.to_dict()
    for label, policy in world.pop("policies").items():
        files = files_of(policy)
        inputs = _by_content(world, policy, files, digest)
        key = key_of(inputs, VERSION, __version__)
        yield Cell(label, point, world, policy, key, inputs, tuple(given[label]), files)


def current_key(cell: Cell, digest: Digest) -> str:
    """The key that the cell would get here and now, with its :attr:`Cell.files` taken as they were."""
    return key_of(_by_content(cell.world, cell.policy, cell.files, digest), VERSION, __version__)


def key_of(inputs: Inputs, version: int, mmkernel: str) -> str:
    """A hash of all that decides a result, under one version of the format and of the package."""
    text = json.dumps([version, mmkernel, *inputs], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _by_content(
    world: dict[str, Any], policy: dict[str, Any], files: Mapping[str, str], digest: Digest
) -> Inputs:
    world, policy = dict(world), dict(policy)
    for section, name, built_in in INPUT_FILES:
        if (path := world.get(section, {}).get(name)) not in (None, *built_in):
            world[section] = {**world[section], name: digest(Path(path))}
    if is_import_path(kind := policy["kind"]) and (source := plugin_file(kind)):
        policy["kind"] = [digest(source), kind.rpartition(":")[2]]
    if files:
        policy[POLICY_FILES] = list(files.values())
    return world, policy

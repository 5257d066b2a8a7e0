"""The unit of a sweep, one policy in one world with one seed, and the key that names its result."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmkernel import __version__
from mmkernel.bandit.plugins import is_import_path, plugin_file
from mmkernel.errors import InputError
from mmkernel.sim import RunSettings
from mmkernel.sim.maps.load import NAMED_MAPS

FORMAT, VERSION = "mmkernel-cell", 1
Digest = Callable[[Path], str]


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

    @property
    def name(self) -> str:
        """The policy, seed and grid point, for messages."""
        place = [f"{key} = {value}" for key, value in self.point.items()]
        return ", ".join([self.label, f"seed {self.world['seed']}", *place])


def cells_of(settings: RunSettings, point: dict[str, Any], digest: Digest) -> Iterator[Cell]:
    """One cell for each policy of a run."""
    world = settings.to_dict()
    for label, policy in world.pop("policies").items():
        yield Cell(label, point, world, policy, cell_key(world, policy, digest))


def cell_key(world: dict[str, Any], policy: dict[str, Any], digest: Digest) -> str:
    """A hash of all that decides a result. Input files count by their content, not their path."""
    world, policy = dict(world), dict(policy)
    for section, name, built_in in (("map", "source", NAMED_MAPS), ("stations", "file", ())):
        if (path := world[section][name]) not in (None, *built_in):
            world[section] = {**world[section], name: digest(Path(path))}
    if is_import_path(kind := policy["kind"]) and (source := plugin_file(kind)):
        policy["kind"] = [digest(source), kind.rpartition(":")[2]]
    text = json.dumps([VERSION, __version__, world, policy], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def file_digest(path: Path) -> str:
    """The SHA-256 of a file's bytes."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error

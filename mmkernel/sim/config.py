"""Read a run's settings from a TOML file, or from the summary of an earlier run."""

import codecs
import json
import tomllib
import warnings
from pathlib import Path
from typing import Any

from mmkernel.errors import InputError
from mmkernel.geo import NAMED_MAPS
from mmkernel.io import PathLike, check_format, read_bytes
from mmkernel.sim.settings import policy_table
from mmkernel.sim.world import WorldWarning

SUMMARY_FORMAT, SUMMARY_VERSION = "mmkernel-summary", 4
INPUT_FILES = (
    ("map", "source", NAMED_MAPS),
    ("stations", "file", ()),
    ("traffic", "file", ()),
    ("traffic", "net", ()),
    ("warm_start", "file", ()),
    ("warm_start", "stations", ()),
    ("channel_log", "file", ()),
)
"""The section and key of each setting that names a file, and its values that do not."""
_MAX_BYTES = 10 * 2**20


def read_config(path: PathLike) -> dict[str, Any]:
    """Nested values for ``RunSettings.from_dict``. Relative paths start at the file's folder."""
    text = _read_text(Path(path))
    is_json = text.lstrip().startswith("{")
    try:
        values = json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}") from error
    if "format" in values:
        check_format(values, path, SUMMARY_FORMAT, SUMMARY_VERSION)
        _check_repeatable(values, path)
        version = values["version"]
        values = values.get("settings")
        if not isinstance(values, dict):
            raise InputError(f"{path} holds no settings")
        if version < SUMMARY_VERSION:
            from mmkernel.sim.legacy import upgraded_settings

            values = upgraded_settings(values)
    return anchor_paths(values, Path(path).parent)


def anchor_paths(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A copy of ``values`` in which the input files and policies' files have absolute paths."""

    def anchored(name: str) -> str:
        return str((folder / Path(name).expanduser()).absolute())

    values = dict(values)
    for section, key, names in INPUT_FILES:
        table = values.get(section)
        if isinstance(table, dict) and isinstance(name := table.get(key), str) and name not in (*names, ""):
            values[section] = {**table, key: anchored(name)}
    if "policies" in values:
        values["policies"] = policy_table(values["policies"])
        for entry in values["policies"].values():
            file, _, name = entry["kind"].rpartition(":")
            if file.endswith(".py"):
                entry["kind"] = f"{anchored(file)}:{name}"
    return values


def apply_params(path: Path, policies: dict[str, dict[str, Any]]) -> None:
    """Copy a parameter file's values into the options of the policies that use our kernel."""
    from mmkernel.bandit import FITTED_KINDS, with_params
    from mmkernel.fitting import load_params

    fitted = [entry for entry in policies.values() if entry["kind"] in FITTED_KINDS]
    params = load_params(path)
    if not fitted:
        raise InputError(f"a parameter file is for {', '.join(FITTED_KINDS)}, and this run has none of them")
    for entry in fitted:
        entry.update(with_params(entry["kind"], entry, params))


def _check_repeatable(summary: dict[str, Any], path: PathLike) -> None:
    """Refuse a summary whose settings describe another world than its run's, and warn of other policies."""
    world = summary.get("world")
    own = dict(world["own"]) if isinstance(world, dict) and isinstance(world.get("own"), dict) else {}
    policies = own.pop("policies", None)
    if own:
        parts = "; ".join(f"{part}: {name}" for part, name in own.items())
        raise InputError(
            f"{path} was made in Python with parts that its settings leave out ({parts}), so they would "
            'give another run. Repeat it there, or delete "own" from the file to run the settings as they are'
        )
    if policies:
        warnings.warn(
            f"{path} was made in Python with ready-made policies ({policies}), which are not repeated",
            WorldWarning,
            stacklevel=3,
        )


def _read_text(path: Path) -> str:
    data = read_bytes(path, _MAX_BYTES, "a config file")
    try:
        return data.decode(
            "utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8") from error

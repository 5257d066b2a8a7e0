"""Users' own policies, named ``module:Class`` or ``file.py:Class``."""

import inspect
import json
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from mmkernel.bandit.neighbours import run_file
from mmkernel.bandit.options import check_names
from mmkernel.bandit.sources import imported_files
from mmkernel.errors import InputError

_SUPPLIED = ("seed", "device", "dtype")


def is_import_path(kind: Any) -> bool:
    """Whether ``kind`` has the form of an import path."""
    return isinstance(kind, str) and ":" in kind


def load_plugin(kind: str) -> type:
    """Import the class that ``kind`` names. This runs the user's module."""
    from mmkernel.bandit.policy import ChannelPolicy, Policy

    where, _, name = kind.rpartition(":")
    with _blamed(f"cannot import policy {kind}"):
        module = run_file(Path(where)) if where.endswith(".py") else import_module(where)
    found = getattr(module, name, None)
    if found is None:
        raise InputError(f"{where} has no class named {name!r}")
    if not (isinstance(found, type) and issubclass(found, Policy | ChannelPolicy)):
        raise InputError(f"{kind} must subclass Policy or ChannelPolicy, from mmkernel.bandit.policy")
    if inspect.isabstract(found):
        raise InputError(f"{kind} must define {', '.join(sorted(found.__abstractmethods__))}")
    return found


def plugin_file(kind: str) -> Path | None:
    """The source file that ``kind`` names, if it has one."""
    load_plugin(kind)
    where = kind.rpartition(":")[0]
    file = where if where.endswith(".py") else getattr(sys.modules[where], "__file__", None)
    return Path(file) if file else None


def plugin_imports(kind: str) -> list[Path]:
    """The other files of the user's own that the source of ``kind`` imports."""
    file = plugin_file(kind)
    if file is None or file.suffix != ".py":
        return []
    where = kind.rpartition(":")[0]
    if where.endswith(".py"):
        return imported_files(file.resolve(), file.resolve().parent)
    depth = where.count(".") + (file.name == "__init__.py")
    return imported_files(file, file.parents[depth])


def plugin_inputs(kind: str, options: Mapping[str, object]) -> list[object]:
    """The values that the class is built with, defaults included, but those of its ``output_options``."""
    plugin = load_plugin(kind)
    defaults = {name: one.default for name, one in inspect.signature(plugin).parameters.items()}
    outputs = getattr(plugin, "output_options", ())
    outputs = [outputs] if isinstance(outputs, str) else outputs
    return [value for name, value in {**defaults, **options}.items() if name not in outputs]


def plugin_options(kind: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of the class's constructor: defaults that are plain values, then ``overrides``."""
    parameters = inspect.signature(load_plugin(kind)).parameters.values()
    named = {
        p.name: p.default
        for p in parameters
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in _SUPPLIED
    }
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        check_names(kind, overrides, named)
    for name, default in named.items():
        if default is inspect.Parameter.empty and name not in overrides:
            raise InputError(f"policy {kind} needs the option {name!r}")
    options = {name: default for name, default in named.items() if _is_plain(default)}
    for name, value in overrides.items():
        if not _is_plain(value):
            raise InputError(f"policy {kind}: {name} must be a number, text, or a list or table of those")
        is_number = isinstance(named.get(name), int | float)
        options[name] = math.inf if is_number and value == "inf" else value
    return options


def make_plugin(kind: str, options: Mapping[str, Any], supplied: Mapping[str, Any]) -> Any:
    """Call the class with ``options``, and with those of ``supplied`` that its constructor names."""
    from mmkernel.bandit.policy import Policy

    plugin = load_plugin(kind)
    with _blamed(f"cannot build policy {kind}"):
        policy = plugin(**options, **accepted_by(plugin, supplied))
    if isinstance(policy, Policy) and not hasattr(policy, "communication"):
        raise InputError(f"the constructor of {kind} must call super().__init__()")
    return policy


def accepted_by(constructor: type, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``keywords`` that ``constructor`` names."""
    parameters = inspect.signature(constructor).parameters
    return {name: value for name, value in keywords.items() if name in parameters}


@contextmanager
def _blamed(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(f"{what}: {type(error).__name__}: {' '.join(str(error).split())}") from error


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True

"""Users' own policies, named ``module:Class`` or ``file.py:Class``."""

import hashlib
import inspect
import json
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from mmkernel.bandit.options import check_names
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
        module = _run_file(Path(where)) if where.endswith(".py") else import_module(where)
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


def _run_file(path: Path) -> ModuleType:
    """Run a file once for each version of its text. Cached bytecode could miss a quick edit."""
    source = path.read_bytes()
    name = "mmkernel_plugin_" + hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path.resolve())
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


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

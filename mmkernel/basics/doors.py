"""Lets a package's ``__init__.py``, its *door*, list each name once: in the import that offers it.

A name that is imported ``as`` itself is public, which is also what type checkers take that to mean. One that
is imported under ``if TYPE_CHECKING:`` loads on first use.
"""

import ast
import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any, NamedTuple


class _Offer(NamedTuple):
    name: str
    module: str
    public: bool


def open_door(package: str, extras: Mapping[str, str] | None = None) -> None:
    """Give ``package`` the ``__all__``, ``__getattr__`` and ``__dir__`` that its imports call for.

    Args:
        package: The door's ``__name__``.
        extras: For each optional library that its modules need, the extra that installs it.
    """
    namespace = vars(sys.modules[package])
    offers = list(_offers(package))
    homes = {offer.name: offer.module for offer in offers}

    def find(name: str) -> Any:
        if name in homes:
            return _load(homes[name], name, extras or {})
        if f"{package}.{name}" in homes.values():
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    namespace["__getattr__"] = find
    namespace["__dir__"] = lambda: sorted({*namespace, *homes})
    if public := [offer.name for offer in offers if offer.public]:
        namespace["__all__"] = sorted(public)


def _offers(package: str) -> Iterator[_Offer]:
    """What the door imports from the package's own modules, outside any function."""
    for statement in ast.parse(_source(package)).body:
        for node in statement.body if isinstance(statement, ast.If) else [statement]:
            if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith(f"{package}."):
                yield from (_Offer(one.name, node.module, one.asname == one.name) for one in node.names)


def _source(package: str) -> str:
    spec: Any = sys.modules[package].__spec__
    source = spec.loader.get_source(package)
    if source is None:
        raise ImportError(f"{package} finds its names in its __init__.py; install it with its source files")
    return source


def _load(module: str, name: str, extras: Mapping[str, str]) -> Any:
    try:
        return getattr(import_module(module), name)
    except ModuleNotFoundError as error:
        if error.name is None or error.name not in extras:
            raise
        message = f"{name} needs {error.name}; install mmkernel with its extra named {extras[error.name]}"
        raise ModuleNotFoundError(message, name=error.name) from None

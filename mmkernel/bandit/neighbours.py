"""Run a policy's file so that it can import the modules beside it.

Putting its folder on ``sys.path`` would not do. Two policies in one run may each have a ``helper.py``, and
the second would get the first's. So each folder becomes a package with a private name, and the import
statements in its files look there first.
"""

import builtins
import hashlib
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec
from pathlib import Path
from types import CodeType, ModuleType

from mmkernel.bandit.sources import imported_files, is_reserved

_PREFIX = "mmkernel_plugin_"
_FOLDERS: dict[str, Path] = {}
"""By the name of each one's package, oldest first."""


def run_file(path: Path) -> ModuleType:
    """Run a file once for each version of its text and its neighbours', and return its module."""
    path = path.resolve()
    version = hashlib.sha256(bytes(path))
    for source in (path, *imported_files(path, path.parent)):
        version.update(source.read_bytes())
    package = _PREFIX + version.hexdigest()[:16]
    name = f"{package}.__policy__"
    if name not in sys.modules:
        _add_package(package, path.parent)
        _run_as(name, path)
    return sys.modules[name]


def _add_package(package: str, folder: Path) -> None:
    if not _FOLDERS:
        sys.meta_path.insert(0, _PrivateNames)
        sys.meta_path.append(_PlainNames)
    _FOLDERS[package] = folder
    spec = ModuleSpec(package, None)
    spec.submodule_search_locations = [str(folder)]
    sys.modules[package] = module_from_spec(spec)
    invalidate_caches()  # Python remembers what a folder held


def _run_as(name: str, path: Path) -> None:
    loader = _Loader(name, str(path))
    spec = ModuleSpec(name, loader, origin=str(path))
    spec.has_location = True
    sys.modules[name] = module_from_spec(spec)
    try:
        loader.exec_module(sys.modules[name])
    except BaseException:
        del sys.modules[name]
        raise


class _Loader(SourceFileLoader):
    """Runs a file of a policy's folder, with an ``import`` that knows of the others."""

    def get_code(self, fullname: str) -> CodeType:
        """Compile the text, since cached bytecode could miss a quick edit."""
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        package = self.name.partition(".")[0]
        vars(module)["__builtins__"] = {**vars(builtins), "__import__": partial(_import, package)}
        super().exec_module(module)


class _PrivateNames:
    """Hands the modules within those packages to :class:`_Loader`."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


class _PlainNames:
    """Python's last resort, for a library that asks for a neighbour by name, as a saved model may make it."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if path is not None:
            return None
        spec = PathFinder.find_spec(name, [str(folder) for folder in reversed(_FOLDERS.values())])
        return spec if spec and spec.origin else None  # a folder of logs named wandb is not that library


def _import(
    package: str,
    name: str,
    globals: Mapping[str, object] | None = None,
    locals: Mapping[str, object] | None = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> ModuleType:
    """Do what ``__import__`` does, but take a neighbour from ``package``."""
    top = name.partition(".")[0]
    from_c = isinstance(fromlist, list)  # no statement passes a list, and C code needs the plain name
    if level or from_c or not _is_private_neighbour(top, _FOLDERS[package]):
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
    return module if fromlist else sys.modules[f"{package}.{top}"]


def _is_private_neighbour(name: str, folder: Path) -> bool:
    """Whether ``folder`` has this module, and an ordinary import would not give that very one."""
    beside = None if is_reserved(name) else PathFinder.find_spec(name, [str(folder)])
    if beside is None:
        return False
    ordinary = PathFinder.find_spec(name)
    if beside.origin is None:  # a bare folder, which as in Python gives way to any other module
        return ordinary is None and any((folder / name).rglob("*.py"))
    loaded = getattr(sys.modules.get(name), "__file__", None)
    files = (ordinary and ordinary.origin, loaded or beside.origin)
    return not all(file and Path(file).resolve() == Path(beside.origin).resolve() for file in files)

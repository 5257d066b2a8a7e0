"""Find the files of the user's own that a policy's source imports, without running any of them."""

import ast
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

_INSTALLED = {"site-packages", "dist-packages"}


class _Import(NamedTuple):
    level: int
    """The number of leading dots."""
    names: tuple[str, ...]
    """The dotted name, in parts. In ``from a import b``, the last may be a module or anything else."""


def is_reserved(name: str) -> bool:
    """Whether a top-level name is Python's or ours, so that no file of the user's stands in for it."""
    return name in sys.stdlib_module_names or name == "mmkernel"


def imported_files(file: Path, root: Path) -> list[Path]:
    """Return the files under ``root`` that the import statements of ``file`` reach, and theirs in turn.

    Statements inside functions count too. Among installed packages, only the file's own is followed.
    """
    installed = root.name in _INSTALLED
    own_package = root / file.relative_to(root).parts[0]
    found = [file]
    for source in found:  # which grows
        for level, names in _imports(source.read_bytes()):
            if level > len(source.parents) or (level == 0 and is_reserved(names[0])):
                continue
            for module in _files_along(source.parents[level - 1] if level else root, names):
                if module not in found and module.is_relative_to(own_package if installed else root):
                    found.append(module)
    return found[1:]


def _files_along(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield the source of ``a``, of ``a.b`` and so on, where there is one."""
    for name in names:
        for file in (folder / name / "__init__.py", folder / f"{name}.py"):
            if file.is_file():
                yield file
                break
        folder = folder / name


@lru_cache(maxsize=1024)  # a sweep asks again for each of its cells
def _imports(source: bytes) -> tuple[_Import, ...]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # importing the file will say what is wrong with it
        return ()
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [_Import(0, tuple(alias.name.split("."))) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = node.module.split(".") if node.module else []
            found += [_Import(node.level, (*module, alias.name)) for alias in node.names]
    return tuple(found)

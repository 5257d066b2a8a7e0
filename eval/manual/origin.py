"""Which code and which machine made a table."""

import ast
import hashlib
import re
import subprocess
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from eval.manual.studies import Study
from mmkernel import __version__

_DIGITS = 10
_CODE_BLOCK = re.compile(r"^```(?:sh|python|toml)\n.*?^```", re.DOTALL | re.MULTILINE)
_DOCUMENTED = ast.Module, ast.ClassDef, ast.FunctionDef


def package_digest(root: Path, unused: Iterable[str]) -> str:
    """Return a digest of the package's code, without the ``unused`` rooms."""
    package = root / "mmkernel"
    paths = [path for path in package.rglob("*.py") if path.relative_to(package).parts[0] not in unused]
    return _digest(map(_code_of, sorted(paths)))


def study_digest(root: Path, study: Study) -> str:
    """Return a digest of all the code behind a study's figures. Comments and docstrings do not count."""
    scripts = sorted(_scripts_behind(root, study.module))
    page = (root / "docs" / study.page).read_text("utf-8") if study.page else ""
    parts = study.command, package_digest(root, study.unused), *map(_code_of, scripts)
    return _digest([*parts, *_CODE_BLOCK.findall(page)])


def origin_line(root: Path, study: Study, digest: str, tiny: bool) -> str:
    """Return the last line of a study's tables."""
    made = "A smoke test, made" if tiny else "Measured"
    code = ", ".join([*_commit(root), mark(digest)])
    return f"*{made} with mmkernel {__version__} ({code}) on {_machine()}, by `python -m {study.command}`.*"


def mark(digest: str) -> str:
    """Return the words by which a table shows that it is of this code."""
    return f"code {digest}"


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:_DIGITS]


def _code_of(path: Path) -> str:
    return _without_prose(path.read_text("utf-8"))


@cache
def _without_prose(source: str) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED):
            node.body = [statement for statement in node.body if not _is_docstring(statement)]
    return ast.unparse(tree)


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _scripts_behind(root: Path, module: str) -> set[Path]:
    """Return a script's own files, and those outside the package that they import."""
    path = root / module.replace(".", "/")
    waiting = list(path.glob("*.py")) if path.is_dir() else [path.with_suffix(".py")]
    found: set[Path] = set()
    while waiting:
        script = waiting.pop()
        if script.is_file() and script not in found:
            found.add(script)
            names = (name for name in _imports(script) if not name.startswith("mmkernel"))
            waiting += [root / f"{name.replace('.', '/')}.py" for name in names]
    return found


def _imports(script: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def _commit(root: Path) -> list[str]:
    """Return the words for the commit, or none outside a clone."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=root, text=True, stderr=subprocess.DEVNULL)

    try:
        commit = git("rev-parse", "--short", "HEAD").strip()
        changes = git("status", "--porcelain", "mmkernel", "eval", "models")
    except (OSError, subprocess.CalledProcessError):
        return []
    return [f"commit {commit}{' with changes' if changes else ''}"]


@cache
def _machine() -> str:
    from eval.device.machine import describe  # it loads torch, which listing the studies does not need

    machine = describe("cpu", None)
    return f"{machine['processor']}, {machine['threads']} cores, with torch {machine['versions']['torch']}"

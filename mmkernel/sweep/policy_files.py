"""The files that a user's policy depends on beside its source: modules, and what its options name."""

import hashlib
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

from mmkernel.bandit import is_import_path, plugin_file, plugin_imports, plugin_inputs
from mmkernel.errors import InputError
from mmkernel.io import file_digest

MAX_FILES = 1000
"""In a named folder. Saved models have a few dozen; more suggests a word that happens to be a folder."""
_IMPLIED_SUFFIX = ".zip"  # stable-baselines3 saves and loads its models under a name without it

_LOG = logging.getLogger(__name__)


def policy_files(policy: Mapping[str, object], config_folder: Path) -> list[Path]:
    """Return the modules that a policy imports, and the files and folders that its options name.

    ``policy`` holds the kind and the options. Our own policies have no such files.
    """
    options = dict(policy)
    kind = str(options.pop("kind"))
    if not is_import_path(kind):
        return []
    source = plugin_file(kind)
    folders = [Path.cwd(), config_folder, *([source.parent] if source else [])]
    return list(dict.fromkeys([*plugin_imports(kind), *_named(plugin_inputs(kind, options), folders)]))


def content_digest(path: Path) -> str:
    """Return the SHA-256 of a file, or of the names and contents in a folder; or a word for why not."""
    try:
        return _folder_digest(path) if path.is_dir() else file_digest(path)
    except InputError:
        return "unreadable"


def unchanged_since(path: Path, time_s: float) -> bool:
    """Whether a file, or all in a folder, was last written before this time since the epoch."""
    try:
        return all(file.stat().st_mtime <= time_s for file in _files_in(path))
    except OSError:
        return False


def _named(options: Iterable[object], folders: Sequence[Path]) -> list[Path]:
    """Return the files and folders that any text among ``options`` names, at any depth.

    Only the policy knows where it starts a relative path, so each of ``folders`` is tried. Those folders
    themselves and their parents are left out, since they hold the sweep's own results.
    """
    folders = [folder.resolve() for folder in folders]
    found = []
    for text in _texts(options):
        for folder in folders:
            path = _existing(folder, text) or _existing(folder, text + _IMPLIED_SUFFIX)
            if path and not any(one.is_relative_to(path) for one in folders):
                found.append(path)
    return found


def _texts(values: Iterable[object]) -> Iterator[str]:
    for value in values:
        if isinstance(value, str | os.PathLike):
            yield os.fspath(value)
        elif isinstance(value, Mapping):
            yield from _texts(value.values())
        elif isinstance(value, list | tuple):
            yield from _texts(value)


def _existing(folder: Path, text: str) -> Path | None:
    try:
        path = (folder / Path(text).expanduser()).resolve()
        return path if path.is_file() or path.is_dir() else None
    except (OSError, ValueError, RuntimeError):  # most options are no paths, and some could not be
        return None


def _folder_digest(folder: Path) -> str:
    files = _files_in(folder)
    if len(files) > MAX_FILES:
        _LOG.warning(
            "An option names %s, which has over %d files. Changes there go unseen.", folder, MAX_FILES
        )
        return "too many files"
    listing = [(file.relative_to(folder).as_posix(), content_digest(file)) for file in files]
    return hashlib.sha256(ascii(listing).encode()).hexdigest()


def _files_in(path: Path) -> list[Path]:
    """Return a file itself, or a folder's visible files in order: at most one more than ``MAX_FILES``."""
    return sorted(islice(_walk(path), MAX_FILES + 1)) if path.is_dir() else [path]


def _walk(folder: Path) -> Iterator[Path]:
    for parent, children, names in os.walk(folder):
        children[:] = [name for name in children if not name.startswith((".", "__pycache__"))]
        files = (Path(parent, name) for name in names if not name.startswith("."))
        yield from filter(os.path.isfile, files)

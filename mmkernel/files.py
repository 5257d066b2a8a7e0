"""Atomic writes, and the versioned, pickle-free container for saved state."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mmkernel.errors import InputError

PathLike = str | os.PathLike[str]
State = dict[str, Any]
"""Nested dicts (text keys) and lists of JSON values and NumPy arrays."""


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_json(path: PathLike, document: Any) -> None:
    """Write readable, strict JSON (no NaN or infinity) atomically."""
    with atomic_path(path) as scratch:
        text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
        scratch.write_text(text + "\n", encoding="utf-8")


def read_bytes(path: PathLike, limit: int, what: str) -> bytes:
    """A small file's content. One over ``limit`` bytes is refused, unread, as too large for ``what``."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    if len(content) > limit:
        raise InputError(f"{path} is over {limit / 2**20:.0f} MiB, too large for {what}")
    return content


def check_format(document: Any, path: PathLike, kind: str, version: int) -> None:
    """Refuse a document unless its ``format`` is ``kind`` and its ``version`` is at most ``version``."""
    if not isinstance(document, dict) or document.get("format") != kind:
        raise InputError(f"{path} is not in the {kind} format")
    found = document.get("version")
    if not isinstance(found, int) or not 1 <= found <= version:
        raise InputError(f"{path} has {kind} version {found!r}; this mmkernel reads up to {version}")


def save_state(path: PathLike, kind: str, version: int, state: State) -> None:
    """Write ``state`` atomically, as an ``.npz`` archive of arrays with a JSON index."""
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot save a {type(value).__name__}: use JSON values and NumPy arrays")
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"__array__": name}

    index = json.dumps({"format": kind, "version": version, "state": state}, default=set_aside)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, index=np.frombuffer(index.encode(), np.uint8), **arrays)


def load_state(path: PathLike, kind: str, version: int) -> State:
    """Read what :func:`save_state` wrote."""
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if archive.zip and archive.zip.testzip():  # before NumPy parses a damaged header
                raise zipfile.BadZipFile
            document = json.loads(
                archive["index"].tobytes(),
                object_hook=lambda node: archive[node["__array__"]] if "__array__" in node else node,
            )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged or is not in the {kind} format") from error
    check_format(document, path, kind, version)
    return document["state"]


def cache_dir() -> Path:
    """The folder for downloads and traces: ``$MMKERNEL_CACHE``, or ``mmkernel`` in the user's cache."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("MMKERNEL_CACHE") or user_cache / "mmkernel")

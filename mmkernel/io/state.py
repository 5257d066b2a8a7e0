"""The versioned, pickle-free container for saved state."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mmkernel.errors import InputError
from mmkernel.io.atomic import atomic_path
from mmkernel.io.paths import PathLike

State = dict[str, Any]
"""Nested dicts (text keys) and lists of JSON values and NumPy arrays."""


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

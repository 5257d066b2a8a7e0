"""Atomic writes: a file is replaced whole, or not at all."""

import glob
import json
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mmkernel.errors import InputError
from mmkernel.io.paths import PathLike

_TAG_DIGITS = 8
_ABANDONED_S = 600  # since a scratch file was last written to. A live writer does not pause for so long.


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(target)
    scratch = target.with_name(f".{uuid.uuid4().hex[:_TAG_DIGITS]}.{target.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _remove_abandoned(target: Path) -> None:
    """Remove the scratch files that writers of ``target`` left when they were killed."""
    for scratch in target.parent.glob(f".{'[0-9a-f]' * _TAG_DIGITS}.{glob.escape(target.name)}"):
        with suppress(OSError):  # another writer came first, or the file is not ours to remove
            if time.time() - scratch.stat().st_mtime > _ABANDONED_S:
                scratch.unlink()


def write_json(path: PathLike, document: Any) -> None:
    """Write readable, strict JSON (no NaN or infinity) atomically."""
    with atomic_path(path) as scratch:
        text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
        scratch.write_text(text + "\n", encoding="utf-8")


@contextmanager
def writing(what: PathLike) -> Iterator[None]:
    """Turn a failure to write in this block into an ``InputError`` that names ``what``."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {what}: {error.strerror or error}") from error


def check_writable(folder: Path) -> None:
    """Make ``folder``, and find out before long work, not after it, if it takes no files."""
    if folder.is_file():
        raise InputError(f"cannot write to the folder {folder}: it is a file")
    with writing(f"to the folder {folder}"):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()

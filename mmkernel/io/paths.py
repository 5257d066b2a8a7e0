"""Where files are."""

import os
from pathlib import Path

PathLike = str | os.PathLike[str]


def cache_dir() -> Path:
    """The folder for downloads and traces: ``$MMKERNEL_CACHE``, or ``mmkernel`` in the user's cache."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("MMKERNEL_CACHE") or user_cache / "mmkernel")

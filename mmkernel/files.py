"""The former place of these names, which are now in :mod:`mmkernel.io`."""

from mmkernel.io import (
    PathLike,
    State,
    atomic_path,
    cache_dir,
    check_format,
    load_state,
    read_bytes,
    save_state,
    write_json,
)

__all__ = [
    "PathLike",
    "State",
    "atomic_path",
    "cache_dir",
    "check_format",
    "load_state",
    "read_bytes",
    "save_state",
    "write_json",
]

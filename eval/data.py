"""The folder of public maps and logs, which are not part of the repository."""

import os
from pathlib import Path

DATA = Path(os.environ.get("MMKERNEL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def public(name: str) -> Path:
    """Return the path of a public file or folder, or end the program if it is absent."""
    if not (DATA / name).exists():
        raise SystemExit(f"error: {DATA} has no {name}; set MMKERNEL_DATA, as docs/data.md says")
    return DATA / name

"""The folder of public maps and logs, which are not part of the repository."""

import os
from pathlib import Path

DATA = Path(os.environ.get("MMKERNEL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))

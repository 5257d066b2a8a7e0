"""Run code on a release's package, to hold today's against it."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASES = {"0.1": "246b509", "0.2": "026aab6"}


def checked_out(release: str, folder: Path) -> Path:
    """A folder that holds the package as it was, out of this clone's history."""
    command = ["git", "-C", str(ROOT), "archive", RELEASES[release], "mmkernel"]
    with tarfile.open(
        fileobj=io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout)
    ) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            (path := folder / release / member.name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(tar.extractfile(member).read())
    return folder / release


def run_on(package: Path, *arguments: str | Path) -> str:
    """What ``python ARGUMENTS`` prints on one thread, with the ``mmkernel`` in the folder ``package``."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, (package, ROOT))),
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=package, env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout

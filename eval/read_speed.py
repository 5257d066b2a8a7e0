"""Measure the CPU time and peak memory of reading a million-row CSV log."""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from mmkernel.logs import read_log, write_csv

ROWS = 1_000_000


def write(path: Path) -> None:
    rng, row = np.random.default_rng(0), np.arange(ROWS)
    ids = {"time": row // 30, "vehicle": row % 30, "station": rng.integers(40, size=ROWS)}
    ranges = {"angle": (-3, 3), "distance": (0, 250), "doppler": (-2e3, 2e3), "rate": (0, 1e9)}
    values = {name: rng.uniform(*ends, ROWS) for name, ends in ranges.items()}
    write_csv(path, pd.DataFrame({**ids, **values, "count": rng.integers(9, size=ROWS)}))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        writer = multiprocessing.Process(target=write, args=(path,))  # keeps its memory out of the peak
        writer.start()
        writer.join()
        start = time.process_time()
        log = read_log(path)
        seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{len(log.rewards):,} rows: {seconds:.1f} s of CPU time, {peak / 1e6:.0f} MB at the peak")


if __name__ == "__main__":
    main()

"""Time and peak memory of ``mmkernel fit`` and ``mmkernel predict`` on made-up logs.

Each command runs in its own process with its defaults, so the figures include imports and reading the CSV.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from eval.processes import run_python
from eval.tables import Row, table_parser, write_table

STATIONS, QUERIES, NOISE = 40, 10_000, 20.0
MEASURED = """
import sys, time
from eval.processes import peak_gb
from mmkernel.cli import main
status = main(sys.argv[1:])
print(f"{time.process_time():.0f} s, {peak_gb():.1f} GB")
sys.exit(status)
"""


def made_up_log(rows: int, generator: np.random.Generator) -> pd.DataFrame:
    """Rates that fall with distance, speed and load, with lobes in angle, plus noise of deviation NOISE."""
    station = generator.integers(STATIONS, size=rows)
    angle, distance = generator.uniform(-np.pi, np.pi, rows), generator.uniform(10, 250, rows)
    doppler, count = generator.uniform(-2e3, 2e3, rows), generator.integers(1, 8, rows)
    snr_db = 65 - 25 * np.log10(distance) + 6 * np.sin(3 * angle + station + distance / 60)
    rate = 100 * np.log2(1 + 10 ** ((snr_db - np.abs(doppler) / 1e3) / 10)) / count**0.3
    rate += generator.normal(0, NOISE, rows)
    columns = {"station": station, "angle": angle, "distance": distance, "doppler": doppler, "count": count}
    return pd.DataFrame({"time": np.arange(rows) // 30, **columns, "rate": rate}).round(4)


def measure(*arguments: object) -> tuple[str, str]:
    """Run one command on one thread; return its standard output and its cost."""
    *output, cost = run_python("-c", MEASURED, *arguments).splitlines()
    return "\n".join(output), cost


def fit_and_predict(rows: int, queries: int) -> Row:
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        log, query, params, out = (Path(folder, name) for name in ("log.csv", "q.csv", "p.json", "o.csv"))
        made_up_log(rows, generator).to_csv(log, index=False)
        made_up_log(queries, generator).to_csv(query, index=False)
        report, fitting = measure("fit", log, "--out", params, "--json")
        _, predicting = measure("predict", query, "--log", log, "--params", params, "--out", out)
    error = json.loads(report)["holdout"]["models"]["mmkernel"]["rmse"]
    return f"{rows:,}", fitting, f"{error:.1f}", predicting


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[4_000, 40_000, 1_000_000])
    options = parser.parse_args()
    queries = 10 if options.tiny else QUERIES
    rows = [fit_and_predict(count, queries) for count in ([300] if options.tiny else options.rows)]
    headings = "Rows", "Fit, CPU time and memory", "Hold-out RMSE", f"Predicting {queries:,} queries"
    write_table(options.out, "speed-fitting", headings, rows)


if __name__ == "__main__":
    main()

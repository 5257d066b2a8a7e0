"""Replay policies on the public FEUP and POWDER logs: ``python -m eval.replay_logs [POLICY...]``."""

import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from eval.data import DATA
from mmkernel import read_log
from mmkernel.logs import Log
from mmkernel.replay import replay

POLICIES = (
    "dk-ucb",
    "dk-ucb-compact",
    "dk-ucb-aware",
    "gauss",
    "gauss-ard",
    "linucb",
    "sd-cc-ucb",
    "nearest",
    "random",
)
MEASURING = ("a3", "dk-ucb", "dk-ucb-compact", "dk-ucb-aware")
SHARES = (0.0, 0.2, 1.0)


def feup_with_powers(folder: Path) -> Log:
    """The derived contexts, each with the mean power of its own second. −100 means that nothing was heard."""
    names = {"systime": "time", "senderId": "station", "rssiMean": "rssi"}
    powers = pd.read_csv(folder / "feup/final-exp-log.csv", usecols=list(names)).rename(columns=names)
    rows = pd.read_csv(folder / "feup/contexts.csv").merge(powers, how="left", validate="one_to_one")
    return read_log(rows, columns={"rate": "rate"})


def print_measuring(folder: Path, policies: Sequence[str]) -> None:
    """Mean throughput on FEUP, when policies measure the power of the second before."""
    log = feup_with_powers(folder)
    print(f"\n| Policy | {' | '.join(f'Share {share:g}' for share in SHARES)} |\n|---|{'---|' * len(SHARES)}")
    for name in policies:
        runs = [
            replay(log, {name: {"measure_share": share}}, power="rssi", previous_power=True)
            for share in SHARES
        ]
        print(f"| `{name}` | {' | '.join(f'{run.policies[name].mean_reward:.2f}' for run in runs)} |")


def main() -> None:
    folder = DATA / "logs"
    if not folder.is_dir():
        print(f"Skipped: no public logs in {folder}; set MMKERNEL_DATA", file=sys.stderr)
        return
    drive, stations = pd.read_csv(folder / "powder/drive.csv"), folder / "powder/stations.csv"
    heard = drive.groupby("time").rss_db.rank(method="first", ascending=False) <= 3
    logs = {
        "FEUP, Mbit/s": read_log(folder / "feup/contexts.csv"),
        "POWDER, dB": read_log(drive, stations=stations),
        "Three heard, dB": read_log(drive[heard], stations=stations),
    }
    policies = [name for name in sys.argv[1:] or POLICIES if name != "a3"]  # which needs powers
    runs = [replay(log, policies) for log in logs.values()]
    rows = {f"`{name}`": [run.policies[name].mean_reward for run in runs] for name in policies}
    rows["Best fixed station"] = [run.best_station_reward for run in runs]
    rows["Best at each step"] = [run.best_step_reward for run in runs]
    print(f"| Policy | {' | '.join(logs)} |\n|---|{'---|' * len(logs)}")
    for name, means in rows.items():
        print(f"| {name} | {' | '.join(f'{mean:.2f}' for mean in means)} |".replace(" -", " −"))
    print_measuring(folder, [name for name in MEASURING if name in (sys.argv[1:] or MEASURING)])


if __name__ == "__main__":
    main()

"""Replay policies on the public FEUP and POWDER logs: ``python -m eval.replay_logs [POLICY...]``."""

import sys

import pandas as pd

from eval.data import DATA
from mmkernel import read_log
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
    policies = sys.argv[1:] or POLICIES
    runs = [replay(log, policies) for log in logs.values()]
    rows = {f"`{name}`": [run.policies[name].mean_reward for run in runs] for name in policies}
    rows["Best fixed station"] = [run.best_station_reward for run in runs]
    rows["Best at each step"] = [run.best_step_reward for run in runs]
    print(f"| Policy | {' | '.join(logs)} |\n|---|{'---|' * len(logs)}")
    for name, means in rows.items():
        print(f"| {name} | {' | '.join(f'{mean:.2f}' for mean in means)} |".replace(" -", " −"))


if __name__ == "__main__":
    main()

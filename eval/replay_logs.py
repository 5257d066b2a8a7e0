"""Replay the built-in policies on the public FEUP and POWDER logs, and print a Markdown table."""

import os
import sys
from pathlib import Path

from mmkernel import read_log
from mmkernel.replay import replay

POLICIES = ("dk-ucb", "dk-ucb-compact", "gauss", "gauss-ard", "linucb", "sd-cc-ucb", "nearest", "random")


def main() -> None:
    folder = Path(os.environ.get("MMKERNEL_DATA", Path(__file__).parents[2] / "shared" / "data")) / "logs"
    if not folder.is_dir():
        print(f"Skipped: no public logs in {folder}; set MMKERNEL_DATA", file=sys.stderr)
        return
    feup = replay(folder / "feup/contexts.csv", POLICIES)
    powder = replay(read_log(folder / "powder/drive.csv", stations=folder / "powder/stations.csv"), POLICIES)
    rows = {f"`{name}`": [run.policies[name].mean_reward for run in (feup, powder)] for name in POLICIES}
    rows["Best fixed station"] = [feup.best_station_reward, powder.best_station_reward]
    rows["Best station at each step"] = [feup.best_step_reward, powder.best_step_reward]
    print("| Policy | FEUP, Mbit/s | POWDER, dB |\n|---|---|---|")
    for name, (rate, power) in rows.items():
        print(f"| {name} | {rate:.2f} | {power:.2f} |")


if __name__ == "__main__":
    main()

"""Simulate a drive through Helsinki with stations picked at random, and fit the log that it leaves.

    python -m training.simulated [--periods N] [--seed N] [--channel ray|umi] [--out FOLDER]

Random choices sample every candidate, where a learner's log would hold the good ones alone.
"""

import argparse
import time
from pathlib import Path

import pandas as pd

from mmkernel import fit, read_log
from mmkernel.sim import RunSettings, simulate
from mmkernel.sim.results import LOG_COLUMNS
from training.report import PARAMS_FOLDER, print_scores


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--periods", type=int, default=600)
    parser.add_argument("--seed", type=int, default=900)
    parser.add_argument("--channel", choices=["ray", "umi"], default="ray")
    parser.add_argument("--out", type=Path, default=PARAMS_FOLDER)
    options = parser.parse_args(arguments)
    run = {"periods": options.periods, "seed": options.seed, "device": "cpu", "policies": ["random"]}
    rows = simulate(RunSettings.from_dict(run | {"radio": {"model": options.channel}})).policies["random"].log
    log = read_log(pd.DataFrame(rows, columns=LOG_COLUMNS))
    start = time.process_time()
    result = fit(log)
    print_scores("simulated", log, result, time.process_time() - start)
    result.save(options.out / "simulated.json")


if __name__ == "__main__":
    main()

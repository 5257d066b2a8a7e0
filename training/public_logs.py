"""Fit each public log with the defaults, and print its hold-out scores.

    python -m training.public_logs [NAME...] [--data FOLDER] [--out FOLDER]

The logs are not in the repository: docs/data.md says where they come from.
"""

import argparse
import os
import sys
import time
from pathlib import Path

from mmkernel import fit, read_log
from mmkernel.errors import InputError
from mmkernel.logs import Log
from training.report import PARAMS_FOLDER, print_scores

RECIPES = {
    "feup": ("feup/contexts.csv", {}),
    "feup-raw": ("feup/final-exp-log.csv", {}),
    "powder": (
        "powder/drive.csv",
        {"stations": "powder/stations.csv", "columns": {"rate": "rss_db"}, "carrier_hz": 462.7e6},
    ),
    "5gophers": ("5gophers/distance.csv", {}),
    "gnettrack": ("gnettrack/Orange_log.txt", {"columns": {"rate": "Level"}}),
}


def read(name: str, data: Path) -> Log:
    """The log of one recipe, from the folder of public data."""
    path, options = RECIPES[name]
    if "stations" in options:
        options = options | {"stations": data / "logs" / options["stations"]}
    return read_log(data / "logs" / path, **options)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RECIPES)}; default: all")
    parser.add_argument("--data", type=Path, default=os.environ.get("MMKERNEL_DATA", "../shared/data"))
    parser.add_argument("--out", type=Path, default=PARAMS_FOLDER)
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(RECIPES):
        parser.error(f"no recipe is named {min(unknown)}")
    if not options.data.is_dir():
        print(f"Skipped: no public data in {options.data}; set MMKERNEL_DATA or pass --data")
        return
    for name in options.names or RECIPES:
        log = read(name, options.data)
        start = time.process_time()
        result = fit(log)
        print_scores(name, log, result, time.process_time() - start)
        result.save(options.out / f"{name}.json")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))

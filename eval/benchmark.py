"""Time mmkernel against what a user would otherwise run, and print a Markdown table of ratios.

Each pair runs in this one process, and pairs that do the same work are checked to agree.
"""

import argparse
import platform
import sys
import warnings
from importlib.metadata import version
from itertools import groupby
from pathlib import Path

import torch

if not __package__:  # run as a file
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from eval.benchmarks import fleet, limits, loops, models
from eval.paper.command import exit_plainly
from mmkernel import __version__
from mmkernel.basics import resolve_device

BENCHMARKS = {
    "step": models.step,
    "likelihood": models.likelihood,
    "gram": models.gram,
    "numpy": loops.against_numpy,
    "compact": loops.compact_against_exact,
    "fleet": loops.fleet_size,
    "city": fleet.table,
    "rates": limits.rates,
    "shares": limits.shares,
    "memory": loops.memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=BENCHMARKS, help="default: all but memory, which is long"
    )
    parser.add_argument("--device", default="auto", help="auto, cpu or cuda")
    options = parser.parse_args()
    device, notes = resolve_device(options.device), []
    warnings.filterwarnings("ignore", "Data .* is not")  # BoTorch's advice to scale inputs
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "gpytorch", "botorch", "numpy"))
    print(f"mmkernel {__version__}, {packages}; {device} ({hardware}), {torch.get_num_threads()} threads\n")
    print("| Work | Baseline | Ours | Theirs | Speed-up |\n|---|---|---|---|---|")
    for name in options.only or [name for name in BENCHMARKS if name != "memory"]:
        notes.append("")
        for result in BENCHMARKS[name](device):
            if isinstance(result, str):
                notes.append(result)
            else:
                print(result, flush=True)
    print(*(note for note, _ in groupby(notes)), sep="\n")  # one blank line between benchmarks


if __name__ == "__main__":
    exit_plainly(main)

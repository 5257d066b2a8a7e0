"""Time mmkernel against what a user would otherwise run, and print a Markdown table of ratios.

Each pair runs in this one process, and pairs that do the same work are checked to agree.
"""

import argparse
import warnings

import torch
from benchmarks import limits, loops, models
from benchmarks.timing import Row
from paper.command import exit_plainly

from mmkernel.devices import resolve_device

BENCHMARKS = {
    "step": models.step,
    "likelihood": models.marginal_likelihood,
    "gram": models.gram,
    "numpy": loops.against_numpy,
    "compact": loops.compact_against_exact,
    "fleet": loops.fleet_size,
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
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads\n")
    print("| Work | Ours | Reference | Speed-up |\n|---|---|---|---|")
    for name in options.only or [name for name in BENCHMARKS if name != "memory"]:
        for result in BENCHMARKS[name](device):
            if isinstance(result, Row):
                print(result, flush=True)
            else:
                notes.append(result)
    print("", *notes, sep="\n")


if __name__ == "__main__":
    exit_plainly(main)

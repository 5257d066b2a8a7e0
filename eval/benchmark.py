"""Time mmkernel's models against what a user would otherwise run.

Each pair runs in this one process, and pairs that do the same work are checked to agree.
"""

import statistics
import warnings
from collections.abc import Sequence

import torch

from eval.benchmarks import models
from eval.benchmarks.timing import Timing
from eval.paper.command import exit_plainly
from eval.tables import Row, table_parser, write_table
from mmkernel.basics import resolve_device

BENCHMARKS = {"step": models.step, "likelihood": models.likelihood, "gram": models.gram}
TINY = {"step": {"rounds": 1, "laps": 1}, "likelihood": {"stations": 2, "rows": 20}, "gram": {"rows": 200}}
RUNS = 5


def summary(runs: Sequence[Timing]) -> Row:
    """Return the medians of one piece of work, with the range of its speed-up."""
    ours_ms = 1e3 * statistics.median(run.ours_s for run in runs)
    theirs_ms = 1e3 * statistics.median(run.theirs_s for run in runs)
    ratios = [run.theirs_s / run.ours_s for run in runs]
    speed_up = f"{statistics.median(ratios):.1f}× ({min(ratios):.1f}–{max(ratios):.1f})"
    return runs[0].work, runs[0].baseline, f"{ours_ms:.3g}", f"{theirs_ms:.3g}", speed_up


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS, help="default: all")
    parser.add_argument("--device", default="auto", help="auto, cpu or cuda")
    options = parser.parse_args()
    device = resolve_device(options.device)
    count = 1 if options.tiny else RUNS
    warnings.filterwarnings("ignore", "Data .* is not")  # BoTorch's advice to scale inputs
    rows = []
    for name in options.only:
        sizes = TINY[name] if options.tiny else {}
        runs = [list(BENCHMARKS[name](device, **sizes)) for _ in range(count)]
        rows += map(summary, zip(*runs, strict=True))
    place = f"Device: {device}. Threads: {torch.get_num_threads()}."
    note = f"The figures are medians of {count} runs, with the range in brackets. {place}"
    write_table(
        options.out, "speed-models", ("Work", "Baseline", "Ours, ms", "Theirs, ms", "Speed-up"), rows, note
    )


if __name__ == "__main__":
    exit_plainly(main)

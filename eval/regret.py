"""Each variant's regret and time in the simulator, as a share of a release's.

    python -m eval.regret [--against 0.2] [--maps helsinki FILE] [--seeds 1 2 3] [--periods 600]

Both versions run `mmkernel run` on one thread, so they meet the same traffic and channel.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from eval.releases import RELEASES, ROOT, checked_out, run_on
from eval.worlds import VARIANTS

KEYS = ("cumulative_regret", "seconds", "bytes_shared")


def measure(package: Path, source: str, seed: int, periods: int) -> list[list[float]]:
    """For each variant: its cumulative regret, seconds and bytes."""
    flags = [f"--map={source}", f"--seed={seed}", f"--periods={periods}", "--device=cpu", "--json"]
    flags += [f"--policy={kind}" for kind in VARIANTS]
    with tempfile.TemporaryDirectory() as out:
        policies = json.loads(run_on(package, "-m", "mmkernel", "run", *flags, f"--out={out}"))["policies"]
    return [[policies[kind][key] for key in KEYS] for kind in VARIANTS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", choices=RELEASES, default="0.2")
    parser.add_argument("--maps", nargs="+", default=["helsinki"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--periods", type=int, default=600)
    options = parser.parse_args()
    print("| Map | Policy | Regret | For each seed | Time | Bytes |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        packages = ROOT, checked_out(options.against, Path(folder))
        for name in options.maps:
            source = str(Path(name).resolve()) if Path(name).exists() else name
            runs = [measure(one, source, seed, options.periods) for seed in options.seeds for one in packages]
            for kind, figures in zip(VARIANTS, np.swapaxes(runs, 0, 1), strict=True):
                ours, theirs = figures[::2], figures[1::2]
                regret, seconds, sent = ours.sum(axis=0) / theirs.sum(axis=0)
                each = ", ".join(f"{ratio:.2f}" for ratio in ours[:, 0] / theirs[:, 0])
                cells = Path(name).name, kind, f"{regret:.3f}", each, f"{seconds:.2f}", f"{sent:.2f}"
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""How often the 95% intervals of the paper's scales hold the truth: ``python -m eval.fit_intervals``.

Each log is drawn from the kernel itself, with known scales, and fitted with its true angle form.
"""

import argparse

import numpy as np
import torch

from mmkernel import MmWaveKernel, fit
from mmkernel.basics import Floats
from mmkernel.fitting import FitSettings

SCALES = {"distance_scale": 60.0, "doppler_scale": 3000.0, "count_scale": 10.0, "angle_width": 2.0}
OUTPUTSCALE, NOISE = 9.0, 0.5
CASES = {
    "2 stations of 100 rows": (2, 100, FitSettings()),
    "4 stations of 250 rows": (4, 250, FitSettings()),
    "2 stations of 1,000 rows, in blocks": (2, 1000, FitSettings(exact_rows=500)),
}


def drawn_log(stations: int, rows: int, seed: int) -> tuple[Floats, Floats]:
    """Contexts at random, and rewards from the GP."""
    generator, kernel = np.random.default_rng(seed), MmWaveKernel("tapered", **SCALES).double()
    contexts = generator.uniform([0, -np.pi, 10, -1e3, 1], [0, np.pi, 250, 1e3, 7], (stations, rows, 5))
    contexts[..., 0], contexts[..., 4] = np.arange(stations)[:, None], contexts[..., 4] // 1
    with torch.no_grad():
        gram = kernel(torch.from_numpy(contexts)).to_dense().numpy()
    covariance = OUTPUTSCALE * gram + NOISE * np.eye(rows)
    rewards = np.linalg.cholesky(covariance) @ generator.normal(size=(stations, rows, 1))
    return contexts.reshape(-1, 5), rewards.ravel()


def held(stations: int, rows: int, settings: FitSettings, seed: int) -> list[bool]:
    """Whether each scale's interval holds the truth."""
    options = {"angle": "tapered", "refine": False, "holdout": 0, "settings": settings}
    found = fit(*drawn_log(stations, rows, seed), **options).hyperparameters
    return [found[name].interval[0] <= truth <= found[name].interval[1] for name, truth in SCALES.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    print(f"| Log | {' | '.join(SCALES)} |")
    for name, case in CASES.items():
        shares = np.mean([held(*case, options.first_seed + at) for at in range(options.logs)], axis=0)
        print(f"| {name} | {' | '.join(f'{share:.0%}' for share in shares)} |", flush=True)


if __name__ == "__main__":
    main()

"""How often the 95% intervals of the paper's scales hold the truth.

Each log is drawn from the kernel itself, with known scales, and fitted with its true angle form.
"""

import numpy as np
import torch

from eval.tables import table_parser, write_table
from mmkernel import MmWaveKernel, fit
from mmkernel.basics import Floats
from mmkernel.fitting import FitSettings

SCALES = {"distance_scale": 60.0, "doppler_scale": 3000.0, "count_scale": 10.0, "angle_width": 2.0}
OUTPUTSCALE, NOISE = 9.0, 0.5
CASES = {
    "2 stations of 100 rows": (2, 100, FitSettings()),
    "4 stations of 250 rows": (4, 250, FitSettings()),
    "2 stations of 1,000 rows, fitted in blocks": (2, 1000, FitSettings(exact_rows=500)),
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
    parser = table_parser(__doc__)
    parser.add_argument("--logs", type=int, default=60, help="default: %(default)s")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    logs = 1 if options.tiny else options.logs
    rows = []
    for name in list(CASES)[:1] if options.tiny else CASES:
        shares = np.mean([held(*CASES[name], options.first_seed + at) for at in range(logs)], axis=0)
        rows.append((name, *(f"{share:.0%}" for share in shares)))
    points = 100 * np.sqrt(0.95 * 0.05 / logs)
    note = f"With {logs} logs, a share has a standard error of about {points:.0f} points."
    write_table(
        options.out, "scale-intervals", ("Log", "Distance", "Doppler", "Count", "Angle width"), rows, note
    )


if __name__ == "__main__":
    main()

"""The plain dense implementation that every fast path is held against. It shares no code with them."""

import numpy as np

DEFAULTS = {"angle": "projected", "distance_scale": 60.0, "doppler_scale": 1e3, "count_scale": 10.0}
FORMS = [{"angle": "projected"}, {"angle": "tapered", "angle_width": 1.25}, {"angle": "paper"}]


def contexts(n, stations=3, seed=0):
    rng = np.random.default_rng(seed)
    columns = [
        rng.integers(0, stations, n),
        rng.uniform(-np.pi, np.pi, n),
        rng.uniform(5, 250, n),
        rng.uniform(-2000, 2000, n),
        rng.integers(0, 8, n),
    ]
    return np.stack(columns, axis=1)


def rewards(x, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.3, len(x))
    return np.sin(x[:, 1] + x[:, 0]) + np.cos(x[:, 2] / 50) + noise


def gram(a, b, **options):
    options = DEFAULTS | options
    station, angle, distance, doppler, count = np.abs(np.asarray(a).T[:, :, None] - np.asarray(b).T[:, None])
    angle = np.abs(np.angle(np.exp(1j * angle)))
    k = (station == 0) * 1.0 if options.get("station_mask", True) else np.ones_like(station)
    if options["angle"] == "paper":
        k *= np.where(angle < np.pi / 2, np.cos(angle), 0)
    elif options["angle"]:
        k *= np.cos(angle) / 2 + (np.abs(np.cos(angle)) - np.sin(angle)) / 4 + 1 / np.pi
        k /= 3 / 4 + 1 / np.pi
    if options["angle"] == "tapered":
        k *= np.maximum(1 - angle / options["angle_width"], 0)
    if options["distance_scale"]:
        k *= np.exp(-(distance**2) / (2 * options["distance_scale"] ** 2))
    if options["doppler_scale"]:
        k *= np.exp(-doppler / options["doppler_scale"])
    if options["count_scale"]:
        k *= np.maximum(1 - count / options["count_scale"], 0)
    return k


def posterior(x, y, queries, noise, **options):
    """Mean and covariance of a zero-mean GP; ``noise`` is one variance or one for each row."""
    cross = gram(x, queries, **options)
    solved = np.linalg.solve(gram(x, x, **options) + np.eye(len(x)) * noise, cross)
    return solved.T @ y, gram(queries, queries, **options) - cross.T @ solved

"""Algorithm 1 as a careful NumPy and SciPy user would write it, with no mmkernel arithmetic.

Each vehicle keeps an incremental Cholesky factor for each station, in a buffer that LAPACK reads in
place. Downloads go in as blocks, and only once the station is scored again. A scoring solve is reused
as the factor's next row, and no pair of contexts costs any trigonometry.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, get_lapack_funcs

from mmkernel.bandit.policy import Policy
from mmkernel.basics import Bools, Floats, Ints


class Kernel:
    """The tapered kernel on columns of cosine, sine, angle, distance, Doppler and count."""

    def __init__(self, options: dict[str, Any], dtype: str) -> None:
        self.width, self.dtype = options["angle_width"], dtype
        self.scales = [options[f"{name}_scale"] for name in ("distance", "doppler", "count")]

    def features(self, x: Floats) -> Floats:
        angle = x[:, 1] % math.tau
        return np.vstack([np.cos(angle), np.sin(angle), angle, (x[:, 2:] / self.scales).T]).astype(self.dtype)

    def __call__(self, a: Floats, b: Floats) -> Floats:
        cos, sin = a[:2].T @ b[:2], np.abs(np.outer(a[1], b[0]) - np.outer(a[0], b[1]))
        angle, distance, doppler, count = np.abs(a[2:, :, None] - b[2:, None, :])
        k = (cos / 2 + (np.abs(cos) - sin) / 4 + 1 / math.pi) / (3 / 4 + 1 / math.pi)
        k *= np.maximum(1 - np.minimum(angle, math.tau - angle) / self.width, 0)
        k *= np.exp(-0.5 * distance * distance - doppler)
        k *= np.maximum(1 - count, 0)
        return k


class Posterior:
    """One vehicle's GP for one station, with whitened rewards and whitened ones."""

    def __init__(self, kernel: Kernel, noise: float) -> None:
        self.kernel, self.noise, self.n = kernel, noise, 0
        self.factor, self.known = np.zeros((0, 0), kernel.dtype), np.zeros((8, 0), kernel.dtype)
        self.trtrs = get_lapack_funcs("trtrs", dtype=kernel.dtype)
        self.waiting: list[Floats] = []

    def solve(self, features: Floats) -> Floats:
        cross = self.kernel(features, self.known[:6, : self.n]).T
        return self.trtrs(self.factor[:, : self.n], cross, lower=1, overwrite_b=1)[0] if self.n else cross

    def add(self, features: Floats, rewards: Floats, solved: Floats) -> float:
        """Append rows; return what the last one adds to the log determinant."""
        n, end = self.n, self.n + len(rewards)
        if end > len(self.factor):
            room = end + end // 2 + 16
            grown = np.empty((room, room), self.kernel.dtype, order="F")
            grown[:n, :n] = self.factor[:n, :n]
            self.factor, self.known = grown, np.pad(self.known, ((0, 0), (0, room - self.known.shape[1])))
        targets = np.array([rewards, np.ones(len(rewards))], self.kernel.dtype) - self.known[6:, :n] @ solved
        if len(rewards) == 1:
            corner = np.sqrt(1 + self.noise - solved.T @ solved)
            targets /= corner
        else:
            schur = self.kernel(features, features) - solved.T @ solved
            schur.flat[:: len(schur) + 1] += self.noise
            corner = cholesky(schur.T, lower=True, overwrite_a=True, check_finite=False)
            targets = self.trtrs(corner, targets.T, lower=1)[0].T
        self.factor[n:end, :n], self.factor[n:end, n:end] = solved.T, corner
        self.known[:6, n:end], self.known[6:, n:end], self.n = features, targets, end
        return math.log(corner[-1, -1] ** 2 / self.noise)

    def catch_up(self) -> None:
        if self.waiting:
            rows, self.waiting = np.concatenate(self.waiting), []
            features = self.kernel.features(rows[:, :5])
            self.add(features, rows[:, 5], self.solve(features))


@dataclass
class Link:
    gp: Posterior
    unsent: list[Floats] = field(default_factory=list)
    gain: float = 0.0
    centre: complex | None = None
    held: Bools = field(default_factory=lambda: np.zeros(0, bool))
    solved: Floats | None = None


class NumPyDKUCB(Policy):
    """Takes the options of ``dk-ucb``, with a tapered kernel, 0 < D < ∞ and positive rewards."""

    def __init__(self, options: dict[str, Any], dtype: str) -> None:
        super().__init__()
        self.options, self.kernel = options, Kernel(options, dtype)
        self.links: dict[int, dict[int, Link]] = {}
        self.sums: dict[int, Floats] = {}
        self.logs: dict[int, tuple[Floats, Any]] = {}

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> tuple[Floats, Floats, Floats]:
        mean, std = np.zeros(mask.shape), np.zeros(mask.shape)
        features = self.kernel.features(contexts.reshape(-1, 5)).reshape(6, *mask.shape)
        for i, vehicle in enumerate(vehicles.tolist()):
            count, total, squares = self.sums.setdefault(vehicle, np.zeros(3)).tolist()
            centre = total / max(count, 1)
            scale = (math.sqrt(max(squares / count - centre**2, 0)) if count > 1 else 0) or abs(centre) or 1.0
            centre *= self.options["prior_level"]
            mean[i], std[i] = centre, scale
            links = self.links.setdefault(vehicle, {})
            for c in np.flatnonzero(mask[i]).tolist():
                if link := links.get(int(contexts[i, c, 0])):
                    link.gp.catch_up()
                    link.solved = link.gp.solve(features[:, i, c, None])
                    v = link.solved[:, 0]
                    of_rewards, of_ones = (link.gp.known[6:, : link.gp.n] @ v).tolist()
                    mean[i, c] += of_rewards - centre * of_ones
                    std[i, c] *= math.sqrt(max(1 - v @ v, 0))
        return mean + self.options["alpha"] / math.sqrt(self.options["noise"]) * std, mean, std

    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:
        features, samples = self.kernel.features(contexts), np.column_stack([contexts, rewards])
        places = (contexts[:, 2] * np.exp(1j * contexts[:, 1])).tolist()
        for i, vehicle in enumerate(vehicles.tolist()):
            station, links = int(contexts[i, 0]), self.links[vehicle]
            if station not in links:
                links[station] = Link(Posterior(self.kernel, self.options["noise"]))
            link = links[station]
            solved = np.empty((0, 1), self.kernel.dtype) if link.solved is None else link.solved
            link.gain += link.gp.add(features[:, i, None], rewards[i : i + 1], solved)
            link.unsent.append(samples[i])
            self.sums[vehicle] += 1, rewards[i], rewards[i] ** 2
            moved = link.centre is None or abs(places[i] - link.centre) > self.options["subspace_radius_m"]
            if moved or len(link.unsent) * link.gain > self.options["sync_threshold"]:
                self.sync(vehicle, station, places[i])

    def sync(self, vehicle: int, station: int, place: complex) -> None:
        link = self.links[vehicle][station]
        new = np.array(link.unsent)
        log, places = self.logs.get(station, (np.empty((0, 6)), np.empty(0, complex)))
        held = np.concatenate([link.held, np.zeros(len(log) - len(link.held), bool)])
        wanted = ~held & (np.abs(places - place) < self.options["subspace_radius_m"])
        if len(download := log[wanted]):
            link.gp.waiting.append(download)
            self.sums[vehicle] += len(download), download[:, 5].sum(), download[:, 5] @ download[:, 5]
        self.logs[station] = np.vstack([log, new]), np.append(places, new[:, 2] * np.exp(1j * new[:, 1]))
        link.held = np.concatenate([held | wanted, np.ones(len(new), bool)])
        link.unsent, link.gain, link.centre = [], 0.0, place
        self.communication.syncs += 1

    def remove_vehicles(self, vehicles: ArrayLike) -> None:
        for vehicle in np.asarray(vehicles).tolist():
            self.links.pop(vehicle, None)
            self.sums.pop(vehicle, None)

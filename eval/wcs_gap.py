"""How near `wcs` comes to the best association, and whether it owes its lead to fading or interference."""

import time
from itertools import product

import numpy as np

from eval.figures import default_maps
from eval.paper.experiments import SEEDS, map_source
from eval.paper.tables import estimate
from mmkernel.bandit.policy import Links
from mmkernel.bandit.rivals import WCS, MaxSNR
from mmkernel.basics import Floats, Ints
from mmkernel.report import summarise
from mmkernel.sim import RunSettings, World, simulate
from mmkernel.sim.channel import RadioSettings, make_channel
from mmkernel.sim.layout import load_layout
from mmkernel.sim.rates import FLOOR_BPS
from mmkernel.sim.scene import Fleet
from mmkernel.sim.traffic import Traffic, TrafficSettings

CASES, VEHICLES, CANDIDATES, SEED = 200, 6, 3, 1
SNAPSHOTS, DRAWS = 60, 16


def sum_rate(links: Links, choice: Ints) -> float:
    return float(links.rates(choice)[np.arange(len(choice)), choice].sum())


def small_groups() -> None:
    city, scene = load_layout()
    channel = make_channel(scene, RadioSettings(), SEED)
    traffic = Traffic(city, TrafficSettings(arrival_rate=0.7), SEED)
    policies = {"wcs": WCS(), "max-snr": MaxSNR()}
    associations = np.array(list(product(range(CANDIDATES), repeat=VEHICLES)))
    shares = []
    for case in range(CASES):
        period = 10 * case
        fleet = traffic.fleet(period)
        gaps_m = np.linalg.norm(fleet.positions_m - fleet.positions_m[case % len(fleet.ids)], axis=1)
        near = np.sort(gaps_m.argsort()[:VEHICLES])
        group = Fleet(fleet.ids[near], fleet.positions_m[near], fleet.velocities_mps[near])
        distances_m = np.linalg.norm(group.positions_m[:, None] - scene.stations_m[:, :2], axis=2)
        links = channel.links(period, group, distances_m.argsort(axis=1)[:, :CANDIDATES])
        best = max(sum_rate(links, choice) for choice in associations)
        shares.append([sum_rate(links, policy.associate(links)) / best for policy in policies.values()])
    for name, share in zip(policies, np.transpose(shares), strict=True):
        print(f"{name}: mean {share.mean():.2%}, worst {share.min():.2%}, below 98%: {(share < 0.98).sum()}")


def whole_fleet(arrival_rate: float, periods: int = 50) -> None:
    policies = {"wcs": {}, "long": {"kind": "wcs", "switches": 1000}}
    values = {"periods": periods, "period_s": 20, "seed": SEED, "device": "cpu", "policies": policies}
    settings = RunSettings.from_dict({**values, "traffic": {"arrival_rate": arrival_rate}})
    summary = summarise(simulate(settings, keep_logs=False, clock=time.process_time))
    usual, long = summary["policies"].values()
    vehicles = summary["world"]["mean_vehicles"]
    print(
        f"{vehicles:.0f} vehicles: {1e3 * usual['seconds'] / periods:.1f} ms a period, "
        f"{usual['mean_rate_bps'] / long['mean_rate_bps']:.2%} of the rate with a switch for every vehicle"
    )


class MeanLinks:
    """Signal and interference powers, averaged over draws of the fading."""

    def __init__(self, draws: list[Links]) -> None:
        self.stations, self.noise_w = draws[0].stations, draws[0].noise_w
        self.signal_w = np.mean([links.signal_w for links in draws], axis=0)
        self._coupling_w = np.mean([links.coupling_w() for links in draws], axis=0)

    def coupling_w(self) -> Floats:
        return self._coupling_w

    def rates(self, choice: Ints) -> Floats:
        senders = np.flatnonzero(choice >= 0)
        interference_w = self._coupling_w[:, :, senders, choice[senders]].sum(axis=2)
        return np.log2(1 + self.signal_w / (self.noise_w + interference_w))


def told_less(name: str, seed: int) -> Floats:
    """``4 × 3``: the mean, geometric mean and 5th percentile of `wcs`, and of policies that are told less.

    All are judged on the true channel, in snapshots 50 periods apart.
    """
    settings = {"seed": seed, "policies": ["wcs"], "map": {"source": map_source(name)}}
    world, rates = World(RunSettings.from_dict(settings)), []
    for index in range(0, 50 * SNAPSHOTS, 50):
        period = world.period(index)
        others = range(index + 1, index + 1 + DRAWS)  # the same places, under other periods' fading
        mean = MeanLinks([world.channel.links(other, period.fleet, period.candidates) for other in others])
        choices = [policy.associate(told) for told in (period.links, mean) for policy in (WCS(), MaxSNR())]
        (served,) = np.nonzero(period.mask.any(axis=1))
        rates.append([period.links.rates(choice)[served, choice[served]] for choice in choices])
    table = np.hstack(rates)
    geometric = np.exp(np.log(np.maximum(table, FLOOR_BPS)).mean(axis=1))
    return np.column_stack([table.mean(axis=1), geometric, np.quantile(table, 0.05, axis=1)])


def what_knowledge_is_worth(name: str) -> None:
    runs = np.array([told_less(name, seed) for seed in range(1, 1 + SEEDS)])
    for row, told in enumerate(("present signal", "mean signal and interference", "mean signal"), 1):
        share = estimate(runs[:, row, 0] / runs[:, 0, 0], "{:.3f}")[0]
        print(f"{name}, told the {told}: {share} of the rate of wcs")
    shares = ", ".join(estimate(one, "{:.3f}")[0] for one in (runs[:, 3] / runs[:, 1]).T)
    print(f"{name}, mean signal ÷ present signal: {shares} in mean, geometric mean and 5th percentile")


if __name__ == "__main__":
    for city in default_maps():
        what_knowledge_is_worth(city)
    small_groups()
    whole_fleet(0.3)
    whole_fleet(0.7)

"""Rank the policies on Manhattan, under SUMO's traffic and under random trips.

    python -m eval.traffic_ranking [--seeds N] [--handover-s X]

The map and SUMO's output come from the folder that MMKERNEL_DATA names. SUMO's vehicles are the same for
every seed, which changes the fading and the policies' own draws.
"""

import argparse

import numpy as np
from scipy.spatial import KDTree

from eval.data import DATA
from mmkernel.report import summarise
from mmkernel.sim import RunSettings, World, simulate

POLICIES = ("wcs", "dk-ucb-aware", "dk-ucb-compact", "dk-ucb", "sd-cc-ucb", "a3", "nearest")
NEIGHBOUR_M = 10.0


def crowding(world: World) -> str:
    """How often a vehicle stands, and how often it has another close by."""
    fleets = [world.traffic.fleet(index * world.settings.period_s) for index in range(world.settings.periods)]
    at_rest = np.concatenate([~fleet.velocities_mps.any(axis=1) for fleet in fleets])
    gaps_m = np.concatenate([KDTree(f.positions_m).query(f.positions_m, 2)[0][:, 1] for f in fleets])
    return (
        f"{len(at_rest) / len(fleets):.0f} vehicles, {at_rest.mean():.0%} at rest, "
        f"{np.mean(gaps_m < NEIGHBOUR_M):.0%} within {NEIGHBOUR_M:g} m of another"
    )


def rank(values: dict, seeds: int) -> None:
    rates, handovers = np.empty((2, seeds, len(POLICIES)))
    for run in range(seeds):
        world = World(RunSettings.from_dict({**values, "seed": run + 1, "policies": POLICIES}))
        metrics = summarise(simulate(world.settings, world=world, keep_logs=False))["policies"].values()
        rates[run], handovers[run] = np.transpose([(m["mean_rate_bps"], m["handover_rate"]) for m in metrics])
    shares = rates / rates[:, :1]
    print(f"{crowding(world)}; wcs gets {rates[:, 0].mean() / 1e6:.0f} Mbit/s")
    print("policy           rate / wcs   standard error   handovers a decision")
    for at in np.argsort(-shares.mean(axis=0)):
        error = shares[:, at].std(ddof=1) / np.sqrt(seeds)
        print(
            f"{POLICIES[at]:17}{shares[:, at].mean():10.3f}{error:17.4f}{handovers[:, at].mean():23.3f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3, help="from 1 up; at least 2")
    parser.add_argument("--handover-s", type=float, default=0.0)
    options = parser.parse_args()
    city, sumo = DATA / "maps" / "manhattan.osm.bz2", DATA / "traffic" / "fcd_geo.xml.gz"
    if not (city.is_file() and sumo.is_file()):
        raise SystemExit(f"skipped: {city} or {sumo} is missing; set MMKERNEL_DATA")
    for name, traffic in (("SUMO", {"file": sumo}), ("Random trips", {})):
        print(f"\n{name}")
        rank({"map": {"source": city}, "traffic": traffic, "handover_s": options.handover_s}, options.seeds)


if __name__ == "__main__":
    main()

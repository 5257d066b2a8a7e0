"""Time the channel on the default map, and measure what its shortcuts and its settings do to rates.

Every vehicle uses its nearest station. Run with OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1.
"""

import time

import numpy as np
from scipy.spatial import KDTree

from eval.tables import table_parser, write_table
from mmkernel.sim.channel import RadioSettings, make_channel
from mmkernel.sim.layout import load_layout
from mmkernel.sim.scene import Fleet
from mmkernel.sim.traffic import Traffic, TrafficSettings

RANGE_M = 250
TIMED = (("ray", 0.3, 100), ("ray", 0.7, 50), ("ray", 3, 5), ("umi", 0.3, 20))
"""The model, the arrival rate, and how many periods are sampled."""
CHANGES = {
    "None": {},
    "No weak interferer dropped (`cross_floor_db = -300`)": {"cross_floor_db": -300},
    "Every path kept (`max_clusters = 64`)": {"max_clusters": 64},
    "`no_path_loss_db = 0`": {"no_path_loss_db": 0},
    "`beam_age_s = 0`": {"beam_age_s": 0},
}


def sample_periods(city, scene, arrival_rate, count):
    traffic, tree = (
        Traffic(city, TrafficSettings(arrival_rate=arrival_rate), 0),
        KDTree(scene.stations_m[:, :2]),
    )
    periods = []
    for period in range(300, 300 + 10 * count, 10):
        fleet = traffic.fleet(period)
        distances_m, stations = tree.query(fleet.positions_m, tree.n)
        candidates = np.where(distances_m <= RANGE_M, stations, -1)
        periods.append((period, fleet, candidates[:, (candidates >= 0).any(axis=0)]))
    return periods


def nearest(candidates):
    return candidates[:, 0].clip(max=0)


def milliseconds(channel, periods):
    """CPU time a period in links, rates and coupling_w: the best of three passes."""
    passes = np.zeros((3, 3))
    for spent in passes:
        for period, fleet, candidates in periods:
            clock = [time.process_time()]
            links = channel.links(period, fleet, candidates)
            clock.append(time.process_time())
            links.rates(nearest(candidates))
            clock.append(time.process_time())
            links.coupling_w()
            spent += np.diff([*clock, time.process_time()])
    return 1e3 * passes.min(axis=0) / len(periods)


def megabits(channel, periods):
    """The rate of every candidate link."""
    rates = [channel.links(*each).rates(nearest(each[2]))[each[2] >= 0] for each in periods]
    return np.concatenate(rates) / 1e6


def at_speed(fleet, kmh):
    headings = fleet.velocities_mps / np.linalg.norm(fleet.velocities_mps, axis=1, keepdims=True)
    return Fleet(fleet.ids, fleet.positions_m, headings * kmh / 3.6)


def costs(city, scene, tiny):
    for model, arrival_rate, count in TIMED:
        periods = sample_periods(city, scene, arrival_rate, 1 if tiny else count)
        vehicles = np.mean([len(fleet.ids) for _, fleet, _ in periods])
        spent = milliseconds(make_channel(scene, RadioSettings(model=model), 0), periods)
        yield f"`{model}`", f"{vehicles:.0f}", *(f"{each:.2f}" for each in spent)


def sensitivities(scene, periods):
    for name, change in CHANGES.items():
        yield name, f"{megabits(make_channel(scene, RadioSettings(**change), 0), periods).mean():.1f}"
    channel = make_channel(scene, RadioSettings(), 0)
    for kmh in (20, 50, 80):
        driven = [(period, at_speed(fleet, kmh), candidates) for period, fleet, candidates in periods]
        yield f"Every vehicle at {kmh} km/h", f"{megabits(channel, driven).mean():.1f}"


def main():
    options = table_parser(__doc__).parse_args()
    city, scene = load_layout()
    headings = "Model", "Vehicles", "Links, ms", "Rates, ms", "Coupling, ms"
    note = "All policies share the links. Each needs its own rates, and only `wcs` needs the coupling."
    write_table(options.out, "speed-channel", headings, costs(city, scene, options.tiny), note)
    periods = sample_periods(city, scene, 0.3, 2 if options.tiny else 100)
    headings = "Change", "Mean rate of a candidate link, Mbit/s"
    write_table(options.out, "channel-settings", headings, sensitivities(scene, periods))


if __name__ == "__main__":
    main()

"""Hold the built-in tracer against Sionna RT, on the same buildings and with the same mechanisms.

Needs the ``sionna`` extra. Road points are drawn at random, and each is linked to every station in range.
"""

import numpy as np

from eval.figures import default_maps
from eval.paper.command import exit_plainly
from eval.paper.experiments import map_source
from eval.paper.results import map_title
from eval.tables import table_parser, write_table
from mmkernel.sim.layout import load_layout
from mmkernel.sim.maps import MapSettings
from mmkernel.sim.rays import Paths, images, sionna_rt
from mmkernel.sim.rays.paths import RANGE_M
from mmkernel.sim.rays.raymap import indoors, road_points

CARRIER_HZ = 28e9
SERVING_RANGE_M = 250.0


def per_link(paths: Paths, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Each link's summed path gain, number of paths and number of direct paths, as points × stations."""
    link = np.ravel_multi_index((paths.vehicle, paths.station), shape)
    weights = {"gain": paths.gain, "paths": None, "direct": paths.bounces == 0}
    return {name: np.bincount(link, each, np.prod(shape)).reshape(shape) for name, each in weights.items()}


def compare(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray], links: np.ndarray) -> dict[str, str]:
    """How well two tracers agree on the marked links. Gains are compared where both find a path."""
    ours, theirs = ({name: values[links] for name, values in side.items()} for side in (ours, theirs))
    we_reach, they_reach = ours["paths"] > 0, theirs["paths"] > 0
    both = we_reach & they_reach
    only_ours = (we_reach & ~they_reach).sum()
    only_theirs = (they_reach & ~we_reach).sum()
    difference_db = np.abs(10 * np.log10(ours["gain"][both] / theirs["gain"][both]))
    median_db, tail_db = np.percentile(difference_db, (50, 99)) if both.any() else (np.nan, np.nan)
    return {
        "Links": f"{links.sum():,}",
        "Agreement on line of sight": f"{np.mean(ours['direct'] == theirs['direct']):.2%}",
        "Reached only by ours, only by Sionna": f"{only_ours}, {only_theirs}",
        "Gain difference in dB, median": f"{median_db:.4f}",
        "99th percentile": f"{tail_db:.2f}",
    }


def validate(area: MapSettings, count: int, samples: int, seed: int) -> list[dict[str, str]]:
    """Compare the links that could serve, and then those that can only interfere."""
    _, scene = load_layout(area)
    points_m = road_points(scene)
    points_m = np.random.default_rng(seed).permutation(points_m[~indoors(scene, points_m)])[:count]
    distance_m = np.linalg.norm(points_m[:, None] - scene.stations_m[:, :2], axis=2)
    ours = per_link(images.find_paths(scene, points_m, CARRIER_HZ), distance_m.shape)
    theirs = per_link(sionna_rt.find_paths(scene, points_m, CARRIER_HZ, samples), distance_m.shape)
    serving = distance_m <= SERVING_RANGE_M
    return [compare(ours, theirs, links) for links in (serving, ~serving & (distance_m <= RANGE_M))]


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--map", nargs="+", help="names or files; default: helsinki and manhattan")
    parser.add_argument("--points", type=int, default=350, help="road points to draw")
    parser.add_argument("--samples", type=int, default=sionna_rt.SAMPLES, help="Sionna's rays per station")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if min(options.points, options.samples) < 1 or options.seed < 0:
        parser.error("--points and --samples must be positive, and --seed not negative")
    points = 2 if options.tiny else options.points
    headings, columns = [""], []
    for name in options.map or default_maps():
        headings += [f"{map_title(name)}, to {SERVING_RANGE_M:g} m", "Beyond"]
        columns += validate(MapSettings(map_source(name)), points, options.samples, options.seed)
    rows = [(measure, *(column[measure] for column in columns)) for measure in columns[0]]
    note = f"Each map has {points} road points, and Sionna sends {options.samples:,} rays from each station."
    write_table(options.out, "sionna-rays", headings, rows, note)


if __name__ == "__main__":
    exit_plainly(main)

"""Measure what the built-in tracer costs on a map, what it reaches, and what a denser fan would add."""

import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from eval.figures import default_maps
from eval.paper.command import exit_plainly
from eval.paper.experiments import map_source
from eval.paper.results import map_title
from eval.tables import table_parser, write_table
from eval.validate_rays import CARRIER_HZ, SERVING_RANGE_M, per_link
from mmkernel.sim.layout import load_layout
from mmkernel.sim.maps import MapSettings
from mmkernel.sim.rays import RayMap, beams, trace
from mmkernel.sim.scene import Scene


def fresh_trace(scene: Scene) -> tuple[RayMap, dict[str, str]]:
    """Trace into an empty cache; also give the CPU time and the entry's size."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, MMKERNEL_CACHE=folder):
        started = time.process_time()
        rays = trace(scene, CARRIER_HZ)
        seconds = time.process_time() - started
        size = sum(entry.stat().st_size for entry in Path(folder).rglob("*.npz"))
    return rays, {"Tracing, CPU time": f"{seconds:.1f} s", "Cache entry": f"{size / 1e6:.0f} MB"}


def measure(scene: Scene) -> dict[str, str]:
    rays, cost = fresh_trace(scene)
    with mock.patch.object(beams, "FAN_RAYS", 4 * beams.FAN_RAYS):
        denser, _ = fresh_trace(scene)
    serving = np.linalg.norm(rays.points_m[:, None] - scene.stations_m[:, :2], axis=2) <= SERVING_RANGE_M
    links = per_link(rays.paths(rays.points_m), serving.shape)
    reached = links["paths"] > 0
    further = len(denser.paths(denser.points_m)) / links["paths"].sum() - 1
    unreached = 1 - (reached & serving).any(axis=1).mean()
    return cost | {
        "Further paths with a fan four times as dense": f"{further:.2%}",
        "Serving links with line of sight": f"{links['direct'][serving].mean():.0%}",
        "Serving links with any path": f"{reached[serving].mean():.0%}",
        "Road points with no path on any serving link": f"{unreached:.1%}",
    }


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("--map", nargs="+", help="names or files; default: helsinki and manhattan")
    options = parser.parse_args()
    names = options.map or (["helsinki"] if options.tiny else default_maps())
    columns = []
    for name in names:
        _, scene = load_layout(MapSettings(map_source(name)))
        columns.append(measure(replace(scene, stations_m=scene.stations_m[:1]) if options.tiny else scene))
    rows = [(title, *(column[title] for column in columns)) for title in columns[0]]
    write_table(options.out, "rays", ("", *map(map_title, names)), rows)


if __name__ == "__main__":
    exit_plainly(main)

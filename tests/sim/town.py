"""A made-up town: a square grid of streets with a building in each block."""

import math
from xml.etree.ElementTree import Element, SubElement, tostring

from mmkernel.io import save_state
from mmkernel.sim import RunSettings

LON, LAT, BLOCK_M = 10.0, 50.0, 100.0


def lon_lat(x_m, y_m):
    """Good to a few centimetres in 100 m at this latitude."""
    return LON + x_m / (111_539 * math.cos(math.radians(LAT))), LAT + y_m / 111_229


class Town:
    """OpenStreetMap elements, in the form that Overpass returns them."""

    def __init__(self):
        self.elements, self._nodes = [], {}

    def way(self, points, **tags):
        """Add a way through ``points`` (metres); None stands for a node that the map lacks."""
        nodes = [10**9 if point is None else self._node(point) for point in points]
        return self._add("way", nodes=nodes, tags=tags)

    def building(self, x, y, side=60, **tags):
        return self.way(square(x, y, side), **{"building": "yes", **tags})

    def multipolygon(self, members, **tags):
        members = [{"type": "way", "ref": way, "role": role} for way, role in members]
        return self._add("relation", members=members, tags={"type": "multipolygon", **tags})

    def save(self, path, bounds=None):
        root = Element("osm", version="0.6")
        if bounds:
            edges = map(str, (*lon_lat(*bounds[:2]), *lon_lat(*bounds[2:])))
            SubElement(
                root, "bounds", dict(zip(("minlon", "minlat", "maxlon", "maxlat"), edges, strict=True))
            )
        for item in self.elements:
            element = SubElement(
                root, item["type"], {k: str(item[k]) for k in ("id", "lon", "lat") if k in item}
            )
            element.extend(Element("nd", ref=str(node)) for node in item.get("nodes", ()))
            element.extend(
                Element("member", {k: str(v) for k, v in m.items()}) for m in item.get("members", ())
            )
            element.extend(Element("tag", k=key, v=value) for key, value in item.get("tags", {}).items())
        path.write_bytes(tostring(root))
        return str(path)

    def _node(self, point):
        if point not in self._nodes:
            lon, lat = lon_lat(*point)
            self._nodes[point] = self._add("node", lon=lon, lat=lat)
        return self._nodes[point]

    def _add(self, kind, **content):
        self.elements.append({"type": kind, "id": len(self.elements) + 1, **content})
        return len(self.elements)


def square(x, y, side):
    corners = [(x + dx * side / 2, y + dy * side / 2) for dx, dy in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
    return [*corners, corners[0]]


def grid_town():
    """400 m square around the origin. East-west streets are one-way, eastwards where y / 100 is even."""
    town, lines = Town(), [BLOCK_M * step for step in range(-2, 3)]
    for index, line in enumerate(lines):
        town.way([(x, line) for x in lines], highway="residential", oneway="-1" if index % 2 else "yes")
        town.way([(line, y) for y in lines], highway="residential")
    for x in lines[:-1]:
        for y in lines[:-1]:
            town.building(x + 50, y + 50, height="20")
    return town


def as_version_1(cache, city):
    """Replace the one map in a cache by `city`, as mmkernel 0.1 stored it."""
    (entry,) = cache.iterdir()
    entry.unlink()
    state = {key: value for key, value in city.to_state().items() if key not in ("bounds", "notices")}
    save_state(entry.with_name(entry.name.split("-")[0] + "-v1.npz"), "mmkernel-city", 1, state)


def small_settings(town_file, **changes):
    values = {
        "periods": 20,
        "device": "cpu",
        "max_distance_m": 180,
        "map": {"source": town_file},
        "stations": {"count": 6},
        "traffic": {"trip_m": 300, "arrival_rate": 0.4},
        "radio": {"model": "umi"},
        "policies": ["nearest", "random"],
    }
    return RunSettings.from_dict({**values, **changes})

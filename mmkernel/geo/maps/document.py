"""OpenStreetMap elements from any source, gathered in any order and then joined.

Overpass may print an element several times, each time with another part of it, and may put coordinates
on nodes, on ways or on the members of relations.
"""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import osmnx
import shapely
from osmnx._errors import InsufficientResponseError

from mmkernel.errors import InputError
from mmkernel.geo.maps.build import Extract, Point
from mmkernel.geo.maps.tags import BUILDING_KEYS, is_street

BOUNDS_KEYS = ("minlon", "minlat", "maxlon", "maxlat")
_QUERY_ADVICE = "end the Overpass query with 'out geom;' or '(._;>;); out;'"
_NOTABLE_LOSS = 0.1

Stop = tuple[int | None, Point | None]
"""A way's node: its id and its position, either of which an answer may leave out."""
Members = Sequence[tuple[int, str | None]]
"""Ways, each with its role."""


def position(values: Mapping[str, Any]) -> Point | None:
    """Longitude and latitude; None if there is neither."""
    return (float(values["lon"]), float(values["lat"])) if "lon" in values or "lat" in values else None


@dataclass
class _Way:
    nodes: list[int | None] = field(default_factory=list)
    points: list[Point | None] = field(default_factory=list)
    tags: dict[str, str] = field(default_factory=dict)

    @property
    def is_located(self) -> bool:
        return any(self.points)

    def outline(self) -> list[Point]:
        """The points that the map has, with a ring closed again; none if too few are left."""
        present = [point for point in self.points if point]
        if len(set(present)) < 2:
            return []
        ends: Sequence[object] = self.nodes or self.points
        if ends[0] != ends[-1]:
            return present
        if len(set(present)) < 3:
            return []
        return present if present[0] == present[-1] else [*present, present[0]]


@dataclass
class _Relation:
    members: Members = ()
    tags: dict[str, str] = field(default_factory=dict)


class Document:
    """The elements of the map called ``name``."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._nodes: dict[int | None, Point] = {}
        self._ways: dict[int, _Way] = {}
        self._relations: dict[int, _Relation] = {}
        self._boxes: list[shapely.Polygon] = []

    def check_remark(self, remark: str) -> None:
        """Refuse an answer that the server gave up on, which is well formed but lacks elements."""
        if "error" in remark.lower():
            raise InputError(
                f"{self.name} is incomplete: the server stopped with {remark.strip()!r}; "
                "export a smaller area, or raise the query's timeout"
            )

    def add_bounds(self, west: float, south: float, east: float, north: float) -> None:
        if west < east and south < north:
            self._boxes.append(shapely.box(west, south, east, north))

    def add_node(self, number: int | None, point: Point | None) -> None:
        if number is not None and point is not None:
            self._nodes[number] = point

    def add_way(self, number: int, stops: list[Stop], tags: dict[str, str]) -> None:
        way = self._ways.setdefault(number, _Way())
        way.tags = tags or way.tags
        if any(node is not None for node, _ in stops):
            way.nodes = [node for node, _ in stops]
        if any(point for _, point in stops):
            way.points = [point for _, point in stops]
            for stop in stops:
                self.add_node(*stop)

    def add_relation(self, number: int, members: Members, tags: dict[str, str]) -> None:
        relation = self._relations.setdefault(number, _Relation())
        relation.members, relation.tags = members or relation.members, tags or relation.tags

    def extract(self) -> Extract:
        """Join the elements into streets and buildings."""
        for way in self._ways.values():
            points = [self._nodes.get(node) for node in way.nodes]
            way.points = max(points, way.points, key=lambda line: sum(map(bool, line)))
        ways = self._ways.values()
        if ways and not any(way.tags for way in ways):
            raise InputError(f"{self.name} has ways but no tags, as after 'out skel;'; {_QUERY_ADVICE}")
        notices = [
            *self._check_located("streets", [way for way in ways if is_street(way.tags, service_roads=True)]),
            *self._check_located("buildings", [way for way in ways if "building" in way.tags]),
        ]
        highways = [(way.points, way.tags) for way in ways if "highway" in way.tags]
        bounds = shapely.union_all(self._boxes) if self._boxes else None
        return Extract(highways, self._buildings(), bounds, notices)

    def _check_located(self, what: str, ways: list[_Way]) -> list[str]:
        lost = sum(not way.is_located for way in ways)
        if ways and lost == len(ways):
            raise InputError(
                f"{self.name} is incomplete: its {what} have no coordinates, as after 'out center;' or "
                f"'out body;' alone; {_QUERY_ADVICE}"
            )
        if lost <= _NOTABLE_LOSS * len(ways):
            return []
        return [f"Left out {lost:,} of {len(ways):,} {what}, whose nodes the map lacks; {_QUERY_ADVICE}."]

    def _buildings(self) -> Any:
        """osmnx assembles the polygons, from a tidy file: it raises on the missing nodes of a clipped one."""
        relations = {
            number: relation
            for number, relation in sorted(self._relations.items())
            if "building" in relation.tags and relation.tags.get("type") == "multipolygon"
        }
        members = {way for relation in relations.values() for way, _ in relation.members}
        outlines = {
            number: outline
            for number, way in sorted(self._ways.items())
            if ("building" in way.tags or number in members) and (outline := way.outline())
        }
        if not outlines:
            return None
        with tempfile.TemporaryDirectory() as folder:
            scratch = Path(folder) / "buildings.osm"
            ElementTree(self._tidy(outlines, relations)).write(scratch, encoding="utf-8")
            try:
                return osmnx.features_from_xml(scratch, tags={"building": True})
            except InsufficientResponseError:
                return None

    def _tidy(self, outlines: dict[int, list[Point]], relations: dict[int, _Relation]) -> Element:
        root = Element("osm", version="0.6")

        def add(kind: str, number: int, tags: dict[str, str]) -> Element:
            element = SubElement(root, kind, id=str(number))
            kept = (key for key in (*BUILDING_KEYS, "type") if key in tags and tags[key].isprintable())
            element.extend(Element("tag", k=key, v=tags[key]) for key in kept)
            return element

        points = dict.fromkeys(point for outline in outlines.values() for point in outline)
        nodes = {point: str(number) for number, point in enumerate(points, start=1)}
        for (lon, lat), node in nodes.items():
            SubElement(root, "node", id=node, lon=repr(lon), lat=repr(lat))
        for number, outline in outlines.items():
            add("way", number, self._ways[number].tags).extend(Element("nd", ref=nodes[at]) for at in outline)
        for number, relation in relations.items():
            parts = [(str(way), role or "outer") for way, role in relation.members if way in outlines]
            if parts:
                members = (Element("member", type="way", ref=way, role=role) for way, role in parts)
                add("relation", number, relation.tags).extend(members)
        return root

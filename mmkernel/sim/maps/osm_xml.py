"""Read ``.osm`` files through osmnx, after mending what it cannot take.

osmnx raises on references to missing nodes, which every clipped extract has, and makes a street of
every way. So it is handed two tidy files: one of drivable streets and one of buildings.
"""

import bz2
import gzip
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import osmnx

from mmkernel.errors import InputError
from mmkernel.sim.maps.build import Extract, streets_of
from mmkernel.sim.maps.tags import BUILDING_KEYS, directions, is_drivable

Way = tuple[list[int], dict[str, str]]
"""Node ids and tags."""
Relation = tuple[list[tuple[int, str]], dict[str, str]]
"""Member ways with their roles, and tags."""


@dataclass
class _Document:
    nodes: dict[int, tuple[float, float]] = field(default_factory=dict)
    ways: dict[int, Way] = field(default_factory=dict)
    relations: list[Relation] = field(default_factory=list)
    bounds: list[list[float]] = field(default_factory=list)

    def covers(self, node: int) -> bool:
        """Whether a node is in the exported area. Streets run on beyond it, but without their buildings."""
        if node not in self.nodes:
            return False
        lon, lat = self.nodes[node]
        return not self.bounds or any(w <= lon <= e and s <= lat <= n for w, s, e, n in self.bounds)

    def add(self, element: Element) -> None:
        tags = {tag.attrib["k"]: tag.attrib["v"] for tag in element.findall("tag")}
        if element.get("action") == "delete" or element.get("visible") == "false":
            return
        if element.tag == "bounds":
            self.bounds.append([float(element.attrib[k]) for k in ("minlon", "minlat", "maxlon", "maxlat")])
        elif element.tag == "node":
            self.nodes[int(element.attrib["id"])] = float(element.attrib["lon"]), float(element.attrib["lat"])
        elif element.tag == "way":
            refs = [int(node.attrib["ref"]) for node in element.findall("nd")]
            self.ways[int(element.attrib["id"])] = refs, tags
        elif "building" in tags and tags.get("type") == "multipolygon":
            members = element.findall("member[@type='way']")
            self.relations.append(([(int(m.attrib["ref"]), m.get("role") or "outer") for m in members], tags))


def read_xml(path: Path) -> Extract:
    """Read OpenStreetMap XML, plain or compressed with bzip2 or gzip."""
    document = _parse(path)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder) / "tidy.osm"
        return Extract(_streets(document, scratch), _buildings(document, scratch))


def _parse(path: Path) -> _Document:
    document = _Document()
    with path.open("rb") as file:
        openers: dict[bytes, Any] = {b"BZ": bz2.open, b"\x1f\x8b": gzip.open}
        opener = openers.get(file.read(2), open)
    try:
        with opener(path, "rb") as file:
            for _, element in ElementTree.iterparse(file):
                # Only leading bounds describe the export; Overpass also puts them inside ways.
                if element.tag in ("node", "way", "relation") or (
                    element.tag == "bounds" and not document.nodes
                ):
                    document.add(element)
                    element.clear()
    except KeyError as error:
        raise InputError(f"{path} has an OpenStreetMap element without {error}") from error
    except (ElementTree.ParseError, OSError, EOFError, ValueError, LookupError, zlib.error) as error:
        raise InputError(f"{path} is not readable OpenStreetMap XML: {error}") from error
    return document


def _streets(document: _Document, scratch: Path) -> list[Any]:
    ways = dict(enumerate(_drivable_stretches(document), start=1))
    if not ways:
        return []
    _write(scratch, _Document(document.nodes, ways))
    graph = osmnx.graph_from_xml(scratch, simplify=False, retain_all=True)
    return streets_of(graph, graph.edges())


def _drivable_stretches(document: _Document) -> Iterator[Way]:
    """Streets, cut where they leave the map so that no straight line bridges the gap."""
    for refs, tags in document.ways.values():
        if not is_drivable(tags):
            continue
        forward, backward = directions(tags)
        oneway = "-1" if not forward else "no" if backward else "yes"
        for present, run in groupby(refs, document.covers):
            if present and len(stretch := list(run)) > 1:
                yield stretch, {"oneway": oneway}


def _buildings(document: _Document, scratch: Path) -> Any:
    members = {way for parts, _ in document.relations for way, _ in parts}
    ways: dict[int, Way] = {}
    for way, (refs, tags) in document.ways.items():
        if ("building" in tags or way in members) and (outline := _outline(refs, document)):
            ways[way] = outline, tags
    relations = [([part for part in parts if part[0] in ways], tags) for parts, tags in document.relations]
    relations = [(parts, tags) for parts, tags in relations if parts]
    if not relations and not any("building" in tags for _, tags in ways.values()):
        return None
    _write(scratch, _Document(document.nodes, ways, relations), BUILDING_KEYS)
    try:
        return osmnx.features_from_xml(scratch, tags={"building": True})
    except osmnx._errors.InsufficientResponseError:
        return None


def _outline(refs: list[int], document: _Document) -> list[int]:
    """The nodes that the map has, with a ring closed again; none if too few are left."""
    present = [ref for ref in refs if ref in document.nodes]
    if len(set(present)) < 2:
        return []
    if refs[0] != refs[-1]:
        return present
    if len(set(present)) < 3:
        return []
    return present if present[0] == present[-1] else [*present, present[0]]


def _write(path: Path, document: _Document, keys: tuple[str, ...] = ("oneway",)) -> None:
    root = Element("osm", version="0.6")

    def add(kind: str, number: int, tags: dict[str, str]) -> Element:
        element = SubElement(root, kind, id=str(number))
        element.extend(Element("tag", k=key, v=tags[key]) for key in (*keys, "type") if key in tags)
        return element

    for node in sorted({ref for refs, _ in document.ways.values() for ref in refs}):
        lon, lat = document.nodes[node]
        SubElement(root, "node", id=str(node), lon=repr(lon), lat=repr(lat))
    for way, (refs, tags) in document.ways.items():
        add("way", way, tags).extend(Element("nd", ref=str(ref)) for ref in refs)
    for number, (parts, tags) in enumerate(document.relations, start=1):
        members = (Element("member", type="way", ref=str(way), role=role) for way, role in parts)
        add("relation", number, tags).extend(members)
    ElementTree.ElementTree(root).write(path, encoding="utf-8")

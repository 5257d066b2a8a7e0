"""Read OpenStreetMap XML, as the main API, Overpass, JOSM and osmium write it."""

from pathlib import Path
from xml.etree.ElementTree import Element

from mmkernel.errors import InputError
from mmkernel.geo.maps.build import Extract
from mmkernel.geo.maps.document import BOUNDS_KEYS, Document, Stop, position
from mmkernel.io import xml_events


def read_xml(path: Path) -> Extract:
    """Read the streets and buildings of a file, which may be compressed."""
    document = Document(str(path))
    try:
        for element in xml_events(path, "end", "OpenStreetMap"):
            if element.tag in ("node", "way", "relation"):
                if element.get("action") != "delete" and element.get("visible") != "false":
                    _add_element(document, element)
                element.clear()
        _add_header(document, root=element)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path} has an OpenStreetMap element without {error}") from error
    except ValueError as error:
        raise InputError(f"{path} is not readable OpenStreetMap XML: {error}") from error
    return document.extract()


def _add_element(document: Document, element: Element) -> None:
    number = int(element.attrib["id"])
    if element.tag == "node":
        document.add_node(number, position(element.attrib))
        return
    tags = {tag.attrib["k"]: tag.attrib["v"] for tag in element.findall("tag")}
    if element.tag == "way":
        document.add_way(number, _stops(element), tags)
        return
    members = []
    for member in element.findall("member[@type='way']"):
        members.append((int(member.attrib["ref"]), member.get("role")))
        document.add_way(members[-1][0], _stops(member), {})
    document.add_relation(number, members, tags)


def _stops(way: Element) -> list[Stop]:
    return [
        (int(node.attrib["ref"]) if "ref" in node.attrib else None, position(node.attrib))
        for node in way.findall("nd")
    ]


def _add_header(document: Document, root: Element) -> None:
    """Only the root's own bounds describe the export; Overpass also puts some inside ways."""
    if root.tag != "osm" or root.find("action") is not None:
        found = "a list of changes" if root.tag in ("osm", "osmChange") else f"an <{root.tag}> document"
        raise InputError(f"{document.name} is {found}, not an OpenStreetMap map; export the area again")
    for remark in root.findall("remark"):
        document.check_remark(remark.text or "")
    for error in root.findall("error"):
        document.check_remark(f"error: {error.text}")
    for bounds in root.findall("bounds"):
        document.add_bounds(*(float(bounds.attrib[key]) for key in BOUNDS_KEYS))

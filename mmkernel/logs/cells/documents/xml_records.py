"""KML placemarks and GPX points as records."""

import html
import io
import itertools
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import shapely

from mmkernel.errors import InputError
from mmkernel.geo import gpx_points
from mmkernel.io import local_name, xml_elements
from mmkernel.logs.cells.documents.record import NOT_A_POINT, Record, at_centre, at_point

_LONGEST_DESCRIPTION = 100_000
_LINE_BREAK = re.compile(r"(?i)<(?:br|/tr|/p|/li|/div)\b[^<>]*>|;\s")
_CELL_BREAK = re.compile(r"(?i):?\s?(?:</\w+>)?</t[dh]>\s*<t[dh]\b[^<>]*>")
_PAIR = re.compile(r"(?m)^([^\n:=]{1,60})[:=](.*)$")


def xml_records(data: bytes, name: str) -> Iterator[Record]:
    """Links to other documents are not followed."""
    root = next(_elements(data, name, start=True))
    if local_name(root) == "gpx":
        tags = ("trkpt",) if b"trkpt" in data else ("wpt", "rtept")
        points = gpx_points(_elements(data, name), tags)
        return (Record(at, point) for at, (_, point) in enumerate(points, 1))
    if local_name(root) in ("kml", "Document"):
        return _placemarks(_elements(data, name))
    raise InputError(f"{name} is a <{local_name(root)}> document; of XML, only KML and GPX are read")


def _elements(data: bytes, name: str, *, start: bool = False) -> Iterator[Element]:
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8")
    return xml_elements(text, name, "start" if start else "end", "KML or GPX")


def _placemarks(elements: Iterator[Element]) -> Iterator[Record]:
    placemarks = (element for element in elements if element.tag.endswith("Placemark"))
    for line, placemark in enumerate(placemarks, 1):
        parts: dict[str, list[Element]] = {}
        for part in placemark.iter():
            parts.setdefault(local_name(part), []).append(part)
        values = _values(parts)
        if "Track" in parts:
            yield from (record for track in parts["Track"] for record in _track(line, values, track))
        else:
            moments = parts.get("when", []) + parts.get("begin", [])
            values |= {"time": _text(moments[0])} if moments else {}
            yield _placed(line, values, parts)
        placemark.clear()


def _text(element: Element | None) -> str:
    return "" if element is None else (element.text or "").strip()


def _values(parts: dict[str, list[Element]]) -> dict[str, str]:
    """A placemark's ``ExtendedData``, or else the ``name: value`` lines or table of its balloon."""
    values = {data.get("name", ""): _text(data.find("{*}value")) for data in parts.get("Data", ())}
    values |= {data.get("name", ""): _text(data) for data in parts.get("SimpleData", ())}
    if not values and "description" in parts:
        text = _CELL_BREAK.sub(":", html.unescape(_text(parts["description"][0])[:_LONGEST_DESCRIPTION]))
        text = re.sub(r"<[^<>]*>", "", _LINE_BREAK.sub("\n", text))
        values = {name.strip(): value.strip() for name, value in _PAIR.findall(text)}
    return ({"name": _text(parts["name"][0])} if "name" in parts else {}) | values


def _placed(line: int, values: dict[str, str], parts: dict[str, list[Element]]) -> Record:
    holder = parts["Point"][0].find("{*}coordinates") if "Point" in parts else None
    if holder is None:
        holder = next(iter(parts.get("coordinates", ())), None)
    tuples = ",".join(part.strip() for part in _text(holder).split(",")).split()
    corners = [(*corner.split(","), "")[:2] for corner in tuples]
    if len(corners) < 2:
        return at_point(line, values, *corners[0]) if corners else Record(line, values)
    try:
        return at_centre(line, values, shapely.LineString([(float(lon), float(lat)) for lon, lat in corners]))
    except ValueError:
        return Record(line, values, NOT_A_POINT)


def _track(line: int, values: dict[str, str], track: Element) -> Iterator[Record]:
    """A ``gx:Track`` lists its times, its points and each of its quantities side by side."""
    arrays = {"time": track.findall("{*}when")}
    arrays |= {array.get("name", ""): list(array) for array in track.iterfind(".//{*}SimpleArrayData")}
    for point, *own in itertools.zip_longest(track.findall("{*}coord"), *arrays.values()):
        lon, lat, *_ = *_text(point).replace(",", " ").split(), "", ""
        yield at_point(line, values | dict(zip(arrays, map(_text, own), strict=True)), lon, lat)

"""Read the JSON of Overpass and the main API, and the GeoJSON that Overpass Turbo exports."""

import json
from itertools import count, zip_longest
from pathlib import Path
from typing import Any

from mmkernel.errors import InputError
from mmkernel.geo.maps.build import Extract
from mmkernel.geo.maps.document import BOUNDS_KEYS, Document, Stop, position
from mmkernel.io import check_json_depth, open_text

_MAX_CHARACTERS = 500 * 10**6


def read_json(path: Path) -> Extract:
    """Read the streets and buildings of a file, which may be compressed."""
    with open_text(path, errors="replace") as file:  # only names go beyond ASCII
        text = file.read(_MAX_CHARACTERS)
        if file.read(1):
            raise InputError(f"{path} unpacks to over 500 MB; cut a district out of it first")
    check_json_depth(text.encode(), str(path))
    try:
        answer = json.loads(text.strip())
    except ValueError as error:
        raise InputError(f"{path} is incomplete or is not JSON ({error}); export it again") from error
    document = Document(str(path))
    add_answer(document, answer)
    return document.extract()


def add_answer(document: Document, answer: Any) -> None:
    """Add what a parsed JSON document holds."""
    try:
        document.check_remark(answer.get("remark") or "")
        if "features" in answer:
            _add_features(document, answer["features"])
            return
        if bounds := answer.get("bounds"):
            document.add_bounds(*(float(bounds[key]) for key in BOUNDS_KEYS))
        for element in answer["elements"]:
            _add_element(document, element)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{document.name} is not OpenStreetMap JSON or GeoJSON: {cause}") from error


def _add_element(document: Document, element: dict[str, Any]) -> None:
    kind, tags = element["type"].strip().lower(), _tags(element.get("tags"))
    if kind == "node":
        document.add_node(int(element["id"]), position(element))
    elif kind == "way":
        document.add_way(int(element["id"]), _stops(element), tags)
    elif kind == "relation":
        ways = [member for member in element.get("members") or () if member["type"] == "way"]
        for way in ways:
            document.add_way(int(way["ref"]), _stops(way), {})
        document.add_relation(int(element["id"]), [(int(way["ref"]), way.get("role")) for way in ways], tags)


def _stops(way: dict[str, Any]) -> list[Stop]:
    points = (position(point or {}) for point in way.get("geometry") or ())
    return list(zip_longest(map(int, way.get("nodes") or ()), points))


def _add_features(document: Document, features: list[dict[str, Any]]) -> None:
    numbers = count(1)

    def add_line(points: list[list[float]], tags: dict[str, str]) -> int:
        stops: list[Stop] = [(None, (float(point[0]), float(point[1]))) for point in points]
        document.add_way(number := next(numbers), stops, tags)
        return number

    for feature in features:
        properties, geometry = feature.get("properties") or {}, feature.get("geometry") or {"type": ""}
        tags = _tags(properties["tags"] if isinstance(properties.get("tags"), dict) else properties)
        kind, shapes = geometry["type"].removeprefix("Multi"), geometry.get("coordinates", [])
        for shape in shapes if geometry["type"].startswith("Multi") else [shapes]:
            if kind == "LineString":
                add_line(shape, tags)
            elif kind == "Polygon" and len(shape) == 1:
                add_line(shape[0], tags)
            elif kind == "Polygon":
                rings = [(add_line(ring, {}), "inner" if at else "outer") for at, ring in enumerate(shape)]
                document.add_relation(next(numbers), rings, {**tags, "type": "multipolygon"})
            elif properties.get("@geometry") == "center":  # a way that came without its shape
                add_line([], tags)


def _tags(values: dict[str, Any] | None) -> dict[str, str]:
    return {key: str(value) for key, value in (values or {}).items() if value is not None}

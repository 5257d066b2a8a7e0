"""What OpenStreetMap tags mean for a car and for a radio wave."""

import math
import re
from collections.abc import Mapping

Tags = Mapping[str, object]

_MODES = ("motorcar", "motor_vehicle", "vehicle")
"""The classes that a car belongs to. The narrowest one that is tagged decides."""
_ONEWAY_KEYS = (*(f"oneway:{mode}" for mode in _MODES), "oneway")
_FORWARD_KEYS, _BACKWARD_KEYS = (
    tuple(key for mode in (*_MODES, "access") for key in (f"{mode}:{side}", mode))
    for side in ("forward", "backward")
)
ROAD_KEYS = tuple(
    sorted({"highway", "junction", "area", "tunnel", *_ONEWAY_KEYS, *_FORWARD_KEYS, *_BACKWARD_KEYS})
)
BUILDING_KEYS = (
    "building",
    "height",
    "min_height",
    "building:levels",
    "building:min_level",
    "layer",
    "location",
)
LEVEL_HEIGHT_M = 3.0

_MAIN_ROADS = ("motorway", "trunk", "primary", "secondary", "tertiary")
ROADS = {*_MAIN_ROADS, *(f"{road}_link" for road in _MAIN_ROADS)}
ROADS |= {"unclassified", "residential", "living_street", "road"}
_BARRED = {"no", "private", "restricted", "permit", "military", "emergency"}
_BARRED |= {"agricultural", "forestry", "delivery", "psv", "bus", "taxi"}
_WITHOUT_WALLS = {"no", "roof", "canopy", "carport", "bridge"}
_SINGLE_STOREY = {"kiosk", "shed", "hut", "garage", "garages", "toilets", "service", "utility"}
_HEADROOM_M = 2.5
_METRES_PER_UNIT = {"": 1.0, "m": 1.0, "meters": 1.0, "metres": 1.0, "ft": 0.3048, "feet": 0.3048}
_NUMBER = r"(-?\d+(?:[.,]\d+)?)"


def is_drivable(tags: Tags, service_roads: bool = False) -> bool:
    """Whether a way is a public street in the open. Passages through buildings count; tunnels do not."""
    return is_street(tags, service_roads) and any(directions(tags))


def is_street(tags: Tags, service_roads: bool = False) -> bool:
    """Whether a way is built for cars and lies in the open, whoever may use it."""
    kind = _text(tags, "highway")
    return (
        (kind in ROADS or (service_roads and kind == "service"))
        and _text(tags, "area") != "yes"
        and _text(tags, "tunnel") in ("", "no", "building_passage")
    )


def directions(tags: Tags) -> tuple[bool, bool]:
    """Whether a private car may go along the order of a way's nodes, and against it."""
    oneway = _first(tags, _ONEWAY_KEYS)
    implied = _text(tags, "junction") in ("roundabout", "circular") or _text(tags, "highway") == "motorway"
    forward = oneway not in ("-1", "reverse")
    backward = not (oneway in ("yes", "true", "1") or (implied and not oneway))
    return forward and _admits(tags, _FORWARD_KEYS), backward and _admits(tags, _BACKWARD_KEYS)


def building_height_m(tags: Tags) -> float:
    """The height of a building's walls: NaN if untagged, 0 if nothing stands at street level."""
    kind = _text(tags, "building")
    height = _height_m(tags, "height", "building:levels")
    buried = _text(tags, "location") == "underground" or (
        _text(tags, "layer").startswith("-") and math.isnan(height)
    )
    raised = _height_m(tags, "min_height", "building:min_level") >= _HEADROOM_M
    if not kind or kind in _WITHOUT_WALLS or buried or raised:
        return 0.0
    return LEVEL_HEIGHT_M if math.isnan(height) and kind in _SINGLE_STOREY else height


def metres(text: str) -> float:
    """A length such as ``12.13 m``, ``12,5``, ``40 ft`` or ``7'4"``; the first of a list; else NaN."""
    text = text.split(";")[0].strip()
    if feet := re.fullmatch(rf"{_NUMBER}\s*'\s*(?:{_NUMBER}\s*\")?", text):
        return 0.3048 * _number(feet[1]) + 0.0254 * _number(feet[2] or "0")
    if plain := re.fullmatch(rf"{_NUMBER}\s*([a-z]*)", text):
        return _number(plain[1]) * _METRES_PER_UNIT.get(plain[2], math.nan)
    return math.nan


def _admits(tags: Tags, keys: tuple[str, ...]) -> bool:
    return not {user.strip() for user in _first(tags, keys).split(";")} <= _BARRED


def _first(tags: Tags, keys: tuple[str, ...]) -> str:
    return next((text for key in keys if (text := _text(tags, key)) not in ("", "unknown")), "")


def _height_m(tags: Tags, length_key: str, levels_key: str) -> float:
    height = metres(_text(tags, length_key))
    return LEVEL_HEIGHT_M * metres(_text(tags, levels_key)) if math.isnan(height) else height


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _text(tags: Tags, key: str) -> str:
    value = tags.get(key)
    return value.strip().lower() if isinstance(value, str) else ""

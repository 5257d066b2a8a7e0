"""JSON, JSON Lines and GeoJSON as records."""

import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import shapely

from mmkernel.errors import InputError
from mmkernel.geo import to_degrees
from mmkernel.io import check_json_depth
from mmkernel.logs.cells.documents.record import NOT_A_POINT, Record, at_centre, at_point, is_reward
from mmkernel.logs.names import key, mentions, rank
from mmkernel.logs.vocabulary import ALIASES, OTHER_CELLS, OTHER_PLACES, SETTINGS, UPLINK

_START = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\]])')
_LABEL = re.compile(rb'^[^{",;|\t]*(?=\{)')
_BETWEEN = re.compile(r"[\s,]*")
_PLACES = (*ALIASES["lat"], *ALIASES["lon"], *ALIASES["x"], *ALIASES["y"])
_KEEP_THEIR_MEANING = tuple(
    name
    for role in ("time", "vehicle", "station", "rate", "speed", "heading", "carrier")
    for name in ALIASES[role]
)
_PAYLOADS = {"payload", "data", "message", "body", "value"}
_DEGREES = ("4326", "4979", "4258", "4269", "84")


def is_json(data: bytes) -> bool:
    """Whether text begins as JSON does, and is not a table under one line of JSON."""
    if not _START.match(data):
        return _has_json_lines(data)
    first, *rest = data[: 2**16].strip().splitlines()[:50]
    return not rest or not _is_whole(first) or any(line.lstrip().startswith((b"{", b"[")) for line in rest)


def json_records(data: bytes, name: str, named: Collection[str], notices: list[str]) -> Iterator[Record]:
    """One record for each line, or for each item of the document's array of records."""
    check_json_depth(data, name)
    walker = _Walker(name, named, notices)
    first = re.match(rb"\s*([^\n]*)\n\s*\S", data)
    if (first and _is_whole(first[1])) or not _START.match(data):
        return _lines(data, walker)
    numbers = itertools.count(1)
    return (record for value in _values(data.decode(), name) for record in walker.document(value, numbers))


def _has_json_lines(data: bytes) -> bool:
    """Whether most lines are objects, though the first is not, or a topic or a time stands before each."""
    lines = data[: 2**16].strip().splitlines()[:50]
    bare = [_LABEL.sub(b"", line) for line in lines]
    return sum(line.startswith(b'{"') and _is_whole(line) for line in bare) > len(lines) / 2


def _is_whole(line: bytes) -> bool:
    try:
        return isinstance(json.loads(line.strip().rstrip(b",")), dict | list)
    except (ValueError, RecursionError):
        return False


def _lines(data: bytes, walker: "_Walker") -> Iterator[Record]:
    for line, text in enumerate(io.BytesIO(data), 1):
        if text := text.strip().rstrip(b","):
            text = text if text.startswith((b"{", b"[")) else _LABEL.sub(b"", text)
            try:
                value = json.loads(text)
            except ValueError:
                yield Record(line, {}, "not valid JSON")
            else:
                yield from walker.document(value, itertools.repeat(line), scanned=True)


def _values(text: str, name: str) -> Iterator[Any]:
    """Several documents may follow each other."""
    decoder, at = json.JSONDecoder(), 0
    while (gap := _BETWEEN.match(text, at)) and (at := gap.end()) < len(text):
        try:
            value, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{name} is cut short or is not valid JSON ({error}); export it again"
            ) from error
        yield value


class _Walker:
    """Finds the records in parsed JSON, and flattens them. A nested value is named by its path."""

    def __init__(self, name: str, named: Collection[str], notices: list[str]) -> None:
        self.name, self.named, self.notices = name, frozenset(named), notices
        self.crs: str | None = None

    def document(self, value: Any, numbers: Iterator[int], *, scanned: bool = False) -> Iterator[Record]:
        """``scanned`` says that it is one line of many, so that an array in it is of one moment."""
        shared: dict[str, Any] = {}
        if isinstance(value, dict):
            if isinstance(value.get("features"), list):
                self.crs, value = self._stated_crs(value.get("crs")), value["features"]
            else:
                value = _from_columns(value) or [value]
        if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
            if not all(isinstance(cell, str) for cell in value[0]):  # no names, so they count from 1
                value = [range(1, len(value[0]) + 1), *value]
            value = [dict(zip(map(str, value[0]), row, strict=False)) for row in value[1:]]
        items = value if isinstance(value, list) else [value]
        if len(items) == 1 and isinstance(items[0], dict) and not _is_feature(items[0]):
            shared, items = self._unwrapped(items[0])
        for item, line in zip(items, numbers, strict=False):
            if not isinstance(item, dict):
                yield Record(line, {}, "not a JSON object")
            elif _is_feature(item):
                yield from self._feature(line, item)
            else:
                yield from (
                    Record(line, values) for values in self._rows(_opened(item), shared, scanned=scanned)
                )

    def _unwrapped(self, item: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
        """The array of records in an envelope, and what the envelope says about all of them."""
        flat, arrays = _flattened(item)
        if not arrays or self._measures(flat):
            return {}, [item]
        best = max(
            arrays, key=lambda path: (self._leads_to_measurements(path, arrays[path]), len(arrays[path]))
        )
        return ({}, [item]) if mentions(best, OTHER_CELLS) else (flat, arrays[best])

    def _rows(
        self, item: dict[str, Any], shared: dict[str, Any], *, scanned: bool = False
    ) -> Iterator[dict[str, str]]:
        """One row, or one for each entry of an array of measurements, as in a scan of several cells."""
        flat, arrays = _flattened(item)
        if scanned and any(map(_is_place, shared)):  # so an entry's own place is its station's
            flat = {
                f"mast {path}".replace(".", " ") if _is_place(path) else path: flat[path] for path in flat
            }
        flat = shared | flat if shared else flat
        if arrays and not self._measures(flat):
            scans = [
                entries for path, entries in arrays.items() if self._leads_to_measurements(path, entries)
            ]
            if scans:
                return (
                    row
                    for entries in scans
                    for entry in entries
                    for row in self._rows(entry, flat, scanned=True)
                )
        return iter([dict(zip(_short_names(tuple(flat), self.named), flat.values(), strict=True))])

    def _measures(self, flat: dict[str, str]) -> bool:
        """Whether a record has a reward of its own. A data rate with no station is how a radio was set."""
        rewards = [path for path in flat if _is_measurement(path)]
        if all("datarate" in key(path) for path in rewards):
            return bool(rewards) and any(rank(path.rpartition(".")[2], ALIASES["station"]) for path in flat)
        return True

    def _leads_to_measurements(self, path: str, entries: list[dict[str, Any]]) -> bool:
        if mentions(path, OTHER_CELLS):
            return False
        return any(
            any(map(_is_measurement, flat))
            or not self.named.isdisjoint(flat)
            or any(itertools.starmap(self._leads_to_measurements, arrays.items()))
            for flat, arrays in map(_flattened, entries[:20])
        )

    def _feature(self, line: int, feature: dict[str, Any]) -> Iterator[Record]:
        properties, geometry = feature.get("properties"), feature.get("geometry")
        properties = properties if isinstance(properties, dict) else {}
        for values in self._rows(properties, {}):
            try:
                records = list(_placed(line, values, geometry, properties))
                yield from records if self.crs is None else [self._in_degrees(record) for record in records]
            except InputError:
                raise
            except (KeyError, TypeError, ValueError, AttributeError, IndexError, shapely.errors.ShapelyError):
                yield Record(line, values, "the geometry is unreadable")

    def _stated_crs(self, crs: Any) -> str | None:
        """Before RFC 7946, GeoJSON could name a projection. Only an EPSG code is taken, never a link."""
        if not crs:
            return None
        code = re.search(r'(?:EPSG:(?:[\d.]*:)?|CRS:?)(\d+)"', json.dumps(crs))
        if not code:
            raise InputError(f"{self.name} has a crs that is no EPSG code; export it in WGS 84")
        if code[1] in _DEGREES:
            return None
        self.notices.append(f"The points were converted from EPSG:{code[1]} to longitude and latitude.")
        return f"EPSG:{code[1]}"

    def _in_degrees(self, record: Record) -> Record:
        if not record.fault and "lon" in (values := record.values):
            degrees = to_degrees(np.array([float(values["lon"]), float(values["lat"])]), False, self.crs)
            assert degrees is not None
            values["lon"], values["lat"] = map(repr, degrees.tolist())
        return record


def _is_feature(item: dict[str, Any]) -> bool:
    return item.get("type") == "Feature" or item.keys() >= {"geometry", "properties"}


def _placed(line: int, values: dict[str, str], geometry: Any, properties: dict[str, Any]) -> Iterator[Record]:
    times = properties.get("coordTimes") or (properties.get("coordinateProperties") or {}).get("times")
    if not geometry:
        yield Record(line, values)
    elif geometry["type"] == "Point":
        yield at_point(line, values, *map(_text, geometry["coordinates"][:2] or ("", "")))
    elif times and geometry["type"] == "LineString":  # a track, as converters from GPX write it
        for time, point in zip(times, geometry["coordinates"], strict=True):
            yield at_point(line, values | {"time": _text(time)}, *map(_text, point[:2]))
    elif any(map(is_reward, values)):
        yield at_centre(line, values, shapely.geometry.shape(geometry))
    else:
        yield Record(line, values, NOT_A_POINT)


def _from_columns(table: dict[str, Any]) -> list[dict[str, Any]] | None:
    """The records of a table that is stored by column, or as names beside rows, as pandas writes them."""
    if isinstance(names := table.get("columns"), list) and isinstance(rows := table.get("data"), list):
        return [dict(zip(map(str, names), row, strict=False)) for row in rows if isinstance(row, list)]
    columns = list(table.values())
    if len(columns) < 2 or not all(isinstance(column, list | dict) and column for column in columns):
        return None
    if all(isinstance(column, dict) for column in columns):
        if all(name.isdecimal() for name in columns[0]):
            return [{name: column.get(row) for name, column in table.items()} for row in columns[0]]
        return (
            columns
            if all(column.keys() == columns[0].keys() for column in columns[:20]) and len(columns) > 3
            else None
        )
    if all(
        isinstance(own, list) and len(own) == len(columns[0]) and not isinstance(own[0], dict)
        for own in columns
    ):
        return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]
    return None


def _flattened(item: dict[str, Any], prefix: str = "") -> tuple[dict[str, str], dict[str, list[Any]]]:
    """By path, an object's plain values as text, and its arrays of objects."""
    flat: dict[str, str] = {}
    arrays: dict[str, list[Any]] = {}
    for name, value in item.items():
        if isinstance(value, str):
            flat[prefix + name] = value
        elif isinstance(value, dict) and value.get("type") == "Point":
            flat[prefix + name] = json.dumps(value)
        elif isinstance(value, dict):
            inner, more = _flattened(value, f"{prefix}{name}.")
            flat |= inner
            arrays |= more
        elif isinstance(value, list) and any(isinstance(entry, dict) for entry in value):
            arrays[prefix + name] = [entry for entry in value if isinstance(entry, dict)]
        elif not isinstance(value, list) or len(value) in (2, 3):  # which may be a position
            flat[prefix + name] = _text(value)
    return flat, arrays


@lru_cache(4096)
def _is_measurement(path: str) -> bool:
    return not mentions(path, SETTINGS) and (is_reward(path) or is_reward(path.rpartition(".")[2]))


@lru_cache(4096)
def _is_place(path: str) -> bool:
    return bool(rank(path.rpartition(".")[2], _PLACES))


def _opened(item: dict[str, Any]) -> dict[str, Any]:
    """A message whose payload is an object, where it was that object's JSON as text."""
    for name in item.keys() & _PAYLOADS:
        if (
            isinstance(text := item[name], str)
            and text.startswith("{")
            and _is_whole(text.encode(errors="replace"))
        ):
            check_json_depth(text.encode(errors="replace"), f"the {name} of a record")
            item[name] = json.loads(text.strip().rstrip(","))
    return item


def _text(value: Any) -> str:
    return "" if value is None else str(value)


@lru_cache(256)
def _short_names(paths: tuple[str, ...], named: frozenset[str]) -> list[str]:
    """``payload.rsrp`` is just ``rsrp``, unless what comes before changes its meaning or tells it apart."""

    def short(path: str) -> str:
        parents, _, last = path.rpartition(".")
        if path in named or mentions(parents, OTHER_CELLS):
            return path
        if _is_place(path):
            return path if mentions(parents, OTHER_PLACES) else last
        if mentions(parents, UPLINK):
            return path
        return last if last in named or rank(last, _KEEP_THEIR_MEANING) else path

    names = [short(path) for path in paths]
    counts = Counter(names)
    return [name if counts[name] == 1 else path for name, path in zip(names, paths, strict=True)]

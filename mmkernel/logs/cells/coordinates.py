"""Positions that are not plain numbers: hemisphere letters, minutes and seconds, and points in one cell."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from mmkernel.basics import Floats
from mmkernel.errors import InputError
from mmkernel.logs.cells import values
from mmkernel.logs.cells.table import TEXT, Table
from mmkernel.logs.evidence import several
from mmkernel.logs.names import key, mentions, rank, split_unit
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES, MASTS, QUALIFIERS

_LETTERS = {"lat": "NS", "lon": "EW"}
_MARKS = r"[DM°º˚Â*:'′’‘`´\"″”“NSEW_ ]"
_NUMBER = r"[-+]?\d{1,3}\.\d+"
_FILLERS = "|".join([*sorted(QUALIFIERS), MASTS, "pos(ition)?|geom(etry)?|wkt|point|coord(inate)?s?|of"])
_ANGLE = r"""\d[\d.°º:'′"″ ]*"""
_LETTERED = rf"^(?P<lat>{_ANGLE}[NS]|[NS] ?{_ANGLE})[,;/ ]+(?P<lon>{_ANGLE}[EW]|[EW] ?{_ANGLE})$"
_FORMS = {
    "wkt": re.compile(r"(?i)(SRID=\d+;)?(MULTI)?POINT\s*(ZM|Z|M)?\s*\("),
    "wkb": re.compile(r"(?i)(0101|01E903|0000000001|0020000001)[0-9a-f]{32,}$"),
    "geojson": re.compile(r'\{.*"Point"'),
    "pair": re.compile(
        rf"(?:geo:|c?[(\[])?\s*{_NUMBER}\s*[,;/ ]\s*{_NUMBER}\s*(?:[,; ]\s*[-+\d.]+\s*)?[)\]]?$"
    ),
    "lettered": re.compile(_LETTERED),
}
_PLACE = (
    r"loc(ation)?|pos(ition)?|coord(inate)?s?|gps|gnss|geo(m|metry)?|point|fix|lat.*l(on|ng).*|lon.*lat.*"
)


def degrees(table: Table, columns: dict[str, str], axis: str, *, plain: bool = False) -> Floats:
    """The ``lat`` or the ``lon`` of ``columns`` in signed degrees; NaN where a cell is unreadable.

    Beside a hemisphere letter, ``ddmm.mm`` and ``ddmmss`` are unpacked, unless they are to stay ``plain``.
    """
    cells, found = table.cells[columns[axis]], values.numbers(table, columns[axis])
    if len(beside := _hemisphere_columns(table, columns)) == 2:
        letters = values.texts(table.cells[beside[axis]]).str[:1]
        text = pd.Series(np.abs(found), dtype=TEXT) if cells.dtype.kind in "iuf" else values.texts(cells)
        latitudes = values.numbers(table, columns["lat"])
        packed = not plain and several(np.abs(latitudes[np.isfinite(latitudes)]) > 100)
        return _sexagesimal(table, columns, axis, text.fillna("").str.lstrip("-") + letters, packed=packed)
    if cells.dtype.kind not in "biuf" and (unread := np.isnan(found)).any():
        text = values.texts(cells[unread])
        written = ~values.missing(text)
        unread[unread] = written
        if written.any():
            packed = not plain and text[written].iloc[:200].str.match(r"\D*\d{4}").mean() > 0.5
            found[unread] = _sexagesimal(table, columns, axis, text[written], packed=packed)
    return found


def with_point_columns(table: Table) -> Table:
    """A table with two columns of numbers in place of each of points: WKT, WKB, GeoJSON or ``lat, lon``."""
    placed = any(
        all(any(rank(name, ALIASES[axis]) for name in table.cells) for axis in pair)
        for pair in (("lat", "lon"), ("x", "y"))
    )
    cells = table.cells
    for name in table.cells:
        form = _form(name, table.cells[name]) if not placed or _is_another_place(name) else None
        if form and (columns := _unpacked(table, name, form)):
            cells = cells.drop(columns=name).assign(**columns)
            placed = placed or not _is_another_place(name)
    return table if cells is table.cells else replace(table, cells=cells)


def mast_columns(table: Table, axes: tuple[str, str]) -> Roles:
    """By axis, the column such as ``site_lat`` or ``TowerX``; empty unless both have one with values."""
    found: Roles = {}
    for name in table.cells:
        stem = "".join(split_unit(name)[0])
        for axis in axes:
            own = "|".join(ALIASES[axis])
            pattern = rf"({_FILLERS})*({MASTS})({_FILLERS})*({own})|({own})(of)?({_FILLERS})*({MASTS})"
            fits = len(stem) < 60 and (stem.endswith(ALIASES[axis]) or stem.startswith(ALIASES[axis]))
            if fits and re.fullmatch(pattern, stem) and len(values.filled_sample(table.cells[name], 1)):
                found.setdefault(axis, (name,))
    return found if len(found) == 2 else {}


def _is_another_place(name: str) -> bool:
    return rank(f"{name} latitude", ALIASES["lat"]) is None


def _hemisphere_columns(table: Table, columns: dict[str, str]) -> dict[str, str]:
    """NMEA and Exif put ``N`` or ``S`` in a column of its own, next to the number or named after it."""
    names, found = list(table.cells), {}
    for axis, column in columns.items():
        at = names.index(column)
        nearby = [*names[at + 1 : at + 2], *names[max(at - 1, 0) : at]]
        words = {"n", "s", "north", "south"} if axis == "lat" else {"e", "w", "east", "west"}
        for name in dict.fromkeys([*nearby, *(own for own in names if re.search(f"{axis}|hemi", key(own)))]):
            first = {text.lower() for text in values.first_texts(table.cells[name])}
            if name not in columns.values() and first and first <= words:
                found[axis] = name
                break
    return found


def _sexagesimal(
    table: Table, columns: dict[str, str], axis: str, text: pd.Series, *, packed: bool
) -> Floats:
    text = text.str.replace(r"(\dm\s*[\d.,]+)s", r"\1'", regex=True).str.upper().str.replace("−", "-")
    text = text.str.replace(r"ORTH|OUTH|AST|EST|DEG(REES)?|MIN|SEC", " ", regex=True)
    own, other = (text.str.contains(f"[{_LETTERS[one]}]") for one in sorted(_LETTERS, key=axis.__ne__))
    negative = (text.str.contains(f"{_LETTERS[axis][1]}|^[NE ]*-")).to_numpy(bool)
    bare = text.str.replace(rf"{_MARKS}|[-+]", " ", regex=True).str.replace(",", ".").str.strip()
    angular = bare.str.fullmatch(r"\d+( +\d\d?){0,2}(\.\d*)?")
    if (swapped := angular & other).sum() > max((angular & own).sum(), len(table.lines) / 10):
        raise InputError(
            f"{table.name}: {columns[axis]!r} has values such as {text[swapped].iloc[0]!r}, so latitude and "
            f"longitude are swapped; pass --column lat={columns['lon']} --column lon={columns['lat']}"
        )
    readable = angular & ~other & (own | text.str.contains("[°º˚D: ]"))
    parts = values.captured(bare.where(readable), r"^(?P<a>[\d.]+) *(?P<b>[\d.]*) *(?P<c>[\d.]*)$")
    whole, minutes, seconds = parts[0], np.nan_to_num(parts[1]), np.nan_to_num(parts[2])
    if packed and several(bare.iloc[:200].str.match(r"\d{6}")):
        whole, minutes, seconds = whole // 10_000, whole // 100 % 100, whole % 100
    elif packed:
        whole, minutes = whole // 100, whole % 100
    found = np.where((minutes <= 60) & (seconds <= 60), whole + minutes / 60 + seconds / 3600, np.nan)
    return np.where(negative, -found, found)


def _form(name: str, cells: pd.Series) -> str | None:
    if cells.dtype.kind != "O":
        return None
    if cells.dtype == object or cells.dtype.name == "geometry":  # as GeoParquet and GeoPandas hold points
        first = next(iter(cells.iloc[:1000].dropna()), None)
        if isinstance(first, bytes | shapely.Geometry):
            return "wkb" if isinstance(first, bytes) else "shapely"
    first = [text for text in values.first_texts(cells) if "EMPTY" not in text]
    counts = {form: sum(bool(pattern.match(text)) for text in first) for form, pattern in _FORMS.items()}
    form = next((form for form, count in counts.items() if count and 2 * count >= len(first)), None)
    return form if form != "pair" or mentions(name, _PLACE) or re.fullmatch(_PLACE, key(name)) else None


def _unpacked(table: Table, name: str, form: str) -> dict[str, Floats]:
    cells, order = table.cells[name], "longitude first"
    if form == "pair":
        east, north = values.captured(values.texts(cells), rf"(?P<a>{_NUMBER})\s*[,;/ ]\s*(?P<b>{_NUMBER})")
        lon_first = re.search(r"(lon|lng).*lat|^coordinates$", key(name.rpartition(".")[2])) is not None
        lon_first |= values.first_texts(cells)[0].startswith("c(")  # as R writes a point
        if not several(np.abs(east) > 90) and (not lon_first or several(np.abs(north) > 90)):
            east, north, order = north, east, "latitude first"
        order += "; if not, swap the two with --column"
    elif form == "lettered":
        text, order = values.texts(cells).str.extract(_LETTERED).fillna(""), "by their letters"
        both = {"lat": name, "lon": name}
        east, north = (_sexagesimal(table, both, axis, text[axis], packed=False) for axis in ("lon", "lat"))
    else:
        shapes = _shapes(cells, form)
        shapes = np.where(shapely.get_num_geometries(shapes) == 1, shapely.get_geometry(shapes, 0), shapes)
        shapes[(shapely.get_type_id(shapes) != shapely.GeometryType.POINT) | shapely.is_empty(shapes)] = None
        east, north = shapely.get_x(shapes), shapely.get_y(shapes)
    if not np.isfinite(east).any():
        return {}
    axes = ("longitude", "latitude")
    if np.nanmedian(np.abs(east)) > 360 or np.nanmedian(np.abs(north)) > 180:
        axes, order = ("easting", "northing"), "in metres"
    columns = {f"{name} {axis}": found for axis, found in zip(axes, (east, north), strict=True)}
    table.notices.append(f"The points in {name!r} were read as {' and '.join(map(repr, columns))}, {order}.")
    return columns


def _shapes(cells: pd.Series, form: str) -> np.ndarray:
    held = cells.to_numpy(object, copy=True)
    held[cells.isna().to_numpy(bool)] = None
    with np.errstate(invalid="ignore"):
        if form == "shapely":
            return held
        if form == "wkt":
            text = values.texts(cells).str.replace(r"(?i)^SRID=\d+;", "", regex=True)
            return shapely.from_wkt(text.to_numpy(object), on_invalid="ignore")
        return (shapely.from_wkb if form == "wkb" else shapely.from_geojson)(held, on_invalid="ignore")

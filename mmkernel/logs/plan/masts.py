"""Masts whose positions stand in the log's own columns, as after a join with a list of sites."""

from dataclasses import replace

import numpy as np

from mmkernel.arrays import Bools, Floats
from mmkernel.errors import InputError
from mmkernel.geo import distances_m
from mmkernel.logs.cells.coordinates import mast_columns
from mmkernel.logs.cells.lookup import untaken
from mmkernel.logs.cells.table import Table
from mmkernel.logs.frame import Frame, middle_points
from mmkernel.logs.measurements.fields import Fields
from mmkernel.logs.measurements.rows import FAR_M, Records
from mmkernel.logs.names import mentions
from mmkernel.logs.plan.identity import IdColumns, Scheme
from mmkernel.logs.roles import GEOGRAPHIC, PLANE, Roles
from mmkernel.logs.vocabulary import ALIASES, OTHER_CELLS

SAME_MAST_M = 30.0
ROLES = tuple(f"mast_{axis}" for axis in (*GEOGRAPHIC, *PLANE))
_MOST_REUSE = 3
_NO_MASTS = r"server|start|end|origin|dest(ination)?|home|waypoint"


def with_mast_roles(
    files: list[tuple[Table, Roles]], frame: Frame, *, listed: bool
) -> list[tuple[Table, Roles]]:
    """The files with the roles of their masts, unless those are ``listed`` in another or can play no part."""
    plain = [
        (table, {role: own for role, own in roles.items() if role not in ROLES}) for table, roles in files
    ]
    off = any(frame.columns.get(role) == () for role in ROLES)
    if listed or off or frame.estimated or (frame.station_names and not frame.points):
        return plain
    found = [(table, _with_masts(table, roles)) for table, roles in files]
    return found if frame.points or all(roles.keys() & ROLES for _, roles in found) else plain


def _with_masts(table: Table, roles: Roles) -> Roles:
    named = roles.keys() & ROLES
    for axes in (GEOGRAPHIC, PLANE):
        if set(axes) <= roles.keys():
            if named == {f"mast_{axis}" for axis in axes}:
                return roles
            if named or {"angle", "distance"} <= roles.keys():
                continue
            found = mast_columns(table, axes) or (_fixed_by_station(table, roles) if "lat" in axes else {})
            if found and set(found.values()).isdisjoint(roles.values()):
                return roles | {f"mast_{axis}": names for axis, names in found.items()}
    if named:
        raise InputError(
            "name both mast_lat and mast_lon for a log in degrees, or mast_x and mast_y for one in metres"
        )
    return roles


def _fixed_by_station(table: Table, roles: Roles) -> Roles:
    """Another latitude and longitude, whatever they are called, that change only with the station."""
    names = [name for name in untaken(table, roles) if not mentions(name, f"{OTHER_CELLS}|{_NO_MASTS}")]
    lats, lons = ([n for n in names if mentions(n, "|".join(ALIASES[axis]))] for axis in ("lat", "lon"))
    if not (lats and lons):
        return {}
    ids = IdColumns(replace(table, notices=[]), roles)
    scheme = roles.get("station") or ids.best_scheme(np.ones(len(table.lines), bool))
    for pair in zip(lats, lons, strict=False) if scheme else ():
        both, stations = ids.read((*scheme, *pair)), ids.read(scheme).codes
        placed = len(np.unique(stations[both.codes >= 0]))
        if len(ids.read(pair).names) > 1 and len(both.names) == placed <= len(stations) / _MOST_REUSE:
            return {"lat": pair[:1], "lon": pair[1:]}
    return {}


def told_apart(fields: Fields, ids: IdColumns, scheme: Scheme, rows: Bools) -> Scheme:
    """A scheme with the masts' columns too, where there are no ids or one id is reused at another mast."""
    columns = tuple(fields.roles[role][0] for role in ROLES if role in fields.roles)[::-1]
    if not columns or len(ids.read(columns).names) < 2:
        return scheme
    both = ids.read((*scheme, *columns))
    if not scheme:
        return columns if len(both.names) <= rows.sum() / _MOST_REUSE else ()
    own, places = ids.read(scheme).codes, _places(fields)
    known = rows & (own >= 0) & np.isfinite(places[:, 0])
    if len(both.names) > _MOST_REUSE * len(ids.read(scheme).names) or not known.any():
        return scheme
    first = np.zeros(own.max() + 1, int)
    first[own[known]] = np.flatnonzero(known)
    apart_m = distances_m(places[first[own[known]]], places[known], "mast_lat" in fields.roles)
    if not (apart_m > SAME_MAST_M).any():
        return scheme
    fields.table.notices.append(f"One {'+'.join(scheme)!r} occurs at several masts, so both name a station.")
    return (*scheme, *columns)


def with_own_masts(frame: Frame, files: list[Records]) -> Frame:
    """The frame with the positions that the files' own columns give. Those of an earlier log stay."""
    points: dict[str, tuple[float, float]] = {}
    geographic = frame.geographic
    for records in files:
        fields = records.fields
        if not (columns := [fields.roles[role][0] for role in ROLES if role in fields.roles]):
            continue
        spelled, places = " and ".join(map(repr, columns)), _places(fields)
        known = fields.usable & np.isfinite(places[:, 0])
        codes = records.stations.codes[known]
        names = records.stations.names or list(frame.points)[:1] or ["0"]
        middles = middle_points(codes, places[known])
        usual = np.array([middles.get(at, (np.nan, np.nan)) for at in range(len(names))])[codes]
        moved = (usual != places[known]).any(axis=1)
        away = distances_m(usual[moved], places[known][moved], "mast_lat" in fields.roles) > SAME_MAST_M
        if fault := _fault(records, places, known, away):
            fields.table.notices.append(f"{spelled} {fault}, so they were not taken for the masts.")
            fields.roles = {role: own for role, own in fields.roles.items() if role not in ROLES}
            continue
        if frame.points or points:
            records.check_coordinates(geographic)
        geographic = "mast_lat" in fields.roles
        points |= {names[at]: point for at, point in middles.items()}
        role = "mast_lat" if geographic else "mast_x"
        fields.table.notices.append(
            f"The masts' positions come from {spelled}; --column {role}= switches that off."
        )
    return replace(frame, points=points | frame.points, geographic=geographic)


def _fault(records: Records, places: Floats, known: Bools, away: Bools) -> str:
    if not known.any() or away.sum() > 0.1 * known.sum():
        return "give no one place for each station"
    assert records.position is not None
    some = np.flatnonzero(known)[:: 1 + known.sum() // 1000]
    links_m = distances_m(places[some], records.position[some], "mast_lat" in records.fields.roles)
    return f"lie over {FAR_M / 1e3:g} km from the rows" if np.median(links_m) > FAR_M else ""


def _places(fields: Fields) -> Floats:
    """``n × 2``: each row's mast, NaN where it has none."""
    axes = GEOGRAPHIC if "mast_lat" in fields.roles else PLANE
    own = Fields(fields.table, {axis: fields.roles[f"mast_{axis}"] for axis in axes}, fields.units)
    places = np.column_stack([own.numbers(axis, needed=False) for axis in axes])
    places[np.isnan(places.sum(axis=1)) | ((places == 0).all(axis=1) & (axes == GEOGRAPHIC))] = np.nan
    return places

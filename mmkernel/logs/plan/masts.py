"""Which columns hold the masts' positions, as after a join with a list of sites."""

from dataclasses import replace

import numpy as np

from mmkernel.basics import Bools
from mmkernel.errors import InputError
from mmkernel.geo import distances_m
from mmkernel.logs.cells.coordinates import mast_columns
from mmkernel.logs.cells.lookup import untaken
from mmkernel.logs.cells.table import Table, spell_rows
from mmkernel.logs.evidence import several
from mmkernel.logs.frame import Frame, middle_points
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.ids import IdColumns, Scheme
from mmkernel.logs.measurements.places import SAME_MAST_M, mast_places
from mmkernel.logs.names import mentions
from mmkernel.logs.plan.identity import best_scheme, find_id_columns
from mmkernel.logs.roles import GEOGRAPHIC, MAST_ROLES, PLANE, Roles
from mmkernel.logs.vocabulary import ALIASES, OTHER_CELLS

_MOST_REUSE = 3
_NO_MASTS = r"server|start|end|origin|dest(ination)?|home|waypoint"


def with_mast_roles(
    files: list[tuple[Table, Roles]], frame: Frame, *, listed: bool
) -> list[tuple[Table, Roles]]:
    """The files with the roles of their masts, unless those are ``listed`` in another or can play no part."""
    plain = [
        (table, {role: own for role, own in roles.items() if role not in MAST_ROLES})
        for table, roles in files
    ]
    off = any(frame.columns.get(role) == () for role in MAST_ROLES)
    if listed or off or frame.estimated or (frame.station_names and not frame.points):
        return plain
    found = [(table, _with_masts(table, roles)) for table, roles in files]
    return found if frame.points or all(roles.keys() & MAST_ROLES for _, roles in found) else plain


def _with_masts(table: Table, roles: Roles) -> Roles:
    named = roles.keys() & MAST_ROLES
    for axes in (GEOGRAPHIC, PLANE):
        if set(axes) <= roles.keys():
            if named == {f"mast_{axis}" for axis in axes}:
                return roles
            if named or not table.options.guess or {"angle", "distance"} <= roles.keys():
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
    ids = find_id_columns(replace(table, notices=[]), roles)
    scheme = roles.get("station") or best_scheme(ids, np.ones(len(table.lines), bool))
    for pair in zip(lats, lons, strict=False) if scheme else ():
        both, stations = ids.read((*scheme, *pair)), ids.read(scheme).codes
        placed = len(np.unique(stations[both.codes >= 0]))
        if len(ids.read(pair).names) > 1 and len(both.names) == placed <= len(stations) / _MOST_REUSE:
            return {"lat": pair[:1], "lon": pair[1:]}
    return {}


def told_apart(fields: FieldReader, ids: IdColumns, scheme: Scheme, rows: Bools) -> Scheme:
    """A scheme with the masts' columns too, where there are no ids or one id is reused at another mast."""
    columns = tuple(fields.roles[role][0] for role in MAST_ROLES if role in fields.roles)[::-1]
    if not columns or len(ids.read(columns).names) < 2:
        return scheme
    both = ids.read((*scheme, *columns))
    if not scheme:
        return columns if len(both.names) <= rows.sum() / _MOST_REUSE else ()
    own, places = ids.read(scheme).codes, mast_places(fields)
    known = rows & (own >= 0) & np.isfinite(places[:, 0])
    if len(both.names) > _MOST_REUSE * len(ids.read(scheme).names) or not known.any():
        return scheme
    middles = middle_points(own[known], places[known])
    usual = np.array([middles.get(at, (np.nan, np.nan)) for at in range(own.max() + 1)])[own[known]]
    moved = distances_m(usual, places[known], "mast_lat" in fields.roles) > SAME_MAST_M
    if not several(moved):
        return scheme
    fields.table.notices.append(
        f"One {'+'.join(scheme)!r} occurs at several masts, so both name a station, which parts "
        f"{spell_rows(moved.sum())} from the rest; --column station=NAME says otherwise."
    )
    return (*scheme, *columns)

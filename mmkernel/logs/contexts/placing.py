"""Finding a log's stations in a table of stations, whichever ids the two have in common."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmkernel.errors import InputError
from mmkernel.geo import distances_m
from mmkernel.logs.cells.table import spell_lines
from mmkernel.logs.contexts.networks import networks, operator_names, spell_network, whole_ids
from mmkernel.logs.contexts.stations import StationTable
from mmkernel.logs.frame import Frame, middle_points
from mmkernel.logs.measurements.ids import IdColumns, Ids, Scheme, commonest, kind
from mmkernel.logs.measurements.places import SAME_MAST_M
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.names import mentions
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.plan.identity import every_scheme
from mmkernel.logs.request import Request

Places = dict[str, tuple[float, float]]

_MOST_UNUSED = 10_000  # a larger table is a country's, and would swell every parameter file


@dataclass(frozen=True)
class _Key:
    """One way to name the rows of a table."""

    columns: Scheme
    kinds: tuple[str, ...]
    ids: Ids


def station_table(request: Request) -> StationTable | None:
    """Read the table of stations, if the request has one."""
    if request.stations is None:
        return None
    if request.frame.estimated:
        raise InputError(
            "the fit measured from estimated reference points; leave out --stations or fit with it"
        )
    return StationTable(request.stations, ReadOptions(encoding=request.rules.encoding), request.frame.columns)


def with_stations(frame: Frame, sites: StationTable, files: list[Measurements], notices: list[str]) -> Frame:
    """The frame with the positions of a log's stations."""
    if all(records.position is None for records in files):
        notices.append("The stations file was not used, as the log has no positions.")
        return frame
    points: Places = {}
    for records in files:
        if records.position is not None and records.fields.usable.any():
            records.check_coordinates(sites.geographic)
            points |= _place(records, sites)
    heard = [name for records in files for name in records.stations.names]
    if not points or (heard and (points | frame.points).keys().isdisjoint(heard)):
        example = next(iter(sites.named_by(()).names), "")
        raise InputError(
            f"no position for station {next(iter(heard), '0')!r}, nor for any other: {sites.table.name} has "
            f"ids such as {example!r}; give both files a column of the same ids, "
            "and pass --column station=NAME"
        )
    notices.extend(dict.fromkeys(sites.table.notices))
    for name in points.keys() & frame.points.keys():
        if not np.allclose(points[name], frame.points[name], rtol=0, atol=1e-6):
            raise InputError(f"station {name!r} is not where it was in the fit; use the same stations file")
    listed = sites.heights_m()
    heights_m = {name: listed[point] for name, point in points.items() if point in listed} | frame.heights_m
    return replace(frame, points=points | frame.points, geographic=sites.geographic, heights_m=heights_m)


def _place(records: Measurements, sites: StationTable) -> Places:
    """By name, the positions of a log's stations and, if they are named alike, of the table's others."""
    fields, own = records.fields, records.stations
    scheme, notices = fields.roles.get("station", ()), fields.table.notices
    usual = sites.named_by(scheme)
    if not scheme:
        return _unambiguous(sites, usual)
    codes = np.where(fields.usable, own.codes, -1)
    weights = np.bincount(codes[codes >= 0], minlength=len(own.names))

    operators = operator_names(sites.ids)
    listed, ours = networks(sites.ids, operators), np.full((len(own.names), 3), np.nan)
    if np.isfinite(listed).any():
        by_station = pd.DataFrame(networks(records.id_columns, operators)[codes >= 0]).groupby(
            codes[codes >= 0]
        )
        ours = by_station.quantile(interpolation="lower").reindex(range(len(own.names))).to_numpy()

    def of_our_network(found: dict[int, list[int]]) -> dict[int, list[int]]:
        kept = {
            at: [row for row in rows if not (np.abs(listed[row] - ours[at]) > 0).any()]
            for at, rows in found.items()
        }
        return {at: rows for at, rows in kept.items() if rows}

    def rows_of(mine: Ids, theirs: Ids) -> dict[int, list[int]]:
        index = _index(theirs)
        keys = commonest(codes, mine.codes, len(own.names))
        found = {at: index(mine.names[code]) for at, code in enumerate(keys) if code >= 0}
        return {at: rows for at, rows in found.items() if rows}

    def score(found: dict[int, list[int]]) -> tuple[int, int, int]:
        kept = of_our_network(found)
        single = [
            at for at, rows in kept.items() if (sites.positions[rows] == sites.positions[rows[0]]).all()
        ]
        return weights[list(kept)].sum(), weights[single].sum(), weights[list(found)].sum()

    best, matched = rows_of(own, usual), None
    if score(best)[1] < weights.sum():
        for mine, theirs in itertools.product(_keys(records.id_columns, scheme), _keys(sites.ids, ())):
            comparable = mine.kinds == theirs.kinds or ("name",) in (mine.kinds, theirs.kinds)
            if comparable and score(found := rows_of(mine.ids, theirs.ids)) > score(best):
                best, matched = found, (mine, theirs)
    if not best and sites.ids.site and (enbs := records.id_columns.site_ids()) is not None:
        matched = (
            _Key(scheme, ("site",), enbs),
            _Key(sites.ids.site, ("site",), sites.ids.read(sites.ids.site)),
        )
        best = rows_of(enbs, matched[1].ids)
    if matched:
        mine, theirs = matched
        notices.append(
            f"Stations were found by the log's {'+'.join(mine.columns)!r} and {'+'.join(theirs.columns)!r} "
            f"in {sites.table.name}."
        )
    kept = of_our_network(best)
    if foreign := [at for at in best if at not in kept]:
        at, count = foreign[0], len(foreign)
        problem = (
            f"{sites.table.name} has {own.names[at]!r}{f' and {count - 1:,} more' * (count > 1)} only under "
            f"another operator, network {spell_network(listed[best[at][0]], operators)} and not "
            f"{spell_network(ours[at], operators)}"
        )
        remedy = "if the two share their masts, delete the columns of the network from one file"
        if not kept:
            raise InputError(f"{problem}; {remedy}")
        notices.append(f"{problem}, so it gives no position for that; {remedy}.")
    heard = np.unique(np.nan_to_num(ours[weights > 0], nan=-1), axis=0)
    alike = [~((np.abs(listed - network) > 0) & (network >= 0)).any(axis=1) for network in heard]
    ids = usual if not matched else matched[1].ids
    others = _unambiguous(sites, Ids(np.where(np.any(alike, axis=0), ids.codes, -1), ids.names))
    for name in ("", *(own.names[at] for at in foreign)):
        others.pop(name, None)
    if (matched and matched[0].ids is not own) or len(others) > _MOST_UNUSED:
        others = {}
    return others | _settle(records, sites, kept)


def _keys(columns: IdColumns, first: Scheme) -> list[_Key]:
    return [
        key for scheme in dict.fromkeys([first, *every_scheme(columns)]) for key in _forms(columns, scheme)
    ]


def _forms(columns: IdColumns, scheme: Scheme) -> Iterator[_Key]:
    """A scheme's ids and, where they are written in parts, the global id that they make."""
    if not scheme:
        return
    roles = {
        "carrier": columns.carrier,
        "area": columns.area,
        "network": columns.network,
        "technology": columns.technology,
    }
    kinds = [next((role for role, names in roles.items() if name in names), kind(name)) for name in scheme]
    ids = columns.read(scheme)
    yield _Key(scheme, tuple("cell" if name == "global" else name for name in kinds), ids)
    if kinds == ["site", "cell"] or kinds in (["global"], ["cell"], ["name"]):
        nr = any(mentions(name, "nci|ncgi|gnb|gnodeb|nb|nr") for name in scheme) or bool(
            (columns.radio == "NR").any()
        )
        for whole in whole_ids(ids, joined=len(scheme) > 1, nr=nr):
            yield _Key(scheme, ("cell",), whole)


def _index(ids: Ids) -> Callable[[str], list[int]]:
    """From a name to its rows. If it has none, case and leading zeros are disregarded."""
    exact: dict[str, list[int]] = defaultdict(list)
    loose: dict[str, list[int]] = defaultdict(list)
    for row, code in enumerate(ids.codes.tolist()):
        if code >= 0 and ids.names[code]:
            exact[ids.names[code]].append(row)
    for name, rows in exact.items():
        loose[_loosely(name)] += rows
    return lambda name: exact.get(name) or loose.get(_loosely(name), [])


def _loosely(name: str) -> str:
    return re.sub(r"(^|/)0+(?=\d+(/|$))", r"\1", name.casefold())


def _unambiguous(sites: StationTable, ids: Ids) -> Places:
    points: Places = {}
    repeated = set()
    for row in np.flatnonzero(sites.fields.usable & (ids.codes >= 0)):
        name, (east, north) = ids.names[ids.codes[row]], sites.positions[row].tolist()
        if points.setdefault(name, (east, north)) != (east, north):
            repeated.add(name)
    return {name: point for name, point in points.items() if name not in repeated}


def _settle(records: Measurements, sites: StationTable, found: dict[int, list[int]]) -> Places:
    """One position for each station. Networks reuse ids, so a row far nearer than the others wins."""
    table, usable, points, chosen = sites.table, records.fields.usable, {}, 0
    assert records.position is not None
    middles = middle_points(records.stations.codes[usable], records.position[usable])
    for at, rows in found.items():
        name, good = records.stations.names[at], [row for row in rows if sites.fields.usable[row]]
        if not good:
            line = int(table.lines[rows[0]])
            reason = next(reason for reason, lines in sites.fields.dropped.items() if line in lines)
            raise InputError(f"{table.name}, line {line}: {reason}")
        places = sites.positions[good]
        distance = distances_m(np.array(middles[at]), places, sites.geographic)
        nearest = places[distance.argmin()]
        elsewhere = distances_m(nearest, places, sites.geographic) > SAME_MAST_M
        if (distance[elsewhere] < 3 * distance.min() + 1000).any():
            raise InputError(
                f"{table.name}, {spell_lines(tuple(table.lines[good].tolist()))}: a second position for "
                f"{name!r}, which the log uses; delete the rows of other networks, or give both files a "
                "column that tells them apart"
            )
        chosen += bool(elsewhere.any())
        points[name] = (float(nearest[0]), float(nearest[1]))
    if chosen:
        records.fields.table.notices.append(
            f"{table.name} has several places for {chosen} of the stations; the one near its rows was taken."
        )
    return points

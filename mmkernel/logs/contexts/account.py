"""A log, with the account of how it was read."""

import shlex
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mmkernel.context import FACTORS
from mmkernel.errors import InputError
from mmkernel.logs.cells.table import Table
from mmkernel.logs.contexts.build import UsableRows
from mmkernel.logs.contexts.numbering import Placed
from mmkernel.logs.contexts.stated import stated_arguments
from mmkernel.logs.contexts.warnings import lost_rows, merged_notices
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.fields import FieldReader, require_rows
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.optional import join, take
from mmkernel.logs.outages import Outages
from mmkernel.logs.repairs.placeholders import reward_notices
from mmkernel.logs.request import Request
from mmkernel.logs.results import Alternatives, Log, Query
from mmkernel.logs.roles import MOVING, Roles
from mmkernel.logs.vocabulary import ALIASES

OPTIONAL = (*MOVING, "carrier")
"""Roles that may have a column and yet no part in the contexts."""


def make_log(placed: Placed, samples: UsableRows, request: Request) -> Log:
    """Part the rows that have a reward from the candidates that have none."""
    records, files = placed.files, [own.fields for own in placed.files]
    notices = [*placed.notices, *_frame_notices(request, files[0].table, samples.frame)]
    rows = np.concatenate([own.kept(own.chosen) for own in records])
    rewards = []
    for own in records:
        assert own.rewards is not None
        table, (column,) = own.fields.table, own.fields.roles["rate"]
        own.fields.drop(~own.chosen, f"{column!r} is missing, as for a station that was not chosen")
        rewards.append(own.kept(own.rewards))
        if own.fields.usable.any():
            table.notices.extend(reward_notices(column, rewards[-1], own.kept(table.lines)))
            table.notices.extend(merged_notices(own))
    require_rows(files)
    found = {role: names for fields in reversed(files) for role, names in fields.roles.items()}
    mapping = {role: found[role] for role in ALIASES if role in found.keys() - (set(OPTIONAL) - samples.used)}
    frame = with_sites(samples.frame, records)
    if not frame.id_columns and len({fields.roles.get("station") for fields in files}) == 1:
        frame = replace(frame, id_columns=mapping.get("station", ()))
    if not files[0].table.wide:
        frame = replace(frame, reward_column=frame.reward_column or mapping["rate"][0])
    for fields in files:
        _finish(fields.table)
    warning = lost_rows(records)
    others = Alternatives(samples.contexts[~rows], take(samples.time, ~rows), take(samples.vehicle, ~rows))
    return Log(
        contexts=samples.contexts[rows],
        lines=np.concatenate([own.kept(own.fields.table.lines) for own in records]),
        frame=frame,
        mapping=mapping,
        notices=(
            *filter(None, [warning]),
            *_by_file(files),
            *notices,
            *_absences(mapping, frame, len(files)),
        ),
        dropped={
            f"{fields.table.name}: " * (len(files) > 1) + reason: lines
            for fields in files
            for reason, lines in fields.dropped.items()
        },
        rewards=np.concatenate(rewards),
        time=take(samples.time, rows),
        vehicle=take(samples.vehicle, rows),
        propensity=join([take(own.propensity, own.fields.usable) for own in records]),
        alternatives=None if rows.all() else others,
        position=take(samples.position, rows),
        velocity_m_s=take(samples.velocity_m_s, rows),
        as_logged=take(samples.as_logged, rows),
        tables=tuple(files),
        reward_unit=next((own.reward_unit for own in records if own.reward_unit), ""),
        outages=_outages(records, placed=samples.position is not None),
        warning=warning,
        arguments=stated_arguments(records, samples, request),
    )


def make_query(placed: Placed, samples: UsableRows, request: Request, written: Table) -> Query:
    """The contexts of a query, beside the table as it was ``written``."""
    (records,), earlier = placed.files, request.earlier
    assert earlier is not None
    fields, table = records.fields, records.fields.table
    _finish(table)
    notices = [
        *dict.fromkeys(table.notices),
        *placed.notices,
        *missing_factors(table, earlier, samples.frame),
    ]
    if new := samples.frame.station_names[len(earlier.station_names) :]:
        guessed = " Each is measured from the median of its rows here." * earlier.estimated
        notices.append(f"{len(new)} of the stations, such as {new[0]!r}, are not in the log.{guessed}")
    unused = {*OPTIONAL, *(() if records.plan.timed else ("time", "vehicle"))} - samples.used
    return Query(
        contexts=samples.contexts,
        lines=table.lines[fields.usable],
        frame=with_sites(replace(samples.frame, columns=earlier.columns), [records]),
        mapping={role: names for role, names in fields.roles.items() if role not in unused},
        notices=tuple(notices),
        dropped=fields.dropped,
        cells=written.cells,
        usable=fields.usable,
        tables=(fields,),
    )


def _finish(table: Table) -> None:
    """Refuse a table for which something had to be assumed, if nothing may be."""
    table.forget()
    if table.assumed and not table.options.guess:
        flags = (f"--{name.replace('_', '-')} {shlex.quote(value)}" for name, value in table.assumed.items())
        raise InputError(
            f"{table.name} can be read in several ways, and nothing is guessed; pass {' '.join(flags)}"
        )


def _frame_notices(request: Request, table: Table, frame: Frame) -> Iterator[str]:
    if (earlier := request.earlier) is not None:
        if earlier.where and earlier.where != frame.where:
            yield f"The fit read its log with --where {earlier.where!r}, which was not applied here."
        yield from missing_factors(table, earlier, frame)
    if frame.estimated:
        yield (
            "No station positions were given, so angle, distance and Doppler are measured from a reference "
            "point estimated for each station, the median position of its rows; --stations gives true ones."
        )


def _outages(files: list[Measurements], *, placed: bool) -> Outages | None:
    parts = [own.outages for own in files if own.outages is not None]
    if not parts:
        return None
    firsts = np.cumsum([0, *(part.stretch[-1] + 1 for part in parts[:-1])])
    return Outages(
        np.concatenate([part.lines for part in parts]),
        join([part.position for part in parts]) if placed else None,
        np.concatenate([part.stretch + first for part, first in zip(parts, firsts, strict=True)]),
    )


def with_sites(frame: Frame, files: list[Measurements]) -> Frame:
    """The frame with the site of each station whose ids tell it."""
    found: dict[str, str] = {}
    for records in files:
        if "station" in records.fields.roles:
            found |= records.id_columns.sites(records.fields.roles["station"])
    return replace(
        frame, sites={name: found[name] for name in frame.station_names if name in found} | frame.sites
    )


def missing_factors(table: Table, expected: Frame, found: Frame) -> list[str]:
    """Refuse a table that lacks a factor of its frame. Doppler alone has a natural default, and a notice."""
    lacking = expected.factors - found.factors
    if factor := min(lacking - {"doppler"}, default=None):
        raise InputError(
            f"{table.name} has no {factor}, which the fitted log has; pass --column {factor}=NAME"
            + ", or --track FILE if its positions are in another file" * (factor != "count")
        )
    return [f"{table.name} gives no Doppler, so it is 0, as for a vehicle at rest."] if lacking else []


def _by_file(files: list[FieldReader]) -> list[str]:
    """Each notice once, with the files that it is about unless that is all of them."""
    about = defaultdict(list)
    for fields in files:
        for notice in dict.fromkeys(fields.table.notices):
            about[notice].append(fields.table.name)
    return [f"{', '.join(names)}: " * (len(names) < len(files)) + notice for notice, names in about.items()]


def _absences(mapping: Roles, frame: Frame, files: int) -> list[str]:
    notices = [
        f"{frame.columns[role][0]!r} was not used as the {role}: it serves only to derive Doppler, from "
        "positions with times, or from speed with heading, and not where another column or option gives that."
        for role in OPTIONAL
        if frame.columns.get(role)
        and role not in mapping
        and frame.columns[role][0] not in mapping.get("station", ())
    ]
    if frame.factors:
        absent = [factor for factor in FACTORS if factor not in frame.factors]
        notices += [f"The log gives no {factor}, so that factor is switched off." for factor in absent]
    else:
        notices.append(
            "The log gives no angle, no distance, no doppler and no count, so only means can be learned, one "
            "for each station; if it has positions, pass --column lat=NAME --column lon=NAME, or x and y, "
            "or --track FILE."
        )
    if len(frame.station_names) == 1:
        column = "NAME, or station=file" if files > 1 else "NAME"
        hint = "" if "station" in mapping else f" If there are more, pass --column station={column}."
        notices.append(f"There is one station, so the station mask is switched off.{hint}")
    return notices

"""A log, with the account of how it was read."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mmkernel.context import FACTORS
from mmkernel.errors import InputError
from mmkernel.logs.cells.table import Table
from mmkernel.logs.contexts.build import Samples, join, take
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.fields import Fields, require_rows
from mmkernel.logs.measurements.rows import MOVING, Records
from mmkernel.logs.outages import Outages
from mmkernel.logs.repairs.placeholders import reward_notices
from mmkernel.logs.results import Alternatives, Log
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES

OPTIONAL = (*MOVING, "carrier")
"""Roles that may have a column and yet no part in the contexts."""


def make_log(records: list[Records], samples: Samples, notices: list[str]) -> Log:
    """Part the rows that have a reward from the candidates that have none."""
    files = [own.fields for own in records]
    rows = np.concatenate([own.kept(own.chosen) for own in records])
    rewards = []
    for own in records:
        assert own.rewards is not None
        table, (column,) = own.fields.table, own.fields.roles["rate"]
        own.fields.drop(~own.chosen, f"{column!r} is missing, as for a station that was not chosen")
        rewards.append(own.kept(own.rewards))
        if own.fields.usable.any():
            table.notices.extend(reward_notices(column, rewards[-1], own.kept(table.lines)))
    require_rows(files)
    found = {role: names for fields in reversed(files) for role, names in fields.roles.items()}
    mapping = {role: found[role] for role in ALIASES if role in found.keys() - (set(OPTIONAL) - samples.used)}
    frame = with_sites(samples.frame, records)
    if not frame.id_columns and len({fields.roles.get("station") for fields in files}) == 1:
        frame = replace(frame, id_columns=mapping.get("station", ()))
    others = Alternatives(samples.contexts[~rows], take(samples.time, ~rows), take(samples.vehicle, ~rows))
    return Log(
        contexts=samples.contexts[rows],
        lines=np.concatenate([own.kept(own.fields.table.lines) for own in records]),
        frame=frame,
        mapping=mapping,
        notices=(*_by_file(files), *notices, *_absences(mapping, frame, len(files))),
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
    )


def _outages(files: list[Records], *, placed: bool) -> Outages | None:
    parts = [own.outages for own in files if own.outages is not None]
    if not parts:
        return None
    firsts = np.cumsum([0, *(part.stretch[-1] + 1 for part in parts[:-1])])
    return Outages(
        np.concatenate([part.lines for part in parts]),
        join([part.position for part in parts]) if placed else None,
        np.concatenate([part.stretch + first for part, first in zip(parts, firsts, strict=True)]),
    )


def with_sites(frame: Frame, files: list[Records]) -> Frame:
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


def _by_file(files: list[Fields]) -> list[str]:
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
        if frame.columns.get(role) and role not in mapping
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

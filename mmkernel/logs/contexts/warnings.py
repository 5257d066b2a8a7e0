"""What a user must know before trusting a log: that many rows were lost, or that transmitters were merged."""

import itertools
import shlex
from collections import Counter

import numpy as np
import pandas as pd

from mmkernel.basics import Bools, Ints
from mmkernel.logs.cells.documents.record import is_reward
from mmkernel.logs.cells.lookup import untaken
from mmkernel.logs.cells.table import spell_rows
from mmkernel.logs.cells.values import missing, reported, texts
from mmkernel.logs.evidence import several
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.names import mentions, quantity
from mmkernel.logs.outages import DROPPED_AS_OUTAGE
from mmkernel.logs.plan.where import LEFT_OUT

_MUCH_LOST = 0.2
_MOMENT_S = 0.05
"""A scanner may stamp each beam of one sweep as it writes it."""
_WIDE_DB = 10.0
_WIDE_FACTOR = 3.0
"""For rewards that are not in dB."""
_COMMON = 0.1
"""The share of a log's rows that must differ widely before that is pointed out."""
_SAMPLE_ROWS = 2000
_MEASURED = r"rsrq|cqi|mcs|bler|ec|ecno|ecio|pathloss|delay|offset|doppler|snr|sinr|rssi|power"


def lost_rows(files: list[Measurements]) -> str:
    """A warning if over a fifth of the rows with a reward were dropped, other than by a condition."""
    if not any(own.fields.dropped for own in files):
        return ""
    rewarded = [_rewarded(own) for own in files]
    total = sum(int(rows.sum()) for rows in rewarded)
    lost = sum(int((rows & ~own.fields.usable).sum()) for own, rows in zip(files, rewarded, strict=True))
    if lost <= _MUCH_LOST * total:
        return ""
    causes: Counter[str] = Counter()
    for own, rows in zip(files, rewarded, strict=True):
        lines = own.fields.table.lines[rows & ~own.fields.usable]
        causes.update({why: int(np.isin(at, lines).sum()) for why, at in own.fields.dropped.items()})
    ((reason, count),) = causes.most_common(1)
    most = "all" if count >= lost else f"{count:,}"
    return (
        f"{lost:,} of the {total:,} rows with a reward ({lost / total:.0%}) were lost, "
        f"{most} of them for this reason: {reason}."
    )


def _rewarded(own: Measurements) -> Bools:
    """The rows whose reward is written, and is not a mark for none."""
    fields = own.fields
    marks = (
        lines for why, lines in fields.dropped.items() if why == DROPPED_AS_OUTAGE or _is_mark(why, fields)
    )
    rows = fields.rewarded() & ~(np.isin(fields.table.lines, [*itertools.chain(*marks)]) & ~fields.usable)
    left_out = fields.table.faults.get(LEFT_OUT, np.zeros(len(rows), bool))
    return rows | (reported(fields.table, fields.roles["rate"][0]) & ~fields.eligible & ~left_out)


def _is_mark(reason: str, fields: FieldReader) -> bool:
    return reason.startswith(f"{fields.roles['rate'][0]!r} is a placeholder")


def merged_notices(own: Measurements) -> list[str]:
    """Point out rows of one station at one moment that differ widely, with the column that would part them.

    In a log with no station column, it is enough that rows share their moments.
    """
    assert own.rewards is not None
    fields, scheme = own.fields, own.fields.roles.get("station", ())
    if (group := _groups(own)) is None:
        return []
    by_group = pd.Series(own.kept(own.rewards)).groupby(group)
    low, high, size = (by_group.transform(name).to_numpy() for name in ("min", "max", "size"))
    in_db = own.reward_unit.startswith("dB") or quantity(fields.roles["rate"][0]) != "rate"
    wide = high - low > _WIDE_DB if in_db else (high > _WIDE_FACTOR * low) & (low >= 0)
    unnamed = not scheme and own.time is not None and (size > 1).mean() >= 0.5
    if not unnamed and (wide.mean() < _COMMON or len(np.unique(group[wide])) < 3):
        return []
    rows = size > 1 if unnamed else wide
    column = _parting_column(
        fields, np.flatnonzero(fields.usable)[rows][:_SAMPLE_ROWS], group[rows][:_SAMPLE_ROWS]
    )
    option = shlex.quote(f"station={'+'.join((*scheme, column))}")
    if unnamed:
        found = f"The rows of one moment differ in {column!r}; if it names stations, pass --column {option}."
        return [found] if column else []
    amount = f"over {_WIDE_DB:g} dB" if in_db else f"a factor of over {_WIDE_FACTOR:g}"
    when = "at one place" if own.time is None else "at one moment"
    found = f"On {spell_rows(wide.sum())}, the rewards of one station {when} differ by {amount}"
    if column:
        return [f"{found}, and {column!r} tells them apart; --column {option} makes a station of each."]
    sure = in_db and own.time is not None and not fields.table.wide
    return [f"{found}. They may be of several transmitters, but no column tells them apart."] if sure else []


def _groups(own: Measurements) -> Ints | None:
    """One number for the usable rows of a link at one moment, or at one place; ``None`` if none share one."""
    if own.time is not None:
        moments = np.floor(own.kept(own.time) / _MOMENT_S + 0.5)
    elif own.position is not None:
        moments = own.kept(own.position) @ np.array([1, 1j])
    else:
        return None
    if own.time is not None and (np.diff(moments) > 0).all():
        return None
    link = pd.factorize(own.kept(own.link))[0]
    group, distinct = pd.factorize(pd.factorize(moments)[0] * (link.max() + 1) + link)
    return group if len(distinct) <= (1 - _COMMON / 2) * len(group) else None


def _parting_column(fields: FieldReader, rows: Ints, group: Ints) -> str:
    """The column with the fewest values among those that differ within nearly every group; else empty."""
    found = {}
    for name in (*untaken(fields.table, fields.roles), *fields.roles.get("carrier", ())):
        if is_reward(name) or mentions(name, _MEASURED) or name in fields.roles.get("station", ()):
            continue
        cells = fields.table.cells[name].iloc[rows]
        codes, distinct = pd.factorize(texts(cells))
        repeats = pd.Series(group * len(distinct) + codes).duplicated()
        if len(distinct) <= len(rows) / 3 and repeats.mean() < 0.05 and not several(missing(cells)):
            found[name] = len(distinct)
    return min(found, key=found.__getitem__, default="")

"""Rewards as one quantity in one unit: watts and ASU as dBm, counters as rates, and no uplink."""

import re
import shlex
from dataclasses import replace

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import untaken
from mmkernel.logs.cells.table import spell_rows
from mmkernel.logs.evidence import several
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.ids import IdColumns
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.measurements.technologies import ANCHORED
from mmkernel.logs.names import key, mentions, quantity, reward_unit
from mmkernel.logs.powers import is_power
from mmkernel.logs.repairs.placeholders import placeholders
from mmkernel.logs.vocabulary import ASU, DOWNLINK, MAYBE_DOWNLINK, MAYBE_UPLINK, UPLINK, WATTS

_HIGHEST_ASU = 97
_ASU_SLACK_DB = 15.0
_COUNTED = (
    r"(rx|tx|in|dl|ul|total)?(bytes?|octets|packets|pkts)(recv|received|rx|in)?|counter|cumulative|total"
)
_FEWEST_STEPS = 6
_FEWEST_UNNAMED_STEPS = 20


def on_one_scale(rows: Measurements) -> Measurements:
    """With powers in dBm, with no placeholders, and with the unit that the values show if none is stated."""
    fields, rewards, unit = rows.fields, rows.rewards, rows.reward_unit
    assert rewards is not None
    (column,), rules = fields.roles["rate"], fields.table.options
    stated = column in fields.units
    told_asu = stated and unit == "ASU" and not rules.raw_rewards
    linear = unit == "dBW" or (unit in WATTS and not is_power(rewards[np.isfinite(rewards)]))
    if linear and (rules.guess or stated) and not rules.raw_rewards:
        rewards, unit = _from_watts(fields, rewards, unit), "dBm"
    elif (unit == "ASU" or quantity(column) == "power") and (rules.allows("asu") or told_asu):
        rewards, unit = _without_asu(fields, rows.id_columns, rewards, unit)
    if rules.allows("placeholders"):
        rewards = fields.without_placeholders(column, rewards, placeholders(rewards, column), fields.eligible)
    known = rewards[np.isfinite(rewards)]
    if not unit and len(known) and rules.guess and (unit := _evident_unit(fields, known)):
        fields.guessed["rate"] = unit
    return replace(rows, rewards=rewards, reward_unit=reward_unit(column) if unit == "linear" else unit)


def _from_watts(fields: FieldReader, powers: Floats, unit: str) -> Floats:
    (column,) = fields.roles["rate"]
    if unit != "dBW":
        fields.refile((powers <= 0) & fields.eligible, f"{column!r} is no power above 0 {unit}")
        powers = 10 * np.log10(np.where(powers > 0, powers, np.nan) * WATTS[unit])
    fields.guessed["rate"] = unit
    fields.table.notices.append(
        f"{column!r} is a power in {unit}, and was converted to dBm on "
        f"{spell_rows(np.isfinite(powers).sum())}; --unit rate=linear keeps it as it is."
    )
    return powers + 30


def drop_uplink(rows: Measurements, where: str) -> None:
    """Keep the downlink alone if a column shows that rows measure both ways, unless ``where`` names it."""
    fields, rewards = rows.fields, rows.rewards
    if rewards is None or rows.reward_unit.startswith("dB") or not fields.table.options.allows("uplink"):
        return
    for name in untaken(fields.table, fields.roles):
        first = values.first_texts(fields.table.cells[name], 20)
        if key(name) in key(where) or not any(_way(name, text) for text in first):
            continue
        codes, texts = values.labels(fields.table, (name,))
        ways = np.array([_way(name, text) for text in [*texts[:50], ""]])
        up, down = (fields.usable & (ways[np.minimum(codes, len(ways) - 1)] == way) for way in (1, -1))
        if not (up.any() and down.any()):
            continue
        # "Up" and "down" may be ways along a road, whose rates would be alike.
        sure = any(mentions(text, UPLINK) and not mentions(text, MAYBE_UPLINK) for text in texts)
        if not sure and np.median(rewards[up]) > np.median(rewards[down]) / 2:
            continue
        fields.drop(up, f"{name!r} says uplink")
        option = shlex.quote(f"{name} == {texts[codes[up.argmax()]]}")
        fields.table.repaired(
            "uplink",
            f"{name!r} shows that uplink rows are mixed with the downlink, so {up.sum():,} of them were left "
            f"out (--where {option} reads the uplink instead)",
        )


def _way(column: str, text: str) -> int:
    """1 if a cell says uplink, -1 if it says downlink, and else 0."""
    if flag := re.fullmatch(r"(?:is)?(?:(ul|uplink|upload)|dl|downlink|download)", key(column)):
        said = {"1": 1, "true": 1, "yes": 1, "0": -1, "false": -1, "no": -1}.get(text.lower(), 0)
        return said if flag[1] else -said
    return mentions(text, f"{UPLINK}|{MAYBE_UPLINK}") - mentions(text, f"{DOWNLINK}|{MAYBE_DOWNLINK}")


def from_counter(measured: Measurements) -> Measurements:
    """With a counter's rise in each second, or in each step with no times. Other rewards stay as they are."""
    fields, rewards, unit, time = measured.fields, measured.rewards, measured.reward_unit, measured.time
    assert rewards is not None
    (column,), rows, rules = fields.roles["rate"], np.flatnonzero(fields.usable), fields.table.options
    sure = unit == "counter"
    doubtful = rules.guess and not (
        fields.option("rate") or unit.startswith("dB") or len(rows) <= _FEWEST_STEPS
    )
    if rules.raw_rewards or not (sure or doubtful):
        return measured
    if not (sure or (mentions(column, _COUNTED) and not unit.endswith("/s"))):
        steps = np.diff(rewards[rows])
        if len(steps) >= _FEWEST_UNNAMED_STEPS and steps.min() >= 0 and (steps > 0).mean() > 0.8:
            fields.table.notices.append(
                f"{column!r} only ever rises, so it may be a counter; if so, pass --unit rate=counter."
            )
        return measured

    clock = np.arange(len(rewards), dtype=float) if time is None else time
    # The counter is the vehicle's, or else there is one for each link.
    options = (_steps(rewards, clock, groups, rows) for groups in (measured.vehicle, measured.link))
    later, rise, span = min(
        options, key=lambda own: np.mean((own[1] < 0) | (own[2] == 0)) if len(own[0]) else 1
    )
    if not sure and (
        len(rise) < _FEWEST_STEPS or (rise < 0).mean() > 0.1 or (rise > 0).sum() < 0.3 * len(rise)
    ):
        return measured
    rates, good = np.full(len(rewards), np.nan), (rise >= 0) & (span > 0)
    rates[later[good]] = rise[good] / (1.0 if time is None else span[good])
    fields.drop(np.isnan(rates), f"the counter {column!r} starts, or starts again")
    fields.units[column] = fields.guessed["rate"] = "counter"
    each = "step" if time is None else "second"
    fields.table.notices.append(
        f"{column!r} is a counter, so the reward of {spell_rows(good.sum())} is its rise in each {each}; "
        "--unit rate=linear keeps it as it is."
    )
    counted = "bytes" if re.search("byte|octet", key(column)) else "counts"
    unit = f"{counted}/s" if time is not None else f"{counted} per step"
    return replace(measured, rewards=rates, reward_unit=unit)


def _steps(readings: Floats, clock: Floats, groups: Ints, rows: Ints) -> tuple[Ints, Floats, Floats]:
    """The rows that have an earlier one in their group, and the rise and the time since that."""
    order = rows[np.lexsort((clock[rows], groups[rows]))]
    follows = np.diff(groups[order]) == 0
    return order[1:][follows], np.diff(readings[order])[follows], np.diff(clock[order])[follows]


def _evident_unit(fields: FieldReader, rewards: Floats) -> str:
    (column,) = fields.roles["rate"]
    linear = rewards.min() >= 0 and (mentions(column, "lin|linear") or np.median(rewards) < 1e-3)
    if quantity(column) == "ratio":
        return "" if linear else "dB"
    if is_power(np.unique(rewards[:100_000])):
        return "dBm"
    if quantity(column) == "power" and is_power(rewards / 10):
        fields.table.notices.append(
            f"{column!r} is too low for dBm; it may be in tenths, and stays as it is."
        )
    positive = rewards[rewards > 0]
    if rewards.min() >= 0 and len(positive) and quantity(column) == "power":
        if np.median(positive) < 1e-3:
            fields.table.notices.append(
                f"{column!r} looks like a linear power, which a few strong rows would rule; "
                "--unit rate=W or --unit rate=mW converts it to dBm."
            )
        elif 5 < rewards.max() <= 99 and not (rewards % 1).any():
            fields.table.notices.append(
                f"{column!r} is never negative, so it may be in ASU and not dBm; if so, pass --unit rate=asu."
            )
    return ""


def _without_asu(fields: FieldReader, ids: IdColumns, found: Floats, unit: str) -> tuple[Floats, str]:
    """Android's apps log ASU, or fall back on it for some rows. Its scale depends on the technology."""
    (column,), everywhere = fields.roles["rate"], unit == "ASU"
    asu = (found >= (0 if everywhere else 2)) & (found <= _HIGHEST_ASU)
    if not asu.any():
        return found, unit
    dbm = found[found < -30]
    between = ((found >= -30) & (found < -1)).sum()  # a scale that runs through zero is not a mixture
    if several(found[asu] % 1 > 0) or not (
        everywhere or (len(dbm) >= 3 and is_power(dbm) and between < 0.1 * asu.sum())
    ):
        return found, unit
    radio = np.where(ids.radio == ANCHORED, "LTE", ids.radio)
    radio = np.where((radio == "") & ("rsrp" in key(column)), "LTE", radio)
    converted = np.full(len(found), np.nan)
    for name, (factor, offset) in ASU.items():
        converted[radio == name] = factor * found[radio == name] + offset
    if everywhere and np.isnan(converted[asu]).all():
        fields.table.notices.append(
            f"{column!r} stays in ASU, as no column gives the technology for its scale."
        )
        return found, unit
    if not everywhere:
        converted[(converted < dbm.min() - _ASU_SLACK_DB) | (converted > dbm.max() + _ASU_SLACK_DB)] = np.nan
    lost = asu & np.isnan(converted)
    fields.refile(
        lost & fields.eligible, f"{column!r} is above 0 dBm, perhaps in ASU, on a scale that is not known"
    )
    outcomes = [
        f"{rows.sum():,} were {what}"
        for what, rows in (("converted to dBm", asu & ~lost), ("left out", lost))
        if rows.any()
    ]
    fields.table.repaired("asu", f"Of the rows where {column!r} seems to be in ASU, {' and '.join(outcomes)}")
    # The lost rows had a signal, so they keep a plausible one and are not taken for outages.
    return np.where(asu, np.where(lost, -90.0, converted), found), "dBm"

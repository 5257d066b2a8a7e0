"""A column of rewards as one quantity in one unit: watts and ASU as dBm, counters as rates, no uplink."""

import re
import shlex

import numpy as np

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import untaken
from mmkernel.logs.measurements.fields import Fields
from mmkernel.logs.names import alias, buried, key, mentions, reward_unit
from mmkernel.logs.plan.identity import IdColumns
from mmkernel.logs.plan.technologies import ANCHORED
from mmkernel.logs.repairs.placeholders import is_power
from mmkernel.logs.vocabulary import (
    ALIASES,
    ASU,
    DOWNLINK,
    MAYBE_DOWNLINK,
    MAYBE_UPLINK,
    POWERS,
    RATIOS,
    REWARD_UNITS,
    UPLINK,
    WATTS,
)

_HIGHEST_ASU = 97
_ASU_SLACK_DB = 15.0
_COUNTED = (
    r"(rx|tx|in|dl|ul|total)?(bytes?|octets|packets|pkts)(recv|received|rx|in)?|counter|cumulative|total"
)
_SPELLED_RATE = r"^(?P<size>\d+(?:\.\d+)?) ?(?P<prefix>[kKMG]?)b(?:ps|(?:its?)?/s(?:ec)?)$"
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_FEWEST_STEPS = 6
_FEWEST_UNNAMED_STEPS = 20


def names_a_power(column: str) -> bool:
    """Whether a column is called after a received power."""
    found = alias(column, ALIASES["rate"]) or buried(column) or ""
    return found in POWERS or bool(re.search(r"power|pwr|prx|rs[sr]|asu", found or key(column)))


def read_rewards(fields: Fields, ids: IdColumns, needed: Bools, *, raw: bool) -> tuple[Floats, str]:
    """Each row's reward, NaN where it has none, and its unit if known. ``raw`` ones stay as written."""
    (column,), found = fields.roles["rate"], fields.parsed("rate")
    unit = _stated_unit(fields)
    if np.isnan(found).mean() > 0.5:
        found, unit = _with_units_in_cells(fields, found, unit)
    if not raw and unit in (*WATTS, "dBW") and (unit == "dBW" or not is_power(found[np.isfinite(found)])):
        fields.drop((found <= 0) & needed & (unit != "dBW"), f"{column!r} is no power above 0 {unit}")
        dbw = found if unit == "dBW" else 10 * np.log10(np.where(found > 0, found, np.nan) * WATTS[unit])
        found = dbw + 30
        fields.table.notices.append(
            f"{column!r} is a power in {unit}, and was converted to dBm; --unit rate=linear keeps it as it "
            "is."
        )
        unit = "dBm"
    elif not raw and (unit == "ASU" or names_a_power(column)):
        found, unit = _without_asu(fields, ids, found, unit)
    rewards = fields.numbers("rate", needed=needed, parsed=found)
    known = rewards[np.isfinite(rewards)]
    if not unit and len(known):
        unit = _evident_unit(fields, known)
    return rewards, reward_unit(column) if unit == "linear" else unit


def drop_uplink(fields: Fields, rewards: Floats, unit: str, where: str) -> None:
    """Keep the downlink alone if a column shows that rows measure both ways, unless ``where`` names it."""
    for name in untaken(fields.table, fields.roles) if not unit.startswith("dB") else ():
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
        fields.table.notices.append(
            f"{name!r} shows that uplink rows are mixed with the downlink, so {up.sum():,} of them were left "
            f"out; --where {option} reads the uplink instead."
        )


def _way(column: str, text: str) -> int:
    """1 if a cell says uplink, -1 if it says downlink, and else 0."""
    if flag := re.fullmatch(r"(?:is)?(?:(ul|uplink|upload)|dl|downlink|download)", key(column)):
        said = {"1": 1, "true": 1, "yes": 1, "0": -1, "false": -1, "no": -1}.get(text.lower(), 0)
        return said if flag[1] else -said
    return mentions(text, f"{UPLINK}|{MAYBE_UPLINK}") - mentions(text, f"{DOWNLINK}|{MAYBE_DOWNLINK}")


def from_counter(
    fields: Fields, rewards: Floats, unit: str, time: Floats | None, vehicle: Ints, station: Ints
) -> tuple[Floats, str]:
    """A counter's rise in each second, or in each step with no times. Other rewards stay as they are."""
    (column,), rows = fields.roles["rate"], np.flatnonzero(fields.usable)
    sure = unit == "counter"
    named = mentions(column, _COUNTED) and not unit.endswith("/s")
    if not sure and (fields.option("rate") or unit.startswith("dB") or len(rows) <= _FEWEST_STEPS):
        return rewards, unit
    if not (sure or named):
        steps = np.diff(rewards[rows])
        if len(steps) >= _FEWEST_UNNAMED_STEPS and steps.min() >= 0 and (steps > 0).mean() > 0.8:
            fields.table.notices.append(
                f"{column!r} only ever rises, so it may be a counter; if so, pass --unit rate=counter."
            )
        return rewards, unit

    clock = np.arange(len(rewards), dtype=float) if time is None else time
    links = vehicle * (station.max() + 2) + station
    # The counter is the vehicle's, or else there is one for each link.
    options = (_steps(rewards, clock, groups, rows) for groups in (vehicle, links))
    later, rise, span = min(
        options, key=lambda own: np.mean((own[1] < 0) | (own[2] == 0)) if len(own[0]) else 1
    )
    if not sure and (
        len(rise) < _FEWEST_STEPS or (rise < 0).mean() > 0.1 or (rise > 0).sum() < 0.3 * len(rise)
    ):
        return rewards, unit
    rates, good = np.full(len(rewards), np.nan), (rise >= 0) & (span > 0)
    rates[later[good]] = rise[good] / (1.0 if time is None else span[good])
    fields.drop(np.isnan(rates), f"the counter {column!r} starts, or starts again")
    fields.units[column] = "counter"
    each = "step" if time is None else "second"
    fields.table.notices.append(
        f"{column!r} is a counter, so the reward is its rise in each {each}; --unit rate=linear keeps it as "
        "it is."
    )
    counted = "bytes" if re.search("byte|octet", key(column)) else "counts"
    return rates, f"{counted}/s" if time is not None else f"{counted} per step"


def _steps(readings: Floats, clock: Floats, groups: Ints, rows: Ints) -> tuple[Ints, Floats, Floats]:
    """The rows that have an earlier one in their group, and the rise and the time since that."""
    order = rows[np.lexsort((clock[rows], groups[rows]))]
    follows = np.diff(groups[order]) == 0
    return order[1:][follows], np.diff(readings[order])[follows], np.diff(clock[order])[follows]


def _stated_unit(fields: Fields) -> str:
    """From the user, the file or an earlier file. What the user said is kept for later ones."""
    (column,), option = fields.roles["rate"], fields.option("rate")
    if option:
        fields.units[column] = option
    if remembered := fields.units.get(column):
        return REWARD_UNITS.get(remembered, remembered)
    return reward_unit(column.partition(" … ")[0], fields.table.units.get(column))


def _with_units_in_cells(fields: Fields, found: Floats, unit: str) -> tuple[Floats, str]:
    """Rates such as ``94.1 Mbits/sec`` and ``870 kbps``, in the unit that most of them have."""
    text = values.texts(fields.table.cells[fields.roles["rate"][0]])
    if not any(re.match(_SPELLED_RATE, own) for own in values.first_texts(text, 20)):
        return found, unit
    parts = text.str.replace(",", ".").str.extract(_SPELLED_RATE)
    prefix = parts["prefix"].str.lower()
    bits = parts["size"].astype(float) * prefix.map(_PREFIXES).astype(float)
    usual = prefix.mode()[0]
    return bits.to_numpy() / _PREFIXES[usual], REWARD_UNITS[f"{usual}bps"]


def _evident_unit(fields: Fields, rewards: Floats) -> str:
    (column,) = fields.roles["rate"]
    linear = rewards.min() >= 0 and (mentions(column, "lin|linear") or np.median(rewards) < 1e-3)
    if (alias(column, ALIASES["rate"]) or buried(column)) in (*RATIOS, "pathgain"):
        return "" if linear else "dB"
    if is_power(np.unique(rewards[:100_000])):
        return "dBm"
    if names_a_power(column) and is_power(rewards / 10):
        fields.table.notices.append(
            f"{column!r} is too low for dBm; it may be in tenths, and stays as it is."
        )
    positive = rewards[rewards > 0]
    if rewards.min() >= 0 and len(positive) and names_a_power(column):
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


def _without_asu(fields: Fields, ids: IdColumns, found: Floats, unit: str) -> tuple[Floats, str]:
    """Android's apps log ASU, or fall back on it for some rows. Its scale depends on the technology."""
    (column,), everywhere = fields.roles["rate"], unit == "ASU"
    asu = (found >= (0 if everywhere else 2)) & (found <= _HIGHEST_ASU)
    if not asu.any():
        return found, unit
    dbm = found[found < -30]
    between = ((found >= -30) & (found < -1)).sum()  # a scale that runs through zero is not a mixture
    if (found[asu] % 1).any() or not (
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
    fields.drop(lost, f"{column!r} is above 0 dBm, perhaps in ASU, on a scale that is not known")
    outcomes = [
        f"{rows.sum():,} were {what}"
        for what, rows in (("converted to dBm", asu & ~lost), ("left out", lost))
        if rows.any()
    ]
    fields.table.notices.append(f"Of the rows where {column!r} seems to be in ASU, {' and '.join(outcomes)}.")
    # The lost rows had a signal, so they keep a plausible one and are not taken for outages.
    return np.where(asu, np.where(lost, -90.0, converted), found), "dBm"

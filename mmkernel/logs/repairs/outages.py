"""Rows with no service, however the log marks them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmkernel import geo
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.logs import vocabulary
from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import matches
from mmkernel.logs.cells.table import TEXT, spell_lines, spell_rows
from mmkernel.logs.evidence import several
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.measurements.ids import Ids
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.measurements.technologies import technology
from mmkernel.logs.names import key, mentions, rank, technology_of
from mmkernel.logs.outages import DROPPED_AS_OUTAGE, Outages
from mmkernel.logs.plan.holds import is_sparse
from mmkernel.logs.plan.where import LEFT_OUT
from mmkernel.logs.powers import WEAKEST_DBM, is_power
from mmkernel.logs.repairs.placeholders import placeholders
from mmkernel.logs.repairs.service import LONGEST_PAUSE_S, signs_of_service

_SHORTEST_SILENCE = 3
"""Moments, for a power that is missing while a station is named. Fewer are a logger's hiccup."""
_SHORTEST_OUTAGE_S = 1.5
_LONGEST_BLIND_S = 300.0
_NEAR_M, _FASTEST_M_S = 100.0, 60.0


@dataclass(frozen=True)
class _Suspects:
    """The ``rows`` that may have had no service, and why."""

    rows: Bools
    silent: Bools
    """Nothing shows that the row had a signal. That alone is no cause for suspicion."""
    nameless: Bools
    """It has no station either."""
    marked: Bools
    """A column says that there was no service, or the power is frozen."""
    saying: str
    """The first such column, if any."""
    words: str
    """What it says, for a notice."""
    shortest_s: float = _SHORTEST_OUTAGE_S
    """How long a silence must last."""


def find_outages(rows: Measurements, marks: Sequence[str]) -> Outages | None:
    """Count and report a table's outages. They are dropped, unless their reward is a floor or a rate of 0.

    ``marks`` are the user's for no value. One such as -24 dBm is a logger's fault, and no sign of silence.
    """
    fields = rows.fields
    if not ("service" in fields.roles or fields.table.options.allows("outages")):
        return None
    left_out = fields.table.faults.get(LEFT_OUT, np.zeros(len(fields.usable), bool))
    suspects = _suspects(rows, marks, left_out)
    if suspects is not None:
        suspects = _without_served(rows, suspects)
    if suspects is None or not suspects.rows.any():
        return None
    silent, marked = suspects.silent, suspects.marked
    order, moment = _moments(fields, rows, suspects.rows | (~silent & ~left_out))

    def any_at(flags: Bools) -> Bools:
        return np.bincount(moment, flags[order]) > 0

    first = order[np.flatnonzero(np.diff(moment, prepend=-1))]
    clock = first.astype(float) if rows.time is None else rows.time[first]
    kinds = any_at(marked & ~left_out), any_at(suspects.nameless & ~left_out), any_at(~left_out)
    shortest_s = 0.0 if rows.time is None else suspects.shortest_s
    dead = _dead(~any_at(~suspects.rows), *kinds, clock, rows.vehicle[first], shortest_s)
    if not dead.any():
        return None
    chosen = dead[moment]
    outage = np.zeros(len(silent), bool)
    outage[order[chosen]] = True
    fields.refile(outage & ~left_out & ~(silent & fields.usable), DROPPED_AS_OUTAGE)
    position = None if rows.position is None else _positions(fields, rows, order, chosen)
    outages = Outages(
        fields.table.lines[order[chosen]], position, _stretches(fields, rows, order, chosen, position)
    )
    fields.table.repairs.add("outages")
    fields.table.notices.append(_notice(fields, outages, suspects.words if (marked & outage).any() else ""))
    return outages


def _suspects(rows: Measurements, marks: Sequence[str], left_out: Bools) -> _Suspects | None:
    """Going by the reward, the station and the columns of states; ``None`` if there are none."""
    assert rows.rewards is not None
    fields = rows.fields
    silent, has_power = _silent(fields, rows.rewards)
    numbers = (values.as_number(mark.rpartition("=")[2]) for mark in marks)
    has_power &= not any(number is not None and -99 < number < -1 for number in numbers)
    repeats = _repeats(rows.rewards)
    marked, saying, words = _marked(fields, rows.stations, silent, repeats)
    if has_power:
        marked |= _stale(rows.stations.codes < 0, silent, repeats) & ("station" in fields.roles)
    placed = np.zeros(len(silent), bool) if rows.position is None else np.isfinite(rows.position[:, 0])
    data = placed if rows.time is None else np.isfinite(rows.time)
    for why, faulty in fields.table.faults.items():
        data = data if why == LEFT_OUT else data & ~faulty
    nameless = silent & data & (rows.stations.codes < 0)
    suspect = marked | nameless | (silent & data & has_power & ~left_out)
    return _Suspects(suspect, silent, nameless, marked, saying, words) if suspect.any() else None


def _without_served(rows: Measurements, suspects: _Suspects) -> _Suspects:
    """Less the rows that only report something else, and those on which another technology served."""
    signs = signs_of_service(rows, suspects.silent, suspects.rows, suspects.marked)
    served = suspects.rows & suspects.silent & (signs.reported | signs.other_technology)
    if suspects.saying and not technology_of(suspects.saying):  # the word is about the whole phone
        served &= ~suspects.marked
    events = several(suspects.rows & signs.reported) or is_sparse(~suspects.rows)
    if (carried := (served & signs.other_technology).sum()) and not events:
        shown = "that another technology served" if technology_of(signs.witness) else "a signal"
        rows.fields.table.notices.append(
            f"{rows.fields.roles['rate'][0]!r} shows nothing on {spell_rows(carried)} where "
            f"{signs.witness!r} shows {shown}, so those are no outage."
        )
    return replace(
        suspects,
        rows=suspects.rows & ~served,
        silent=suspects.silent & ~served,
        nameless=suspects.nameless & ~served,
        marked=suspects.marked & ~served,
        shortest_s=LONGEST_PAUSE_S if events else suspects.shortest_s,
    )


def _silent(fields: FieldReader, rewards: Floats) -> tuple[Bools, bool]:
    """The rows that measured no signal, and whether a received power shows that."""
    missing, known = np.isnan(rewards), rewards[np.isfinite(rewards)]
    if is_power(known[known > WEAKEST_DBM]):
        return missing | _at_floor(rewards, known), True
    silent = missing | ((rewards == 0) & (known >= 0).all())
    if silent.any():
        for column in matches(fields.table, vocabulary.POWERS, fields.roles)[:1]:
            power = values.numbers(fields.table, column)
            power[placeholders(power, column)] = np.nan
            known = power[np.isfinite(power)]
            if (
                is_power(known[known > WEAKEST_DBM])
                and np.isfinite(power[~silent]).sum() > 0.8 * (~silent).sum()
            ):
                return silent & (np.isnan(power) | _at_floor(power, known)), True
    return silent, False


def _at_floor(powers: Floats, known: Floats) -> Bools:
    """Below any noise, or at the end of a receiver's scale with nothing just above."""
    real = known[known > WEAKEST_DBM]
    lowest, above = real.min(), real[real > real.min()]
    apart = lowest <= vocabulary.FLOOR_DBM and len(above) and above.min() >= lowest + 10
    return powers <= (lowest if apart else WEAKEST_DBM)


def _repeats(rewards: Floats) -> Bools:
    """The rows that repeat the reward above them; none, if that is the log's habit."""
    repeats = np.diff(rewards, prepend=np.nan) == 0
    return repeats & (repeats.mean() < 0.6)


def _stale(rows: Bools, silent: Bools, repeats: Bools) -> Bools:
    """Those of ``rows`` that have a value, if it is only the last one again, as a modem leaves it."""
    valued = rows & ~silent
    inner = valued & np.r_[False, valued[:-1]]
    return valued & (inner.sum() >= _SHORTEST_SILENCE and repeats[inner].mean() > 0.95)


def _marked(fields: FieldReader, stations: Ids, silent: Bools, repeats: Bools) -> tuple[Bools, str, str]:
    """The rows of which a column says that they had no service, the first such column, and what it says."""
    table, marked, saying, said = fields.table, np.zeros(len(silent), bool), "", ""
    chosen, ids = fields.roles.get("service", ()), fields.roles.get("station", ())
    measures = {name for role, names in fields.roles.items() for name in names} - {*chosen, *ids}
    for name in chosen or table.cells:
        cells = table.cells[name]
        skipped = name in measures or (not chosen and mentions(name, vocabulary.OTHER_SERVICES))
        if name in fields.roles["rate"] and silent.any():
            cells = cells.where(silent)
        elif skipped or not (
            chosen or _is_flag(name) or _has_words(cells, stations if name in ids else None)
        ):
            continue
        found = _says(cells, name, silent, repeats, chosen=bool(chosen))
        # A scanner with no SIM says "emergency calls only" all the way, and measures well.
        if found and (found[0] & ~silent).sum() <= 0.9 * (~silent).sum():
            marked |= found[0]
            if not saying:
                saying, said = name, f"{name!r} says {found[1][:40]!r}"
    return marked, saying, said


def _is_flag(name: str) -> bool:
    return key(name) in vocabulary.SERVICE_FLAGS or bool(re.fullmatch(vocabulary.LINK_FLAGS, key(name)))


def _has_words(cells: pd.Series, stations: Ids | None) -> bool:
    if cells.dtype.kind != "O" or (cells.dtype == object and pd.api.types.infer_dtype(cells) != "string"):
        return False
    first = values.first_texts(cells) if stations is None else stations.names
    return any(re.search(r"[^\W\d]{2}", text) for text in first) if first else values.has_words(cells)


def _says(
    cells: pd.Series, name: str, silent: Bools, repeats: Bools, *, chosen: bool
) -> tuple[Bools, str] | None:
    codes, distinct = pd.factorize(cells)
    text = pd.Series(distinct).astype(TEXT)
    bare = text.str.lower().str.replace(r"\(.*\)|\.0$|[-_ .,:;!/\[\]]", "", regex=True)
    sure = bare.str.fullmatch(vocabulary.NO_SERVICE).to_numpy(bool)
    maybe = bare.str.fullmatch(vocabulary.MAYBE_NO_SERVICE).to_numpy(bool)
    no = bare.isin(["0", "false", "no"]).to_numpy(bool)
    yes = bare.isin(["1", "2", "3", "true", "yes"]).to_numpy(bool)
    if chosen or key(name) in vocabulary.SERVICE_FLAGS:
        sure = sure | (maybe & chosen) | (no if vocabulary.SERVICE_FLAGS.get(key(name), True) else yes)
    elif _is_flag(name):
        maybe = maybe | no
    elif rank(name, vocabulary.TECHNOLOGY_COLUMNS) and any(map(technology, bare.iloc[:20])):
        maybe = maybe | bare.isin(["none", "unknown"]).to_numpy(bool)
    if not (sure.any() or maybe.any()):
        return None
    doubted = np.append(maybe, False)[codes]
    rows = np.append(sure, False)[codes] | (doubted & silent) | _stale(doubted, silent, repeats)
    return (rows, text.iloc[codes[rows.argmax()]]) if rows.any() else None


def _moments(fields: FieldReader, rows: Measurements, counted: Bools) -> tuple[Ints, Ints]:
    """The rows that count, by vehicle and time, and a rising number that the rows of one scan share."""
    order = np.flatnonzero(counted)
    order = order[np.lexsort((order if rows.time is None else rows.time[order], rows.vehicle[order]))]
    if rows.time is not None:
        moved = np.diff(rows.time[order]) != 0
    else:
        moved = np.diff(fields.table.lines[order]) != 0
        moved &= rows.position is None or (np.diff(rows.position[order], axis=0) != 0).any(axis=1)
    return order, np.r_[0, np.cumsum(moved | (np.diff(rows.vehicle[order]) != 0))]


def _dead(
    unserved: Bools,
    marked: Bools,
    nameless: Bools,
    kept: Bools,
    clock: Floats,
    vehicle: Ints,
    shortest_s: float,
) -> Bools:
    """Which moments are outages. A run of those at which nothing was heard is judged as a whole.

    It counts if a column says so. Otherwise it must outlast ``shortest_s`` and the log's usual gaps. One that
    ``--where`` left out counts only if the rows that were kept lead into it.
    """
    new = np.r_[True, np.diff(vehicle) != 0]
    opens = unserved & (new | np.r_[True, ~unserved[:-1]])
    run, starts = np.cumsum(opens) - 1, np.flatnonzero(opens)
    if not len(starts):
        return unserved
    size = np.bincount(run[unserved])
    said, blank, inside = (
        np.bincount(run[unserved], flags[unserved]) > 0 for flags in (marked, nameless, kept)
    )
    ends = starts + size - 1
    leads_in, leads_out = ~new[starts], ~np.r_[new[1:], True][ends]
    before, after = clock[starts - leads_in], clock[ends + leads_out]
    needed = np.where(blank & leads_in & leads_out, 1, _SHORTEST_SILENCE)
    if (~said).sum() >= max(3, (~unserved).sum() / 8):  # an export of events, or of streams at several rates
        needed = np.maximum(needed, 5 * np.median(size[~said]))
    lasting = (size >= needed) & ((after - before >= shortest_s) | (shortest_s == 0))
    steps = np.diff(clock)[~new[1:]]
    usual = np.nanmedian(steps) if np.isfinite(steps).any() else 0.0
    adjoins = (leads_in & (clock[starts] - before <= 3 * usual)) | (
        leads_out & (after - clock[ends] <= 3 * usual)
    )
    return unserved & (said | (lasting & (inside | adjoins)))[run]


def _positions(fields: FieldReader, rows: Measurements, order: Ints, chosen: Bools) -> Floats:
    """In a tunnel the fix goes with the service, so a lost or held one is put between the fixes around it."""
    assert rows.position is not None
    position = rows.position[order]
    if rows.time is None or not fields.table.options.allows("held-fixes"):
        return position[chosen]
    time, vehicle = rows.time[order], rows.vehicle[order]
    known = np.isfinite(time + position.sum(axis=1))
    for own in (vehicle == one for one in np.unique(vehicle[chosen])):
        fixes = np.flatnonzero(own & known)
        fixes = fixes[(np.diff(position[fixes], axis=0, prepend=np.nan) != 0).any(axis=1)]
        asked = np.flatnonzero(own & chosen)
        following = np.searchsorted(time[fixes], time[asked])
        asked = asked[np.diff(time[fixes], prepend=-np.inf, append=np.inf)[following] <= _LONGEST_BLIND_S]
        if len(asked := np.setdiff1d(asked, fixes)):
            fields.table.repairs.add("held-fixes")
            position[asked] = geo.interpolated(
                time[asked], time[fixes], position[fixes], "lat" in fields.roles
            )
    return position[chosen]


def _stretches(
    fields: FieldReader, rows: Measurements, order: Ints, chosen: Bools, position: Floats | None
) -> Ints:
    own = order[chosen]
    apart = (np.diff(np.flatnonzero(chosen)) > 1) | (np.diff(rows.vehicle[own]) != 0)
    if position is not None and len(own) > 1:
        step_s = 0.0 if rows.time is None else np.minimum(np.diff(rows.time[own]), 30.0)
        step_m = geo.distances_m(position[:-1], position[1:], "lat" in fields.roles)
        apart |= step_m > np.maximum(_NEAR_M, _FASTEST_M_S * step_s)
    return np.r_[0, np.cumsum(apart)]


def _notice(fields: FieldReader, outages: Outages, words: str) -> str:
    stretches = int(outages.stretch[-1]) + 1
    words = words or f"{fields.roles['rate'][0]!r} shows no signal"
    unplaced = 0 if outages.position is None else np.isnan(outages.position[:, 0]).sum()
    return (
        f"There was no service on {spell_rows(len(outages.lines))}, in {stretches:,} "
        f"outage{'s' * (stretches > 1)} ({spell_lines(tuple(np.sort(outages.lines).tolist()))}): "
        f"{words}. "
        f"A map marks them{f', but for {unplaced:,} with no position' if unplaced else ''}; "
        "--column service= switches that off."
    )

"""Tables with a column for each station, turned into a row for each measurement."""

import itertools
import re
import shlex
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from mmkernel.basics import Bools, Floats
from mmkernel.errors import InputError
from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import listing, locate, matches
from mmkernel.logs.cells.table import TEXT, Table
from mmkernel.logs.cells.values import reported
from mmkernel.logs.names import is_loose, key, mentions, rank, split_unit, words
from mmkernel.logs.options import check_size
from mmkernel.logs.powers import is_power
from mmkernel.logs.repairs.placeholders import placeholders
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ALIASES, CELLS, GLOBAL_IDS, ORDINALS, PHYSICAL_IDS, RANKS

_REWARD = re.compile(
    rf"(?i)(?<![a-z])({'|'.join(sorted(ALIASES['rate'], key=len, reverse=True))})(?-i:(?![a-z]))"
)
_ADDRESS = r"(?i)[0-9a-f]{2}([:-][0-9a-f]{2}){5}"
_ONE_CELL = r"pcell|serving|(antenna|ant|rx|chain|branch|beam)\d*"
"""Beside a column of ids, these words show that numbered columns are all about that one cell."""
_ANY_ID = r"(id|eui|addr|address|name)\d*"
_COMPANIONS = {
    "station": (*PHYSICAL_IDS, *GLOBAL_IDS, *CELLS, "cellid", "cellidentity", "bssid", "mac"),
    **{role: ALIASES[role] for role in ("carrier", "angle", "distance", "doppler", "count")},
}


def wide_columns(table: Table, patterns: Sequence[str], stations: Collection[str]) -> list[str]:
    """The columns that ``patterns`` name or, with none, that look like one station's rewards each."""
    if not patterns:
        return _detect(table, stations) if table.options.guess else []
    found: list[str] = []
    for pattern in patterns:
        globs = pattern.casefold().replace("[", "[[]").split(",")
        alike = [c for c in table.cells if any(fnmatchcase(c.casefold(), glob.strip()) for glob in globs)]
        if not (alike := list(locate(table, (pattern,)) or ()) if "*" not in pattern else alike):
            raise InputError(f"--wide {pattern!r} fits no column of {table.name}, which has {listing(table)}")
        found += alike
    return list(dict.fromkeys(found))


def _detect(table: Table, stations: Collection[str]) -> list[str]:
    rewards = matches(table, ALIASES["rate"], {})
    if rewards and not is_loose(rewards[0], "rate"):
        return []
    if (told := bool(matches(table, ALIASES["station"], {}))) and rewards:
        return _ranked(table, rewards[0])
    families: dict[str, list[str]] = defaultdict(list)
    for column in table.cells:
        name, reward = _station_name(column), _REWARD.search(column)
        if mentions(column, r"port\d*") or (told and mentions(column, _ONE_CELL)):
            continue
        numbered = re.search(r"\d(?!g(?![a-z\d]))|^[a-z]$", name.lower()) or name.lower() in ORDINALS
        if name in stations or re.fullmatch(_ADDRESS, name) or numbered:
            alone = name in stations or re.fullmatch(_ADDRESS, name)
            families[reward[1].lower() if reward else "" if alone else re.sub(r"\d", "", key(name))].append(
                column
            )

    def convincing(stem: str, columns: list[str]) -> bool:
        if len(columns) < 2:
            return False
        sample = pd.concat(
            [values.filled_sample(table.cells[column]) for column in columns[:50]], ignore_index=True
        )
        cells = replace(table, cells=sample.to_frame(columns[0]), lines=np.resize(table.lines, len(sample)))
        numbers = values.numbers(cells, columns[0])
        numbers = numbers[np.isfinite(numbers)]
        named = stem in ("", *ALIASES["rate"], *ALIASES["station"]) and stem not in _COMPANIONS["station"]
        return len(numbers) > len(sample) / 2 and (named or is_power(numbers[numbers < 0]))

    order = {stem: at for at, stem in enumerate(ALIASES["rate"])}
    best = sorted(families, key=lambda stem: (order.get(stem, len(order)), -len(families[stem])))
    return next((families[stem] for stem in best if convincing(stem, families[stem])), [])


def _ranked(table: Table, first: str) -> list[str]:
    """``1st RSRP``, ``2nd RSRP`` and so on, if each has its ids beside it; else none."""

    def unnumbered(name: str) -> list[str]:
        return [re.sub(r"\d+(st|nd|rd|th)?$", "", word) for word in words(name) if word not in ORDINALS]

    columns = [
        name for name in table.cells if _rank(name) is not None and unnumbered(name) == unnumbered(first)
    ]
    ranks = (
        first in columns and len(columns) > 1 and not mentions(first, rf"{_ONE_CELL}|(sim|port|modem|ue)\d*")
    )
    return columns if ranks and _of_the_same_rank(table, columns, _COMPANIONS["station"]) else []


def lengthen(
    table: Table, columns: list[str], stations: Collection[str], *, insist: bool
) -> tuple[Table, Roles]:
    """A table with a row for each cell of ``columns`` that holds a measurement, and its new columns' roles.

    A station is named after its column, unless each column has one of ids beside it, as ``rsrp_2`` has
    ``pci_2``. Distances and the like that stand beside the columns follow them too. Columns that look like
    ranks and have no ids are refused, unless the user does ``insist`` or they are among known ``stations``.
    A line on which nothing was heard leaves one blank row.
    """
    groups, known = {"rate": columns}, all(_station_name(name) in stations for name in columns)
    for role, aliases in _COMPANIONS.items():
        beside = _companions(table, columns, aliases)
        if not beside and not known and (role == "station" or (role == "carrier" and "station" in groups)):
            beside = _of_the_same_rank(table, columns, aliases)
        if not beside and not known and role == "station":
            beside = _changing_ids(table, columns)
        if beside:
            groups[role] = beside
    stacked = {
        role: pd.concat([table.cells[c] for c in group], ignore_index=True) for role, group in groups.items()
    }
    roles: Roles = {role: (f"{group[0]} … {group[-1]}",) for role, group in groups.items()}
    if "station" in groups:  # the name tells what kind of id it is
        roles["station"] = ("pci" if _remainders(groups["station"][0], PHYSICAL_IDS) else "cell",)
    rows, size = len(table.lines), len(columns)
    (reward,) = roles["rate"]
    rewards = replace(table, cells=stacked["rate"].to_frame(reward), lines=np.tile(table.lines, size))
    heard, marks = _heard(rewards, reward)
    heard = heard.reshape(size, rows).T
    if "station" not in groups and not known and not insist:
        _check_ranks(
            table, columns, np.where(heard, values.numbers(rewards, reward).reshape(size, rows).T, np.nan)
        )
    row, column = np.nonzero(np.column_stack([heard, ~heard.any(axis=1)]))
    silent, column = column == size, column % size
    check_size(f"{table.name}, with a row for each measurement,", rows=len(row))
    if silent.all():
        raise InputError(f"{table.name} has no measurement in {columns[0]!r} to {columns[-1]!r}")

    cells = table.cells.drop(columns=[name for group in groups.values() for name in group]).iloc[row]
    added = {roles[role][0]: cells.iloc[column * rows + row].array for role, cells in stacked.items()}
    if "station" not in roles:
        names = [_station_name(name) for name in columns]
        roles["station"] = ("column name",)
        added["column name"] = pd.array(names if len(set(names)) == size else columns, TEXT).take(column)
    if silent.any():
        added = {name: pd.Series(own).mask(silent).array for name, own in added.items()}
    ids = f", with the ids in {groups['station'][0]!r} and the like" if "station" in groups else ""
    table.notices.append(
        f"{size} columns, {columns[0]!r} to {columns[-1]!r}, were read as one station each{ids} (--wide). "
        f"{heard.sum():,} of their {rows * size:,} cells hold a measurement."
    )
    if marks:
        spelled = ", ".join(f"{mark:g}" for mark in marks)
        count = reported(rewards, reward).sum() - heard.sum()
        table.repaired("placeholders", f"In {count:,} of those cells, {spelled} was taken to mean not heard")
    faults = {reason: flags[row] for reason, flags in table.faults.items()}
    cells = cells.reset_index(drop=True).assign(**added)
    long = replace(table, cells=cells, lines=table.lines[row], faults=faults)
    return replace(long, wide=_as_patterns(table, columns), stacked=tuple(added)), roles


def _as_patterns(table: Table, columns: list[str]) -> tuple[str, ...]:
    """One pattern that fits just these columns, or else their names."""
    start = _shared_start(columns)
    end = _shared_start([name[len(start) :][::-1] for name in columns])[::-1]
    pattern = f"{start}*{end}"
    fits = "," not in pattern and wide_columns(table, [pattern], ()) == columns
    return (pattern,) if fits else tuple(columns)


def _shared_start(names: list[str]) -> str:
    shared = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in shared)


def _heard(table: Table, column: str) -> tuple[Bools, list[float]]:
    """The cells that are not blank and hold no mark for "not heard", and those marks."""
    if not table.options.allows("placeholders"):
        return reported(table, column), []
    numbers = values.numbers(table, column)
    marked = placeholders(numbers, column)
    left = numbers[np.isfinite(numbers) & ~marked]
    if is_power(left) and (floor := left.min()) <= -100 and 0.3 < (left == floor).mean() < 1:
        marked |= numbers == floor
    return reported(table, column) & ~marked, np.unique(numbers[marked]).tolist()


def _station_name(column: str) -> str:
    """``"RSRP_ap1 (dBm)"`` gives ``"ap1"``."""
    return (
        _REWARD.sub("", re.sub(r"(?i)[\s_(\[]+(dBm?|[kmg]?bps)[)\]]?$", "", column)).strip(" _-.:()[]")
        or column
    )


def _companions(table: Table, columns: list[str], aliases: tuple[str, ...]) -> list[str] | None:
    """For each column, another whose name has one of ``aliases`` in place of the reward's word."""
    beside = defaultdict(list)
    for name in table.cells:
        for rest in _remainders(name, aliases) if name not in columns else ():
            beside[rest].append(name)
    found = []
    for column in columns:
        rests = _remainders(column, ALIASES["rate"]) or {key(column)}
        if not (names := [name for rest in sorted(rests) for name in beside[rest]]):
            return None
        physical = [name for name in names if _remainders(name, PHYSICAL_IDS)]
        found.append(min(physical or names, key=lambda name: values.missing(table.cells[name]).sum()))
    return found


def _of_the_same_rank(table: Table, columns: list[str], aliases: tuple[str, ...]) -> list[str] | None:
    """For each column, one of ``aliases`` with the same number in its name: ``PCI1`` for ``N1_RSRP``."""
    beside: dict[int | None, str] = {}
    for name in table.cells.columns.drop(columns):
        bare = [re.sub(r"\d+$", "", word) for word in words(name) if not re.fullmatch(RANKS, word)]
        if rank(" ".join(word for word in bare if word not in ORDINALS), aliases):
            better = _remainders(name, PHYSICAL_IDS) and not _remainders(
                beside.get(_rank(name), ""), PHYSICAL_IDS
            )
            if better or _rank(name) not in beside:
                beside[_rank(name)] = name
    ranks = [_rank(name) for name in columns]
    return (
        [beside[at] for at in ranks] if len(set(ranks)) == len(ranks) and set(ranks) <= set(beside) else None
    )


def _changing_ids(table: Table, columns: list[str]) -> list[str] | None:
    """For each column, one such as ``gw1_id`` of the same number, if the ids in them change hands."""
    beside = {_rank(name): name for name in table.cells.columns.drop(columns) if mentions(name, _ANY_ID)}
    found = [beside.get(_rank(name)) for name in columns]
    if None in found or len(set(found)) < len(columns):
        return None
    first, last = (set(values.labels(table, (str(found[at]),))[1]) for at in (0, -1))
    return list(map(str, found)) if len(first) > 1 and first & last else None


def _rank(name: str) -> int | None:
    numbers = re.findall(r"\d+", " ".join(word for word in words(name) if not re.fullmatch(r"\dg", word)))
    return (
        int(numbers[-1])
        if numbers
        else next((ORDINALS[word] for word in words(name) if word in ORDINALS), None)
    )


def _check_ranks(table: Table, columns: list[str], rewards: Floats) -> None:
    """``rows × columns`` rewards that fall from left to right are ranks, not stations."""
    steps = np.diff(rewards, axis=1)
    falling = np.isfinite(steps).sum() >= 10 and (steps > 0).sum() <= 0.02 * np.isfinite(steps).sum()
    worded = [
        word for name in columns for word in words(name) if re.fullmatch(RANKS, word) or word in ORDINALS
    ]
    remedy = f"pass --column {shlex.quote(f'rate={columns[0]}')} for the first alone"
    if len(worded) >= len(columns) and (falling or not all(re.fullmatch(r"n\d+", word) for word in worded)):
        raise InputError(
            f"{table.name}: {columns[0]!r} to {columns[-1]!r} look like ranks, and no columns of ids say "
            f"which station holds each; {remedy}, or --wide PATTERN if each is one station"
        )
    if falling:
        table.notices.append(
            f"{columns[0]!r} to {columns[-1]!r} are in falling order on every line, so they may be ranks "
            f"and not stations; if so, {remedy}."
        )


def _remainders(name: str, aliases: tuple[str, ...]) -> set[str]:
    text = "".join(split_unit(re.sub(r"(?i)\(dBm?\)", "", name))[0])
    return {text.replace(alias, "", 1) for alias in aliases if alias in text}

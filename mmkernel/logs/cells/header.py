"""Which row of a file names its columns, if any does."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import zip_longest

import numpy as np
import pandas as pd

from mmkernel.errors import InputError
from mmkernel.logs.cells.text import Row
from mmkernel.logs.names import key, spellings
from mmkernel.logs.powers import is_power
from mmkernel.logs.vocabulary import BLANKS, KNOWN_UNITS, REWARD_UNITS

_NUMERAL = re.compile(r"\s*(?![2-6][Gg][ _-]?[A-Za-z])[-+−(]?[.,]?\d")
"""How a number begins. ``5G RSRP`` is a name."""
_ALIGNED = re.compile(r"\d\S* {2,}[-+]?\d\S* +[-+]?\d")
_SHOWN = 12


def split_header(
    top: list[Row], known: Collection[str], name: str, notices: list[str]
) -> tuple[list[str], list[Row]]:
    """The column names, and the rows below them, from a file's first rows.

    ``known`` are the keys of the names to look for. If they include numbers and no row holds names, the
    columns are numbered from 1.
    """
    _refuse_console(top, known, name)
    width = Counter(len(cells) for _, cells in top).most_common(1)[0][0]
    first = next(at for at, (_, cells) in enumerate(top) if len(cells) == width)
    at = max(range(len(top)), key=lambda row: header_score(top[row][1], known))
    line, header = top[at]
    words = {word for word in known if not word.isdecimal()}
    named = any(not words.isdisjoint(spellings(cell)) for cell in header)
    if _is_data(top[first][1], top[first:]) and not (
        named and (at < first or not _is_data(header, top[at:]))
    ):
        if len(words) < len(known):
            skipped = f" The lines above line {top[first][0]} were skipped." * (first > 0)
            notices.append(f"{name} has no row of column names, so its columns are numbered from 1.{skipped}")
            return [str(number) for number in range(1, width + 1)], top[first:]
        below = top[at + 1][1] if at + 1 < len(top) else []
        names = (cell for cell, under in zip_longest(header, below) if cell and cell != under)
        if all(words.isdisjoint(spellings(cell)) for cell in names) and (
            at >= first or 2 * len(header) < width
        ):
            raise _no_header(name, [cells for _, cells in top[first:] if len(cells) == width])
    numerals = sum(bool(_NUMERAL.match(cell)) for cell in header)
    if 2 * numerals >= len(header) and not any(word in known for cell in header for word in spellings(cell)):
        raise _no_header(name, [cells for _, cells in top[first:] if len(cells) == width])
    if at:
        notices.append(f"The column names are on line {line}; the lines above were skipped.")
    return header, top[at + 1 :]


def header_score(cells: list[str], known: Collection[str]) -> int:
    """Higher for a row that is more like one of names."""
    texts = {cell for cell in cells if cell.strip() and not _NUMERAL.match(cell)}
    return len(texts) + 2 * sum(any(word in known for word in spellings(text)) for text in texts)


def is_units(cells: list[str]) -> bool:
    """Whether a row gives the units of the columns."""
    marked = any(is_unit(key(cell)) or cell.startswith(("[", "(")) for cell in cells)
    marked |= {cell.strip() for cell in cells} <= {"", "-"}
    return marked and not any(map(_NUMERAL.match, cells))


def is_unit(word: str) -> bool:
    """Whether a key is that of a unit."""
    return word in KNOWN_UNITS or word in REWARD_UNITS


def _is_data(cells: list[str], rows: list[Row]) -> bool:
    """Whether a row has numbers, and no word above a column of numbers. ``0, 1, 2`` are names."""
    texts = [cell.strip() for cell in cells]
    if any(texts == [str(number + start) for number in range(len(texts))] for start in (0, 1)):
        return False

    def numeric(column: int) -> bool:
        below = [own[column] for _, own in rows[1:20] if column < len(own)]
        return 2 * sum(bool(_NUMERAL.match(cell)) for cell in below) > len(below)

    worded = (at for at, text in enumerate(texts) if text.lower() not in BLANKS and not _NUMERAL.match(text))
    return any(map(_NUMERAL.match, texts)) and not any(map(numeric, worded))


def _refuse_console(top: list[Row], known: Collection[str], name: str) -> None:
    """Refuse a table that is lined up with spaces inside the fields that a separator marks off."""
    lines = ("\t".join(cells) for _, cells in top)
    aligned = sum("  " in line and bool(_ALIGNED.search(line)) for line in lines)
    if 2 * aligned < len(top):
        return
    for line, cells in top:
        crowded = any(sum(word in known for word in cell.lower().split()) > 1 for cell in cells)
        if crowded and all(key(cell) not in known for cell in cells):
            raise InputError(
                f"{name} is a console's table, with its columns aligned by spaces under the names on line "
                f"{line}, and such a table cannot be read; export the measurements as CSV or JSON instead "
                "(srsRAN has metrics_csv_enable for that)"
            )


def _no_header(name: str, rows: list[list[str]]) -> InputError:
    shown = ", ".join(f"{at}={cell.strip()[:30]!r}" for at, cell in enumerate(rows[0][:_SHOWN], 1))
    powers = [at for at, cells in enumerate(zip(*rows, strict=True), 1) if _holds_powers(cells)]
    number = powers[0] if len(powers) == 1 else "NUMBER"
    return InputError(
        f"{name} has no row of column names, and begins {shown}{', …' * (len(rows[0]) > _SHOWN)}; "
        f"name its columns by number, as in --column rate={number}, if it is the log; "
        "any other file needs a first line of names"
    )


def _holds_powers(cells: tuple[str, ...]) -> bool:
    """Whether a column varies as dBm do. A western longitude has their size, but hardly varies."""
    numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce").dropna().to_numpy(float)
    return 2 * len(numbers) > len(cells) and is_power(numbers) and bool(np.ptp(numbers) >= 1)

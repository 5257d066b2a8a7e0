"""Cells to numbers and labels."""

import contextlib
import itertools
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.errors import InputError
from mmkernel.logs.cells.table import TEXT, Table
from mmkernel.logs.vocabulary import BLANKS, NO_VALUE

NUMERAL = r"[-+−–(]?[.,]?[\d０-９]"
"""How a number begins."""
_MISSING = list(BLANKS)
_BLANKS = pa.array(BLANKS, pa.large_string())
_NO_TEXT = pa.scalar("", pa.large_string())
_NO_VALUE_TEXT = pa.array(
    [f"{min(int(mark), 2**63 - 1)}{ending}" for mark in NO_VALUE for ending in ("", ".0")], pa.large_string()
)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_SURE_POINT = re.compile(r"(?:^| )[-+]?(?:\d+\.(?:\d\d?|\d{4,})|0\.\d+)(?: |$)")
_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def texts(column: pd.Series) -> pd.Series:
    """A column as trimmed text, empty where it held nothing."""
    return pd.Series(pd.array(_trimmed(column), TEXT), column.index, name=column.name)


def missing(column: pd.Series) -> Bools:
    """Where a cell is empty or holds a mark such as ``-`` or ``n/a``."""
    if column.dtype.kind in "biufmM":
        return column.isna().to_numpy(bool)
    return np.array(_is_blank(_trimmed(column)), bool)


def _trimmed(column: pd.Series) -> pa.Array:
    """:func:`texts` in Arrow. An export has hundreds of columns, and pandas adds a toll for each."""
    text = pa.array(column if column.dtype == TEXT else column.astype(TEXT), pa.large_string())
    return pc.utf8_trim_whitespace(pc.fill_null(text, _NO_TEXT))


def _is_blank(text: pa.Array) -> pa.Array:
    return pc.is_in(pc.utf8_lower(text), _BLANKS)


def reported(table: Table, column: str, *, numeric: bool = False) -> Bools:
    """Where a column is not :func:`missing`.

    A column that is read anyway tells that at little cost, by its labels or, if ``numeric``, its numbers.
    """

    def find() -> Bools:
        if (coded := table.recalled(("labels", column))) is not None:
            return coded[0] >= 0
        found = np.zeros(len(table.lines), bool)
        with contextlib.suppress(InputError):  # reading the column will say what is wrong with it
            found = np.isfinite(numbers(table, column)) if numeric else found
        if not found.all():
            found[~found] = ~missing(table.cells[column][~found])
        return found

    return table.remembered(("reported", column), find)


def filled_sample(column: pd.Series, size: int = 200) -> pd.Series:
    """The first cells that hold a value, as text."""
    for part in (column.iloc[: 5 * size], column):
        text = _trimmed(part)
        text = text.filter(pc.invert(pc.or_(_is_blank(text), pc.is_in(text, _NO_VALUE_TEXT))))
        if len(text) or len(part) == len(column):
            break
    return pd.Series(pd.array(text[:size], TEXT))


def has_words(column: pd.Series) -> bool:
    """Whether any cell has two letters in a row."""
    return bool(pc.any(pc.match_substring_regex(pc.unique(_trimmed(column)), r"\pL\pL")).as_py())


def sample_of(table: Table, column: str) -> pd.Series:
    """The :func:`filled_sample` of one of a table's columns."""
    return table.remembered(("sample", column), lambda: filled_sample(table.cells[column]))


def begins_with_numbers(table: Table, column: str) -> bool:
    """Whether any of a column's first values is a number, and not a list such as ``-99;-101``."""
    sample = sample_of(table, column)
    first = Table(table.name, sample.to_frame(column), table.lines[: len(sample)], table.options)
    try:
        return bool(np.isfinite(numbers(first, column)).any())
    except InputError:  # they are numbers, whose decimal mark is in doubt
        return True


def first_texts(column: pd.Series, size: int = 5) -> list[str]:
    """A few values from the first thousand rows, as text. It is far quicker than :func:`filled_sample`."""
    for rows in (size, 1000):
        part = column.iloc[:rows]
        if rows > size and part.dtype == TEXT:
            part = part[~missing(part)].iloc[:size]
        cells = (str(cell).strip() for cell in part.tolist())
        if found := list(itertools.islice((cell for cell in cells if cell.lower() not in BLANKS), size)):
            break
    return found


def captured(text: pd.Series, pattern: str) -> list[Floats]:
    """The number that each named group of a pattern captures in each cell; NaN where it captures none."""
    parts = pc.extract_regex(pa.array(text.astype(TEXT)), pattern)
    fields = (pd.Series(pd.array(pc.struct_field(parts, at), TEXT)) for at in range(parts.type.num_fields))
    return [_cast(field.mask(field == "")) for field in fields]


def as_number(text: str) -> float | None:
    """A number as a user types it in an option; ``None`` for other text."""
    text = text.strip().replace("−", "-")
    return float(text) if re.fullmatch(_PLAIN, text) else None


def blanked(column: pd.Series, marks: list[str]) -> pd.Series:
    """A column without the cells that equal one of ``marks``, as text or as numbers."""
    numbers = [number for mark in marks if (number := as_number(mark)) is not None]
    if column.dtype.kind in "iuf":
        return (column if column.dtype.kind == "f" else column.convert_dtypes()).mask(column.isin(numbers))
    text = texts(column)
    marked = text.str.lower().isin([mark.strip().lower() for mark in marks])
    if numbers:
        plain = text.str.replace(",", ".", regex=False).str.replace("−", "-", regex=False)
        marked |= np.isin(_cast(plain.where(plain.str.fullmatch(_PLAIN))), numbers)
    return text.mask(marked, "") if marked.any() else column


def labels(table: Table, columns: tuple[str, ...]) -> tuple[Ints, list[str]]:
    """Each row's index into the distinct ids, which join ``columns`` with ``/``; -1 where one is missing."""
    codes, names = _labels(table, columns[0])
    for column in columns[1:]:
        codes, names = joined(codes, names, *_labels(table, column))
    return codes, names


def _labels(table: Table, column: str) -> tuple[Ints, list[str]]:
    return table.remembered(("labels", column), lambda: _factorised(table.cells[column]))


def _factorised(column: pd.Series) -> tuple[Ints, list[str]]:
    codes, raw = pd.factorize(column if column.dtype.kind in "biuf" else column.astype(TEXT))
    if are_digits(plain := [str(name) for name in raw.tolist()]):
        return codes, plain
    distinct = pd.Series(raw)
    names = tidy(texts(distinct).str.replace(r"^(-?\d+)\.0$", r"\1", regex=True))
    merged, kept = pd.factorize(names.mask(missing(distinct) | (names == "")))
    return np.append(merged, -1)[codes], list(kept)


def are_digits(names: list[str]) -> bool:
    """Whether names are all short whole numbers, as most ids are. Those need no tidying."""
    return all(name.isascii() and name.isdecimal() and len(name) < 12 for name in names)


def joined(codes: Ints, names: list[str], more_codes: Ints, more_names: list[str]) -> tuple[Ints, list[str]]:
    """Two columns of ids as one, with ``/`` between the parts."""
    known, both = (codes >= 0) & (more_codes >= 0), np.full(len(codes), -1)
    both[known], pairs = pd.factorize((codes * len(more_names) + more_codes)[known])
    parts = (divmod(pair, len(more_names)) for pair in pairs.tolist())
    return both, [f"{names[first]}/{more_names[second]}" for first, second in parts]


def tidy(names: pd.Series) -> pd.Series:
    """Ids that look the same, spelled the same."""
    names = names.str.normalize("NFC").str.replace("[\u00ad\u200b-\u200f\u2060\ufeff]", "", regex=True)
    names = names.str.replace("[ \u00a0\u2000-\u200a\u202f\u3000]+", " ", regex=True).str.strip()
    # An apostrophe before a formula sign is a spreadsheet's mark for text, as write_csv leaves it.
    return names.str.replace(r"^'([-+=@])", r"\1", regex=True)


def natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts ``ap2`` before ``ap10``."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part), part) if at % 2 else (0, part) for at, part in enumerate(parts)]


def numbers(table: Table, column: str) -> Floats:
    """A column as floats, NaN where a cell is not a finite number."""
    return table.remembered(("numbers", column), lambda: _numbers(table, column)).copy()


def _numbers(table: Table, column: str) -> Floats:
    cells = table.cells[column]
    if cells.dtype.kind in "biuf":
        values = cells.to_numpy(np.float64, na_value=np.nan)
    else:
        values = _parse(table, column, texts(cells))
    return np.where(np.isfinite(values), values, np.nan)


def _parse(table: Table, column: str, text: pd.Series) -> Floats:
    mark = table.options.decimal or _first_mark(text.iloc[:1000])
    if mark == "." or not text.str.contains(".", regex=False).any():
        try:
            return _cast(text.mask(text.isin(_MISSING)) if mark != "," else text.str.replace(",", "."))
        except pa.ArrowInvalid:
            pass
    text = _plain_signs(text)
    mark = table.options.decimal or _shown_mark(text) or _mark_from_elsewhere(table, column, text)
    group = r"[ '’.]" if mark == "," else r"[ '’,]"
    grouped = text.str.fullmatch(_GROUPED.format(group) + rf"(?:[{mark}]\d*)?")
    text = text.mask(grouped, text.str.replace(group, "", regex=True))
    if mark == ",":
        text = text.mask(text.str.contains(".", regex=False), "").str.replace(",", ".", regex=False)
    return _cast(text.where(text.str.fullmatch(_PLAIN)))


def _cast(text: pd.Series) -> Floats:
    return np.asarray(pa.array(text).cast(pa.float64()), np.float64)


def _plain_signs(text: pd.Series) -> pd.Series:
    """Undo full-width digits, typographic minus signs, a unit of dB, and the negatives ``(5)`` and ``5-``."""
    if text.str.contains(r"[^ -~]").any():
        text = text.str.normalize("NFKC").str.replace("[−–]", "-", regex=True).str.removesuffix("°")
    text = text.str.replace(r"(?i)\s*dBm?$", "", regex=True)
    if text.str.contains(r"\d[-)]$").any():
        text = text.str.replace(r"^\(([\d.,]+)\)$", r"-\1", regex=True)
        text = text.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    return text


def _first_mark(text: pd.Series) -> str | None:
    """:func:`_shown_mark`, which a few cells with no comma seldom need."""
    joined = " ".join(text.tolist())
    if "," in joined or ("." in joined and not _SURE_POINT.search(joined)):
        return _shown_mark(text)
    return "." if "." in joined else None


def _shown_mark(text: pd.Series) -> str | None:
    """The decimal mark of most values that can be read only one way, unlike ``1,234``."""
    votes = {}
    for mark, other in (".,", ",."):
        decimal = text.str.fullmatch(rf"[-+]?[\d {other}]*[{mark}]\d+(?:[eE][-+]?\d+)?")
        grouped = text.str.fullmatch(_GROUPED.format(f"[{mark}]"))
        several_groups = text.str.fullmatch(_GROUPED.format(f"[{other}]") + rf"[{other}]\d{{3}}")
        votes[mark] = int(((decimal & ~grouped) | several_groups).sum())
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _mark_from_elsewhere(table: Table, column: str, text: pd.Series) -> str:
    unclear = text.str.fullmatch(_GROUPED.format("[.,]")).to_numpy(bool)
    if not unclear.any():
        return "."
    shown = {_shown_mark(texts(cells.iloc[:1000])) for _, cells in table.cells.items()}
    marks = [mark for mark in shown if mark]
    if len(marks) == 1:
        example = text[unclear].iloc[0]
        if marks[0] == "," or "," in example:
            table.assumed["decimal"] = marks[0]
        if marks[0] not in example:
            table.notices.append(
                f"{unclear.sum():,} values such as {example!r} in {column!r} were read as thousands, since "
                f"other columns have the decimal mark {marks[0]!r}; if that is wrong, pass --decimal."
            )
        return marks[0]
    if not text[unclear].str.contains(",").any():
        return "."
    row = unclear.argmax()
    raise InputError(
        f"{table.name}, line {table.lines[row]}: {text.iloc[row]!r} in {column!r} may have a decimal comma "
        "or a thousands separator; pass --decimal , or --decimal ."
    )

"""One table out of a file of any format, compressed or not, or a DataFrame."""

import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from mmkernel.errors import InputError
from mmkernel.io import PathLike, as_utf8, read_unpacked
from mmkernel.logs import options as limits
from mmkernel.logs.cells.documents import records_of
from mmkernel.logs.cells.documents.record import Record, is_reward
from mmkernel.logs.cells.header import header_score, is_unit, is_units, split_header
from mmkernel.logs.cells.text import Row, Text
from mmkernel.logs.names import EVERY_ALIAS, key
from mmkernel.logs.options import ReadOptions, Rules, check_size

Source: TypeAlias = PathLike | pd.DataFrame
Question: TypeAlias = tuple[str, ...]
"""What is asked, and then the columns of which it is asked."""
TEXT = pd.StringDtype("pyarrow")

_HEADER_ROWS = 200
_CHUNK_ROWS = 300  # few enough to stay in cache and not to wake the garbage collector
_A_PIN = "only a name and a place"
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The rows under a header, blank ones left out. Cells of text files and worksheets are still text."""

    name: str
    cells: pd.DataFrame
    """Column names are distinct text: a repeated one gets `` #2``."""
    lines: NDArray[np.int64]
    """Each row's line in the file or worksheet; in formats that have no lines, its position from 1."""
    options: Rules
    units: dict[str, str] = field(default_factory=dict)
    """By column, from a row of units under the header."""
    faults: dict[str, NDArray[np.bool_]] = field(default_factory=dict)
    """Rows that are not data, by reason."""
    notices: list[str] = field(default_factory=list)
    wide: tuple[str, ...] = ()
    """Names or patterns of the columns of one station each, if each line has become a row for each."""
    stacked: tuple[str, ...] = ()
    """The columns that were made by stacking those, and the ones that stood beside them."""
    read_as: dict[str, str] = field(default_factory=dict)
    """By column, in words, the unit that its values showed."""
    assumed: dict[str, str] = field(default_factory=dict)
    """By field of :class:`ReadOptions`, what was taken for it where the file left it open."""
    restated: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By the user's condition or mark, the same with the columns in place of any role that it names."""
    repairs: set[str] = field(default_factory=set)
    """The names of those that changed something."""

    def repaired(self, name: str, what: str) -> None:
        """Record a repair, with a notice of ``what`` it did and of its switch."""
        self.repairs.add(name)
        self.notices.append(f"{what}; --no-repair {name} switches that off.")

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        """A table with these columns added or replaced, which remembers what was found of the others."""
        cells = self.cells.copy(deep=False)
        for name, values in columns.items():
            cells[name] = values
        changed = replace(self, cells=cells)
        kept = (question for question in self._answers if columns.keys().isdisjoint(question[1:]))
        changed._answers.update({question: self._answers[question] for question in kept})
        return changed

    def remembered(self, question: Question, answer: Callable[[], Any]) -> Any:
        """What ``answer`` returns, worked out once for these cells, however many stages ask."""
        if question not in self._answers:
            self._answers[question] = answer()
        return self._answers[question]

    def recalled(self, question: Question) -> Any:
        """The answer that is remembered, or ``None``."""
        return self._answers.get(question)

    @cached_property
    def _answers(self) -> dict[Question, Any]:
        return {}

    def forget(self) -> None:
        """Free the memory of what was remembered."""
        self._answers.clear()


def spell_rows(count: int | np.integer) -> str:
    """``"1 row"`` or ``"1,200 rows"``."""
    return f"{count:,} row{'' if count == 1 else 's'}"


def spell_lines(lines: tuple[int, ...]) -> str:
    """``"lines 3, 8, 9, 12, 40 and 7 more"``."""
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"


def read_table(source: Source, options: ReadOptions | None = None, *, names: Collection[str] = ()) -> Table:
    """Read a table, telling its format from its content. ``names`` help to find the header."""
    rules = Rules.of(options)
    if isinstance(source, pd.DataFrame):
        return _from_frame("the DataFrame", source, rules)
    name, known = str(source), EVERY_ALIAS | {key(name) for name in names}
    data = read_unpacked(source, limits.MAX_BYTES)
    if data.startswith(b"PAR1"):
        return _from_frame(name, _parquet(data, name), rules)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file; save it as xlsx or CSV")
    empty = Table(name, pd.DataFrame(), np.empty(0, np.int64), rules)
    if data.startswith(b"PK\x03\x04"):
        return _from_rows(empty, _sheet_rows(data, empty, known), known)
    data = _as_utf8(data, empty)
    if (records := records_of(data, name, names, empty.notices)) is not None:
        return _from_records(empty, records)
    text = Text(data, name)
    del data
    return _from_rows(empty, text.rows(), known, text)


def _as_utf8(data: bytes, table: Table) -> bytes:
    text = as_utf8(data, table.name, table.options.encoding, table.notices)
    if table.notices and text == data.decode("cp1252", errors="replace").encode():
        table.assumed["encoding"] = "cp1252"
    return text


def _parquet(data: bytes, name: str) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(name, rows=file.metadata.num_rows, columns=file.metadata.num_columns)
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file") from error


def _sheet_rows(data: bytes, table: Table, known: frozenset[str]) -> Iterator[Row]:
    import openpyxl  # a tenth of a second that other formats need not pay

    name, wanted = table.name, table.options.sheet

    def rows(title: str) -> Iterator[Row]:
        book[title].reset_dimensions()  # some writers state a wrong size
        for line, values in enumerate(book[title].iter_rows(values_only=True), 1):
            yield line, ["" if value is None else str(value) for value in values]

    def best_header(title: str) -> int:
        top = itertools.islice(rows(title), _HEADER_ROWS)
        return max((header_score(cells, known) for _, cells in top), default=0)

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(f"{name}, unpacked,", size_bytes=sum(part.file_size for part in archive.infolist()))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        if wanted is not None and wanted not in titles:
            raise InputError(f"{name} has no sheet {wanted!r}; it has {', '.join(map(repr, titles))}")
        title = wanted or max(titles, key=best_header)
        if wanted is None and len(titles) > 1:
            table.assumed["sheet"] = title
            table.notices.append(f"Read the sheet {title!r}, one of {len(titles)}; --sheet picks another.")
        yield from rows(title)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, OSError, EOFError) as error:
        raise InputError(f"{name} is damaged, or is an archive and not an xlsx workbook") from error


def _from_frame(name: str, frame: pd.DataFrame, options: Rules) -> Table:
    check_size(name, rows=len(frame), columns=frame.shape[1])
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    cells = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    if cells.empty:
        raise InputError(f"{name} has no rows")
    cells = cells.set_axis(_distinct([str(column) for column in cells.columns]), axis=1)
    return Table(name, cells, np.arange(1, len(cells) + 1), options)


def _from_rows(table: Table, rows: Iterator[Row], known: frozenset[str], text: Text | None = None) -> Table:
    """Fill an empty table."""
    name = table.name
    filled = (row for row in rows if "".join(row[1]).strip() and not row[1][0].startswith("```"))
    top = list(itertools.islice(filled, _HEADER_ROWS))
    if not top:
        raise InputError(f"{name} is empty")
    check_size(name, columns=max(len(cells) for _, cells in top))
    header, body = split_header(top, known, name, table.notices)
    units = [key(cell) for cell in body.pop(0)[1]] if body and is_units(body[0][1]) else []
    if not body:
        raise InputError(f"{name} has column names but no rows")
    plain = text.columns(body[0][0], len(body[0][1])) if text and len(body[0][1]) >= len(header) else None
    if plain is None:
        cells, lines = _gather(name, itertools.chain(body, filled), len(header))
    else:
        cells, lines = _without_blank_rows(plain, body[0][0])
    header += [""] * (cells.shape[1] - len(header))
    last_named = max(column for column, title in enumerate(header) if title.strip())
    if table.options.allows("extra-fields"):
        cells = _close_gaps(cells, last_named + 1, table)
    beyond = _filled(cells.iloc[:, last_named + 1 :])
    faults = {"more values than column names": beyond.any(axis=1).to_numpy(bool)}
    if table.options.allows("totals") and _is_total(cells):
        faults["a row of totals"] = lines == lines[-1]
        table.repaired("totals", f"1 row, on line {lines[-1]}, holds totals and was left out")
    cells = cells.set_axis(_distinct(header), axis=1)
    unused = [cells.columns[column] for column in beyond if not beyond[column].any()]
    by_column = {column: unit for column, unit in zip(cells, units, strict=False) if is_unit(unit)}
    return replace(table, cells=cells.drop(columns=unused), lines=lines, units=by_column, faults=faults)


def _from_records(table: Table, records: Iterator[Record]) -> Table:
    """Fill an empty table, with a column for each name that any record has."""
    name = table.name
    columns: dict[str, None] = {}
    faults: list[str] = []

    def rows() -> Iterator[Row]:
        for line, values, fault in records:
            if not values.keys() <= columns.keys():
                columns.update(dict.fromkeys(values))
                check_size(name, columns=len(columns))
            faults.append(fault or (_A_PIN if values.keys() <= {"name", "lon", "lat"} else ""))
            yield line, [values.get(column, "") for column in columns]

    try:
        cells, lines = _gather(name, rows(), 0)
        header = _distinct([column.encode().decode() for column in columns])
    except UnicodeError as error:
        raise InputError(f"{name} holds an escape that is half a character; export it again") from error
    if cells.empty:
        raise InputError(f"{name} holds no records: no JSON object, feature, placemark or point with values")
    reasons, measured = np.array(faults, object), any(map(is_reward, columns))
    found = {why: reasons == why for why in dict.fromkeys(faults) if why and (measured or why != _A_PIN)}
    return replace(table, cells=cells.set_axis(header, axis=1), lines=lines, faults=found)


def _gather(name: str, rows: Iterator[Row], width: int) -> tuple[pd.DataFrame, NDArray[np.int64]]:
    """Pack rows into Arrow columns a chunk at a time: Python strings take five times the memory."""
    columns: list[list[Any]] = [[] for _ in range(width)]
    lines: list[int] = []
    while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
        numbers, cells = zip(*chunk, strict=True)
        check_size(name, rows=len(lines) + len(chunk), columns=max(map(len, cells)))
        texts = list(itertools.zip_longest(*cells, fillvalue=""))
        columns += [[pa.array([""] * len(lines), pa.large_string())] for _ in texts[len(columns) :]]
        for column, values in itertools.zip_longest(columns, texts, fillvalue=[""] * len(chunk)):
            column.append(pa.array(values, pa.large_string()))
        lines += numbers
    packed = {at: pd.array(pa.concat_arrays(parts), TEXT) for at, parts in enumerate(columns)}
    return pd.DataFrame(packed), np.array(lines)


def _without_blank_rows(columns: list[Any], line: int) -> tuple[pd.DataFrame, NDArray[np.int64]]:
    cells = pd.DataFrame({at: pd.array(column, TEXT) for at, column in enumerate(columns)})
    blank = (cells[0].str.strip() == "").to_numpy(bool, copy=True)
    if blank.any():
        blank[blank] = ~_filled(cells[blank]).any(axis=1).to_numpy(bool)
        cells = cells[~blank].reset_index(drop=True)
    return cells, line + np.flatnonzero(~blank)


def _filled(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.apply(lambda column: column.str.strip() != "")


def _close_gaps(cells: pd.DataFrame, width: int, table: Table) -> pd.DataFrame:
    """Mend rows that are one value too long for a blank which no other row has, as ns-3 writes them."""
    if cells.shape[1] <= width or not (long := _filled(cells[[width]])[width].to_numpy(bool)).any():
        return cells
    filled = _filled(cells.iloc[:, :width]).to_numpy(bool)
    gaps = np.flatnonzero(~filled[long].any(axis=0) & filled[~long].all(axis=0))
    if len(gaps) != 1 or gaps[0] == 0 or (long.sum() < 2 < len(long)):
        return cells
    for at in range(gaps[0], width + 1):
        cells[at] = cells[at].mask(long, cells[at + 1] if at < width else "")
    what = f"{long.sum():,} rows have a blank extra field after value {gaps[0]}, which was skipped"
    table.repaired("extra-fields", what)
    return cells


def _is_total(cells: pd.DataFrame) -> bool:
    """Whether the last row has a label such as "Total" that no other row has."""
    last = cells.iloc[-1]
    return any(_TOTAL.fullmatch(last[at].strip()) and (cells[at] == last[at]).sum() == 1 for at in cells)


def _distinct(header: list[str]) -> list[str]:
    names: list[str] = []
    for position, text in enumerate(header, 1):
        base = text.strip() or f"column {position}"
        tries = itertools.chain([base], (f"{base} #{repeat}" for repeat in itertools.count(2)))
        names.append(next(name for name in tries if name not in names))
    return names

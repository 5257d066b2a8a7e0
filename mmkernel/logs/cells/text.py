"""Delimited text: its encoding, its separator and its rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv

from mmkernel.errors import InputError
from mmkernel.logs.options import check_size

Row = tuple[int, list[str]]
"""The line on which a row starts, from 1, and its cells."""

_SEPARATORS = "\t;,|"
_SAMPLE_BYTES = 2**18


class Text:
    """A delimited file, from its bytes in UTF-8."""

    def __init__(self, data: bytes, name: str) -> None:
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > len(data[:4096]) / 50:
            raise InputError(f"{name} is not a table: expected CSV, TSV, Parquet, xlsx, JSON, KML or GPX")
        data = data.replace(b"\0", b"") if b"\0" in data else data  # padding
        data = re.sub(rb"\x1b\[[0-9;]*m", b"", data) if b"\x1b" in data else data  # terminal colours
        check_size(name, rows=max(data.count(end) if end in data else 0 for end in (b"\n", b"\r")) - 1)
        self.data, self.name = data, name
        self.separator = _separator(data[:_SAMPLE_BYTES].decode(errors="ignore"))

    def rows(self) -> Iterator[Row]:
        """Every row, blank ones included."""
        separator, stream = self.separator, io.TextIOWrapper(io.BytesIO(self.data), "utf-8", newline="")
        # Tab-separated exports do not escape their quotes, so a stray one is no fault there.
        reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=separator != "\t")
        line = 1
        try:
            for cells in reader:
                if reader.line_num > line + 1 and any(_holds_rows(cell, separator) for cell in cells):
                    raise csv.Error("a quoted value runs over several rows")
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{self.name}, line {line}: check the quotation marks ({error})") from error

    def columns(self, line: int, width: int) -> list[pa.ChunkedArray] | None:
        """The cells from ``line`` on, read quickly, if each row has ``width`` bare values."""
        data = self.data
        if self.separator not in _SEPARATORS or b'"' in data or b"```" in data:
            return None
        names = [str(at) for at in range(width)]
        try:
            table = pa_csv.read_csv(
                pa.BufferReader(data),
                pa_csv.ReadOptions(use_threads=False, skip_rows=line - 1, column_names=names),
                pa_csv.ParseOptions(delimiter=self.separator, quote_char=False, ignore_empty_lines=False),
                pa_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            )
        except pa.ArrowInvalid:
            return None
        return [pc.utf8_ltrim(column, " ") if b" " in data else column for column in table.columns]


def _holds_rows(cell: str, separator: str) -> bool:
    lines = cell.splitlines()
    return len(lines) > 2 and all(line.count(separator) > 1 for line in lines[1:-1])


def _separator(sample: str) -> str:
    """The separator that splits most lines into one number of fields."""
    if stated := re.match(r'"?sep=(.)"?\s*?[\r\n]', sample, re.IGNORECASE):
        return stated[1]
    lines = re.sub(r'"[^"]*"', "", sample).splitlines()[:500]

    def support(separator: str) -> float:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        usual = max(counts.values(), default=0)
        # Decimal commas can be as regular as the separator, but a header has none of them.
        named = any(separator in line and not re.search(r"\d[.,]\d", line) for line in lines)
        return (usual + counts.total()) * (1.0 if named else 0.5)

    best = max(_SEPARATORS, key=support)
    return best if support(best) or not all(" " in line.strip() for line in lines if line.strip()) else " "

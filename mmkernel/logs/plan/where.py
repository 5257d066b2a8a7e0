"""Conditions on rows, such as ``band == 78 and speed > 1``. The text is parsed here, and never run."""

import operator
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from mmkernel.basics import Bools
from mmkernel.errors import InputError
from mmkernel.logs.cells import times, values
from mmkernel.logs.cells.lookup import locate, resolve
from mmkernel.logs.cells.table import Table, read_table
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.names import key
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.plan.units import time_unit
from mmkernel.logs.roles import Roles

_COMPARISONS: dict[str, Callable] = {
    **{"==": operator.eq, "=": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_SYMBOLS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not", "[": "(", "]": ")"}
_KEYWORDS = ("and", "or", "not", "in")
_TOKEN = re.compile(
    r"""\s*(?:(?P<quoted>"[^"]*"|'[^']*'|`[^`]*`)|(?P<sign>[=!<>]=|&&|\|\||[=<>()\[\],&|!~])"""
    r"""|(?P<word>[^\s"'`=!<>()\[\],&|~]+))"""
)
_TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_DEEPEST = 50
LEFT_OUT = "left out by --where"


def rows_where(table: Table, roles: Roles, condition: str) -> Bools:
    """The rows that meet a condition. A blank cell meets no comparison but ``!=``.

    The left side of a comparison is a column or a role, and the right side is a number, text or a date.
    ``in (a, b)``, ``and``, ``or``, ``not`` and brackets work as in Python. A name alone asks for a true
    or non-zero value. Names and values that hold signs or brackets go in quotes.
    """
    parser = _Parser(table, roles, condition)
    rows = parser.either(0)
    parser.expect("end", "'and', 'or' or the end")
    table.restated[condition] = (parser.restated(),)
    return rows


class _Parser:
    def __init__(self, table: Table, roles: Roles, condition: str) -> None:
        self.table, self.roles, self.condition = table, roles, condition
        self.tokens: list[tuple[str, str]] = []
        self.starts: list[int] = []
        """Where each token begins in the text."""
        self.replaced: list[tuple[int, int, str]] = []
        """Where a role is named in the text, and its columns."""
        at = 0
        while match := _TOKEN.match(condition, at):
            text, at = match[0].strip(), match.end()
            self.starts.append(at - len(text))
            if match["quoted"]:
                self.tokens.append(("text", text[1:-1]))
            elif match["sign"] or text.lower() in _KEYWORDS:
                self.tokens.append((_SYMBOLS.get(text, text.lower()), text))
            else:
                self.tokens.append(("word", text))
        if condition[at:].strip():
            raise InputError(f"--where {condition!r}: a quotation mark is not closed")
        self.tokens = [("end", ""), *reversed(self.tokens)]

    @property
    def place(self) -> int:
        """Where the next token begins in the text."""
        return [*self.starts, len(self.condition)][len(self.starts) + 1 - len(self.tokens)]

    def columns(self, name: str, start: int) -> tuple[str, ...]:
        """Those that the name just read, which began at ``start``, stands for."""
        found = resolve(self.table, self.roles, name)
        if not locate(self.table, (name,)):
            self.replaced.append((start, self.place, "+".join(found)))
        return found

    def restated(self) -> str:
        text = self.condition
        for start, end, name in reversed(self.replaced):
            quote = next(mark for mark in "`\"'" if mark not in name or mark == "'")
            spelled = name if name.isidentifier() and name.lower() not in _KEYWORDS else quote + name + quote
            text = f"{text[:start]}{spelled} {text[end:]}"
        return text.strip()

    def take(self, *kinds: str) -> str | None:
        return self.tokens.pop()[1] if self.tokens[-1][0] in kinds else None

    def expect(self, kind: str, what: str) -> str:
        if (text := self.take(kind)) is None:
            found = repr(self.tokens[-1][1]) if len(self.tokens) > 1 else "the end"
            raise InputError(
                f"--where {self.condition!r}: expected {what}, not {found}; write it like "
                "\"band == 78 and 'Speed (km/h)' > 5\""
            )
        return text

    def either(self, depth: int) -> Bools:
        rows = self.both(depth)
        while self.take("or"):
            rows = rows | self.both(depth)
        return rows

    def both(self, depth: int) -> Bools:
        rows = self.term(depth)
        while self.take("and"):
            rows = rows & self.term(depth)
        return rows

    def term(self, depth: int) -> Bools:
        if depth > _DEEPEST:
            raise InputError(f"--where is nested over {_DEEPEST} deep")
        if self.take("not"):
            return ~self.term(depth + 1)
        if self.take("("):
            rows = self.either(depth + 1)
            self.expect(")", "a closing bracket")
            return rows
        start = self.place
        name = self.text("a column")
        if values.as_number(name) is not None and name not in self.table.cells:
            return self.between(name)
        columns = self.columns(name, start)
        if sign := self.take(*_COMPARISONS):
            return self.compare(columns, sign, self.text("a value"))
        if self.take("not"):
            self.expect("in", "'in'")
            return ~self.among(columns)
        if self.take("in"):
            return self.among(columns)
        return ~values.missing(self.table.cells[columns[0]]) & self.compare(columns, "!=", "false")

    def text(self, what: str) -> str:
        if (quoted := self.take("text")) is not None:
            return quoted
        parts = [self.expect("word", what)]
        while word := self.take("word"):
            parts.append(word)
        return " ".join(parts)

    def between(self, first: str) -> Bools:
        """``0 < speed``, or ``0 < speed <= 30``."""
        sign = self.take(*_COMPARISONS) or self.expect("<", "a comparison")
        start = self.place
        columns = self.columns(self.text("a column"), start)
        rows = self.compare(columns, sign.translate(str.maketrans("<>", "><")), first)
        return (
            rows & self.compare(columns, last, self.text("a value"))
            if (last := self.take(*_COMPARISONS))
            else rows
        )

    def among(self, columns: tuple[str, ...]) -> Bools:
        self.expect("(", "a list in brackets")
        rows = self.compare(columns, "==", self.text("a value"))
        while self.take(","):
            rows = rows | self.compare(columns, "==", self.text("a value"))
        self.expect(")", "a closing bracket")
        return rows

    def compare(self, columns: tuple[str, ...], sign: str, value: str) -> Bools:
        if sign == "!=":
            return ~self.compare(columns, "==", value)
        compare, number = _COMPARISONS[sign], values.as_number(_TRUTHS.get(value.lower(), value))
        if number is None and re.search(r"\d[-/:.]\d", value) and self.is_time(columns, compare):
            return self.compare_times(columns, compare, value)
        if compare is not operator.eq:
            if number is None:
                raise InputError(
                    f"--where {self.condition!r}: {sign} needs a number or a date, not {value!r}"
                )
            return compare(values.numbers(self.table, columns[0]), number)
        codes, names = values.labels(self.table, columns)
        meant = {_TRUTHS.get(value.lower(), value.casefold())}
        alike = [_TRUTHS.get(name.lower(), name.casefold()) in meant for name in names]
        rows = np.array([*alike, value == ""])[codes]
        if number is not None and len(columns) == 1 and abs(number) < 2**53:
            rows |= values.numbers(self.table, columns[0]) == number
        return rows

    def is_time(self, columns: tuple[str, ...], compare: Callable) -> bool:
        return columns == self.roles.get("time") or compare is not operator.eq

    def compare_times(self, columns: tuple[str, ...], compare: Callable, value: str) -> Bools:
        own = read_table(
            pd.DataFrame({"--where": [value]}), ReadOptions(date_order=self.table.options.date_order)
        )
        (moment,) = times.seconds(own, ("--where",), "s")
        if np.isnan(moment) or own.notices:
            raise InputError(f"--where {self.condition!r}: write {value!r} like 2024-05-02 10:30:00")
        stated = (
            FieldReader(self.table, {"time": columns}).unit("time")
            if columns == self.roles.get("time")
            else None
        )
        found = times.seconds(self.table, columns, stated or key(time_unit(self.table, columns)))
        return compare(found % times.DAY_S if moment < times.DAY_S else found, moment)

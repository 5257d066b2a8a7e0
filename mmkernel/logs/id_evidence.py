"""What the values of a column say about whether it holds ids, whatever it is called."""

import re
import shlex
from collections.abc import Iterator

from mmkernel.logs import values
from mmkernel.logs.columns import Roles, untaken
from mmkernel.logs.names import mentions
from mmkernel.logs.table import Table
from mmkernel.logs.vocabulary import DEVICES

_ADDRESS = r"(?i)(eui-)?(?=.*[a-f:-])[0-9a-f]{2}([:-]?[0-9a-f]{2}){5}(([:-]?[0-9a-f]{2}){2})?"
_CODE = r"(?i)[-+]?\d+([.,' ]\d{3})*(\.0)?|(0x)?[0-9a-f]{1,8}"
_SAMPLE_ROWS = 2000


def holds_codes(table: Table, column: str) -> bool:
    """Whether a column holds numbers, as a tracking area does, and not words such as "urban"."""
    sample = values.filled_sample(table.cells[column])
    return bool(sample.str.fullmatch(_CODE).mean() > 0.5 and sample.str.contains(r"\d").any())


def address_columns(table: Table, roles: Roles) -> list[str]:
    """The first column of MAC or EUI-64 addresses in which several recur, unless they are the devices'."""
    for name in untaken(table, roles):
        first = values.first_texts(table.cells[name])
        if not first or mentions(name, DEVICES) or not all(re.fullmatch(_ADDRESS, text) for text in first):
            continue
        if 1 < table.cells[name].nunique() <= len(table.lines) / 2:
            return [name]
    return []


def hints(table: Table, roles: Roles) -> Iterator[str]:
    """For a log with no station column: the one that tells apart the rows of one moment, if any does."""
    moment = [*roles.get("time", ()), *roles.get("vehicle", ())]
    if "time" not in roles:
        return
    top = table.cells.iloc[:_SAMPLE_ROWS]
    if top[moment].astype(str).duplicated(keep=False).mean() < 0.5:
        return
    for name in untaken(table, roles):
        own = top[[*moment, name]].astype(str)
        if own[name].nunique() <= len(top) / 3 and own.duplicated().mean() < 0.02:
            option = shlex.quote(f"station={name}")
            yield f"The rows of one moment differ in {name!r}; if it names stations, pass --column {option}."
            return

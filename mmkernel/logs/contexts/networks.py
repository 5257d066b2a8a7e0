"""Whose cell it is, and global ids that are written in parts."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mmkernel.basics import Floats
from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import matches
from mmkernel.logs.cells.table import TEXT
from mmkernel.logs.measurements.ids import CELLS_IN_SITE, IdColumns, Ids
from mmkernel.logs.names import key
from mmkernel.logs.vocabulary import COUNTRIES

_APART = r"[-:/._ ]"
_PLMN = rf"^(?P<mcc>[2-79]\d\d|001){_APART}?(?P<mnc>\d{{2,3}})$"
_CGI = rf"^(?P<mcc>[2-79]\d\d|001|1){_APART}(?P<mnc>\d{{1,3}}){_APART}\d"
_CELLS_IN_GNB = (2**14, 2**12, 2**10, 2**4)
"""An NCI has 36 bits, of which an operator gives 22 to 32 to the gNB."""


def operator_names(columns: IdColumns) -> list[str]:
    """The operators that a table names in words."""
    names = columns.read(columns.network).names if columns.network else []
    return list({key(name): name for name in names if re.search(r"[^\W\d_]", name)}.values())


def networks(columns: IdColumns, operators: list[str]) -> Floats:
    """``n × 3``: each row's country code, network code and index into ``operators``; NaN where not known.

    An operator that is not among those may be one of them in another spelling, so it is not known.
    """
    table, operator = columns.table, np.full(len(columns.table.lines), np.nan)
    if columns.network:
        ids, index = columns.read(columns.network), {key(name): at for at, name in enumerate(operators)}
        operator = np.array([*(index.get(key(name), np.nan) for name in ids.names), np.nan])[ids.codes]
    found = np.full((len(table.lines), 2), np.nan)
    for axis, aliases in enumerate((COUNTRIES, ("mnc", "net", "mobilenetworkcode"))):
        for name in matches(table, aliases, {})[:1]:
            ids = columns.read((name,))
            found[:, axis] = np.append(ids.numbers, np.nan)[ids.codes]
    found[~((found >= 0) & (found < 1000)) | (found[:, :1] == 0)] = np.nan
    sources = [
        (name, _PLMN) for name in matches(table, ("plmn", "mccmnc", "operator", "networkoperator"), {})
    ]
    for name, pattern in (*sources, *((name, _CGI) for name in columns.columns)):
        ids = columns.read((name,))
        if any(re.match(pattern, text) for text in ids.names[:20]):
            own = np.vstack(
                [np.column_stack(values.captured(pd.Series(ids.names, dtype=TEXT), pattern)), [np.nan] * 2]
            )
            found = np.where(np.isnan(found), own[ids.codes], found)
    return np.column_stack([found, operator])


def spell_network(network: Floats, operators: list[str]) -> str:
    """``"262-2"``, or else the operator's name."""
    codes = "-".join(f"{code:.0f}" for code in network[:2] if np.isfinite(code))
    return codes or repr(operators[int(network[2])])


def whole_ids(ids: Ids, *, joined: bool, nr: bool) -> Iterator[Ids]:
    """Each way in which ids may stand for an ECI or NCI; a name is empty where a way does not apply.

    They may be a site and a cell, or follow the country, the network and the area, or be hexadecimal.
    ``joined`` ids come from a column of sites and one of cells.
    """
    sample = ids.names[:50]
    if any(re.fullmatch(rf"\d+({_APART}\d+){{1,4}}", name) for name in sample):
        parts = [
            re.split(_APART, name) if re.fullmatch(rf"(\d{{1,15}}{_APART})+\d{{1,15}}", name) else []
            for name in ids.names
        ]
        if not joined:
            yield Ids(
                ids.codes,
                [own[-1] if len(own) > 2 and int(own[-1]) >= CELLS_IN_SITE else "" for own in parts],
            )
        for size in (CELLS_IN_SITE, *(_CELLS_IN_GNB if nr else ())):
            names = [
                str(int(own[-2]) * size + int(own[-1])) if own and int(own[-1]) < size else ""
                for own in parts
            ]
            yield Ids(ids.codes, names)
    elif any(re.fullmatch(r"[2-79]\d{11,17}", name) for name in sample):  # the codes run together
        for digits in (5, 6):
            yield Ids(
                ids.codes, [name[digits:].lstrip("0") if name.isdecimal() else "" for name in ids.names]
            )
    elif any(re.fullmatch(r"(?i)0x[0-9a-f]+|(?=.*[a-f])[0-9a-f]{5,9}", name) for name in sample):
        hexadecimal = (re.fullmatch(r"(?i)(0x)?[0-9a-f]{1,9}", name) for name in ids.names)
        yield Ids(ids.codes, [str(int(name[0], 16)) if name else "" for name in hexadecimal])

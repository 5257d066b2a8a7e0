"""The radio technology of each row, however the log spells it."""

import re

import numpy as np

from mmkernel.logs.cells import values
from mmkernel.logs.cells.table import Table
from mmkernel.logs.names import key
from mmkernel.logs.vocabulary import ANDROID_NETWORKS, BANDS, TECHNOLOGIES

ANCHORED = "NR on LTE"
"""Non-standalone 5G, in which a phone mostly reports the ids and the channel of its LTE anchor."""
_ANCHORED = r"(.*[^a-z]|nr|5g)?(nsa|en-?dc)"


def technology(text: str) -> str:
    """``"4G+"`` and ``"LTE_CA"`` give ``"LTE"``; empty for text that names no technology."""
    text = re.sub(r"^[ft]dd?[-_ ]", "", text.lower())
    if re.match(_ANCHORED, text):
        return ANCHORED
    return next((name for name, start in TECHNOLOGIES.items() if re.match(start, text)), "")


def technologies(table: Table, column: tuple[str, ...]) -> np.ndarray:
    """Each row's technology, as an array of text. It is empty where it is not known."""
    if not column:
        return np.full(len(table.lines), "")
    codes, names = values.labels(table, column)
    return np.array([*(technology_in(column[0], text) for text in names), ""])[codes]


def technology_in(column: str, text: str) -> str:
    """The technology that a cell names, which may be by a band or by Android's number."""
    if key(column).endswith("band"):
        return BANDS[text[0].lower()] if re.fullmatch(r"[bBnN]\d{1,3}", text) else ""
    return ANDROID_NETWORKS.get(text, "") * key(column).endswith("networktype") or technology(text)

"""The radio technology of each row, however the log spells it."""

import re

import numpy as np

from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import untaken
from mmkernel.logs.cells.table import Table
from mmkernel.logs.names import key, rank
from mmkernel.logs.roles import Roles
from mmkernel.logs.vocabulary import ANDROID_NETWORKS, BANDS, TECHNOLOGIES, TECHNOLOGY_COLUMNS

ANCHORED = "NR on LTE"
"""Non-standalone 5G, in which a phone mostly reports the ids and the channel of its LTE anchor."""
_ANCHORED = r"(.*[^a-z]|nr|5g)?(nsa|en-?dc)"
_PLAINLY = r"(?i)([2-5]g|gsm|umts|wcdma|lte|nr|e-?utran?|ng-?ran)([-_ +]?(n?sa|a|ca|nr|lte|\+))?"


def technology(text: str) -> str:
    """``"4G+"`` and ``"LTE_CA"`` give ``"LTE"``; empty for text that names no technology."""
    text = re.sub(r"^[ft]dd?[-_ ]", "", text.lower())
    if re.match(_ANCHORED, text):
        return ANCHORED
    return next((name for name, start in TECHNOLOGIES.items() if re.match(start, text)), "")


def technology_column(table: Table, roles: Roles) -> tuple[str, ...]:
    """The column whose values are technologies, if any. Its name matters only if they are unusual."""
    free = untaken(table, roles)
    named = sorted((fit, name) for name in free if (fit := rank(name, TECHNOLOGY_COLUMNS)))
    for _, name in named:
        if any(_named(name, text) for text in values.first_texts(table.cells[name], 200)):
            return (name,)
    for name in free:
        if (first := values.first_texts(table.cells[name])) and all(
            re.fullmatch(_PLAINLY, one) for one in first
        ):
            return (name,)
    return ()


def technologies(table: Table, column: tuple[str, ...]) -> np.ndarray:
    """Each row's technology, as an array of text. It is empty where it is not known."""
    if not column:
        return np.full(len(table.lines), "")
    codes, names = values.labels(table, column)
    return np.array([*(_named(column[0], text) for text in names), ""])[codes]


def _named(column: str, text: str) -> str:
    if key(column).endswith("band"):
        return BANDS[text[0].lower()] if re.fullmatch(r"[bBnN]\d{1,3}", text) else ""
    return ANDROID_NETWORKS.get(text, "") * key(column).endswith("networktype") or technology(text)

"""A column of rewards, in the unit that is stated for it."""

import re

import numpy as np

from mmkernel.basics import Bools, Floats
from mmkernel.logs.cells import values
from mmkernel.logs.measurements.fields import FieldReader
from mmkernel.logs.names import reward_unit
from mmkernel.logs.vocabulary import REWARD_UNITS

_SPELLED_RATE = r"^(?P<size>\d+(?:\.\d+)?) ?(?P<prefix>[kKMG]?)b(?:ps|(?:its?)?/s(?:ec)?)$"
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


def read_rewards(fields: FieldReader, needed: Bools) -> tuple[Floats, str]:
    """Each row's reward as it is written, NaN where it has none, and its unit if anything states one."""
    found, unit = fields.parsed("rate"), _stated_unit(fields)
    if np.isnan(found).mean() > 0.5:
        found, unit = _with_units_in_cells(fields, found, unit)
    return fields.numbers("rate", needed=needed, parsed=found), unit


def _stated_unit(fields: FieldReader) -> str:
    """From the user, the file or an earlier file. What the user said is kept for later ones."""
    (column,), option = fields.roles["rate"], fields.option("rate")
    if option:
        fields.units[column] = option
    if remembered := fields.units.get(column):
        return REWARD_UNITS.get(remembered, remembered)
    return reward_unit(column.partition(" … ")[0], fields.table.units.get(column))


def _with_units_in_cells(fields: FieldReader, found: Floats, unit: str) -> tuple[Floats, str]:
    """Rates such as ``94.1 Mbits/sec`` and ``870 kbps``, in the unit that most of them have."""
    text = values.texts(fields.table.cells[fields.roles["rate"][0]])
    if not any(re.match(_SPELLED_RATE, own) for own in values.first_texts(text, 20)):
        return found, unit
    parts = text.str.replace(",", ".").str.extract(_SPELLED_RATE)
    prefix = parts["prefix"].str.lower()
    bits = parts["size"].astype(float) * prefix.map(_PREFIXES).astype(float)
    usual = prefix.mode()[0]
    return bits.to_numpy() / _PREFIXES[usual], REWARD_UNITS[f"{usual}bps"]

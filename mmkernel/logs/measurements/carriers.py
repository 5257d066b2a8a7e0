"""Frequencies and channel numbers to hertz."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmkernel.basics import Bools, Floats
from mmkernel.logs.cells import values
from mmkernel.logs.cells.lookup import matches
from mmkernel.logs.cells.table import Table
from mmkernel.logs.evidence import nearly_all
from mmkernel.logs.measurements.technologies import ANCHORED
from mmkernel.logs.names import key, mentions
from mmkernel.logs.vocabulary import CHANNEL_NUMBERS, NO_ID, UNITS

# First and last channel number, and the first one's downlink frequency in MHz.
# fmt: off
_LTE_BANDS = (  # 3GPP TS 36.101, table 5.7.3-1
    (0, 599, 2110), (600, 1199, 1930), (1200, 1949, 1805), (1950, 2399, 2110), (2400, 2649, 869),
    (2650, 2749, 875), (2750, 3449, 2620), (3450, 3799, 925), (3800, 4149, 1844.9), (4150, 4749, 2110),
    (4750, 4949, 1475.9), (5010, 5179, 729), (5180, 5279, 746), (5280, 5379, 758), (5730, 5849, 734),
    (5850, 5999, 860), (6000, 6149, 875), (6150, 6449, 791), (6450, 6599, 1495.9), (6600, 7399, 3510),
    (7500, 7699, 2180), (7700, 8039, 1525), (8040, 8689, 1930), (8690, 9039, 859), (9040, 9209, 852),
    (9210, 9659, 758), (9660, 9769, 717), (9770, 9869, 2350), (9870, 9919, 462.5), (9920, 10359, 1452),
    (36000, 36199, 1900), (36200, 36349, 2010), (36350, 36949, 1850), (36950, 37549, 1930),
    (37550, 37749, 1910), (37750, 38249, 2570), (38250, 38649, 1880), (38650, 39649, 2300),
    (39650, 41589, 2496), (41590, 43589, 3400), (43590, 45589, 3600), (45590, 46589, 703),
    (46590, 46789, 1447), (46790, 54539, 5150), (54540, 55239, 5855), (55240, 56739, 3550),
    (56740, 58239, 3550), (58240, 59089, 1432), (59090, 59139, 1427), (59140, 60139, 3300),
    (60140, 60254, 2483.5), (60255, 60304, 1670), (65536, 66435, 2110), (66436, 67335, 2110),
    (67336, 67535, 738), (67536, 67835, 753), (67836, 68335, 2570), (68336, 68585, 1995),
    (68586, 68935, 617), (68936, 68985, 461), (68986, 69035, 460), (69036, 69465, 1475),
    (69466, 70315, 1432), (70316, 70365, 1427), (70366, 70545, 728), (70546, 70595, 420),
    (70596, 70645, 422),
)
_UMTS_BANDS = (  # TS 25.101: bands IV, VIII, V, II and I
    (1537, 1738, 2112.4), (2937, 3088, 927.4), (4357, 4458, 871.4), (9662, 9938, 1932.4),
    (10562, 10838, 2112.4),
)
_GSM_BANDS = ((0, 124, 935), (128, 251, 869.2), (512, 885, 1805.2), (955, 1023, 921.2))  # TS 45.005
# fmt: on
_RASTERS = {
    "earfcn": np.array([(*band, 0.1) for band in _LTE_BANDS]),
    "uarfcn": np.array([(*band, 0.2) for band in _UMTS_BANDS]),
    "gsmarfcn": np.array([(*band, 0.2) for band in _GSM_BANDS]),
    "wifi": np.array([(1, 13, 2412, 5), (14, 14, 2484, 5), (32, 177, 5160, 5)]),  # IEEE 802.11
    "nrarfcn": np.array(  # TS 38.104, table 5.4.2.1-1
        [
            (1, 599_999, 0.005, 0.005),
            (600_000, 2_016_666, 3000, 0.015),
            (2_016_667, 3_279_165, 24250.08, 0.06),
        ]
    ),
}
"""The bands of each numbering, with the step from one channel to the next in MHz."""
BY_SIZE = "bysize"
"""The unit in which each value is read by its column's name, its size and its row's technology."""
_LOWEST_NR = 80_000  # 400 MHz, which is above every downlink EARFCN
_SPELLED = {"earfcn": "EARFCN", "nrarfcn": "NR-ARFCN", "uarfcn": "UARFCN", "gsmarfcn": "GSM ARFCN"}
_SPELLED |= {"hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz", "wifi": "a Wi-Fi channel"}
_NUMBERINGS = {"GSM": "gsmarfcn", "UMTS": "uarfcn", "LTE": "earfcn", "NR": "nrarfcn", "Wi-Fi": "wifi"}
_CELLULAR_MHZ = ((410, 470), (600, 960), (1427, 1560), (1695, 2200), (2300, 2700))
_IN_USE_MHZ = {
    "GSM": ((824, 960), (1710, 1990)),
    "UMTS": _CELLULAR_MHZ,
    "LTE": (*_CELLULAR_MHZ, (3300, 3800)),
    "Wi-Fi": ((2000, 2500), (5000, 7125), (57_000, 71_000)),
}
"""Roughly where each technology is on the air, uplinks and round names of bands such as 1800 included."""
_NR_NOT_KHZ = ((80_000, 733_333), (2_016_667, 2_104_165))
"""NR-ARFCNs from 0.4 to 5 GHz and from 24.25 to 29.5 GHz. As kilohertz, hardly any would be a downlink."""
_PLAUSIBLE_HZ = (2e7, 1e12)


def to_hertz(numbers: Floats, unit: str) -> Floats:
    """Frequencies or downlink channel numbers in hertz; NaN where a number is in no band."""
    if unit not in _RASTERS:
        return numbers * UNITS["carrier"].get(unit, np.nan)
    bands = _RASTERS[unit]
    first, last, low_mhz, step_mhz = bands[np.searchsorted(bands[:, 0], numbers, "right") - 1].T
    inside = (first <= numbers) & (numbers <= last)
    return np.where(inside, np.rint(1e6 * (low_mhz + step_mhz * (numbers - first))), np.nan)


class Carriers(NamedTuple):
    """The carrier of each row."""

    hertz: Floats
    """NaN where it is unknown."""
    reading: str
    """How it was read, in words."""
    unit: str
    """The unit that says so as an option."""


def read_carriers(table: Table, columns: Sequence[str], unit: str, radio: np.ndarray) -> Carriers:
    """A row takes the first of ``columns`` that it fills, or the one for its technology in ``radio``.

    ``unit`` is the first column's. The others are read by size, as it may be too.
    """
    hertz, doubtful, readings = np.full(len(radio), np.nan), np.zeros(len(radio), bool), []
    parts = [_read(table, name, unit if name == columns[0] else BY_SIZE, radio) for name in columns]
    for column, own in zip(columns, parts, strict=True):
        preferred = np.zeros(len(radio), bool)
        for name, numbering in _NUMBERINGS.items() if len(columns) > 1 else ():
            preferred |= (radio == name) & (numbering == CHANNEL_NUMBERS[numbering_of(column) or "arfcn"])
        zero = values.numbers(table, column) == 0  # a channel, but more often a mark for none
        if (rows := np.isfinite(own.hertz) & (np.isnan(hertz) | preferred | (doubtful & ~zero))).any():
            doubtful[rows] = (zero & ~preferred)[rows]
            hertz[rows] = own.hertz[rows]
            readings.append(f"{column!r} read as {own.reading}")
    return Carriers(hertz, " and ".join(readings), parts[0].unit)


def _read(table: Table, column: str, unit: str, radio: np.ndarray) -> Carriers:
    numbers = values.numbers(table, column)
    numbers[np.isin(numbers, NO_ID)] = np.nan
    known, by_size = np.isfinite(numbers), unit == BY_SIZE
    groups = list(_units(table, column, numbers, radio)) if by_size else [(unit, known)]
    hertz, used = np.full(len(numbers), np.nan), []
    for name, rows in groups:
        own = to_hertz(numbers[rows], name)
        hertz[rows] = own = np.where((own < _PLAUSIBLE_HZ[0]) | (own > _PLAUSIBLE_HZ[1]), np.nan, own)
        if np.isfinite(own).any():
            used.append(_SPELLED[name] + (_ambiguity(name, numbers[rows], radio[rows]) if by_size else ""))
    table.read_as[column] = " or ".join(dict.fromkeys(text.partition(",")[0] for text in used))
    alike = len({name for name, _ in groups}) == 1 and sum(rows.sum() for _, rows in groups) == known.sum()
    return Carriers(hertz, " or ".join(dict.fromkeys(used)), groups[0][0] if alike else "by-size")


def numbering_of(column: str) -> str | None:
    """The kind of channel number that a column is named after, if any."""
    return max((name for name in CHANNEL_NUMBERS if name in key(column)), key=len, default=None)


def _units(table: Table, column: str, numbers: Floats, radio: np.ndarray) -> Iterator[tuple[str, Bools]]:
    """The rows in each unit, from the column's name, their technology and the size of their numbers."""
    name = numbering_of(column)
    usual = name and (CHANNEL_NUMBERS[name] or ("gsmarfcn" if matches(table, ("bsic",), {}) else "earfcn"))
    # WiGLE's Frequency is in MHz for Wi-Fi, and is a channel number for a cell.
    wigle = {"authmode", "firstseen"} <= set(map(key, table.cells))
    named = (
        {"NR"} if any(mentions(own, "ss|ssrsrp|nr") for own in table.cells if "rsrp" in key(own)) else set()
    )
    named |= {"Wi-Fi"} if any(key(own) == "bssid" for own in table.cells) else set()
    for kind in pd.unique(radio):
        rows = radio == kind
        distinct = np.unique(numbers[rows & np.isfinite(numbers)])
        own = kind or (min(named) if len(named) == 1 else "")
        if kind == "other" and (name or wigle):
            continue
        if (
            name
            or (wigle and kind in ("GSM", "UMTS", "LTE"))
            or _are_channels(numbers[rows & np.isfinite(numbers)], own)
        ):
            small = _NUMBERINGS.get(own if not name else kind, usual)
            # With 5G on an LTE anchor, phones report the anchor's channel, so size alone tells NR.
            small = small if small != "nrarfcn" else usual if usual not in (None, "nrarfcn") else "earfcn"
            units = np.where(_could_be_nr(distinct), "nrarfcn", small or "earfcn")
        elif nearly_all(
            np.isin(numbers[rows & np.isfinite(numbers)], np.arange(20))
        ):  # an index, or a rate of sampling
            continue
        else:
            nr = _could_be_nr(distinct) & (distinct % 100 > 0)
            nr |= _within(distinct, _NR_NOT_KHZ) & (own in ("NR", ANCHORED))
            sizes = [distinct < 200, distinct < _LOWEST_NR, nr, distinct < 2e8]
            units = np.select(sizes, ["ghz", "mhz", "nrarfcn", "khz"], "hz")
        for unit in _SPELLED:
            if (units == unit).any():
                yield unit, rows & np.isin(numbers, distinct[units == unit])


def _could_be_nr(numbers: Floats) -> Bools:
    return (numbers >= _LOWEST_NR) & (numbers <= _RASTERS["nrarfcn"][-1, 1])


def _within(numbers: Floats, ranges: Sequence[tuple[float, float]]) -> Bools:
    return np.any([(low <= numbers) & (numbers <= high) for low, high in ranges], axis=0)


def _are_channels(numbers: Floats, kind: str) -> bool:
    """Whether "frequencies" are channel numbers of a technology, and several are not on its air."""
    if kind not in _IN_USE_MHZ:
        return False
    if not nearly_all((numbers % 1 == 0) & np.isfinite(to_hertz(numbers, _NUMBERINGS[kind]))):
        return False
    if kind in ("UMTS", "LTE") and nearly_all(numbers < 72):  # the numbers of bands
        return False
    return not nearly_all(_within(numbers, _IN_USE_MHZ[kind]) | _within(1e3 * numbers, _IN_USE_MHZ[kind]))


def _ambiguity(unit: str, numbers: Floats, radio: np.ndarray) -> str:
    """A remark on frequencies that would be channel numbers just as well."""
    if unit == "khz" and _within(numbers, _NR_NOT_KHZ).all():
        return ", though it may be an NR-ARFCN"
    cellular = unit == "mhz" and radio[0] in ("GSM", "UMTS", "LTE") and not (numbers % 1).any()
    if cellular and np.isfinite(to_hertz(numbers, _NUMBERINGS[radio[0]])).all():
        return f", though it may be the {_SPELLED[_NUMBERINGS[radio[0]]]}"
    return ""

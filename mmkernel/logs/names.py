"""The column names and units that are recognised."""

import math
import re
import unicodedata

_LENGTH = {"m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0, "km": 1e3, "ft": 0.3048}
_ANGLE = {
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
    **dict.fromkeys(("deg", "degree", "degrees"), math.pi / 180),
}
UNITS: dict[str, dict[str, float]] = {
    "time": {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
    | {"min": 60.0, "days": 86400.0},
    "angle": _ANGLE,
    "heading": _ANGLE,
    "distance": _LENGTH,
    "x": _LENGTH,
    "y": _LENGTH,
    "height": _LENGTH,
    "doppler": {"hz": 1.0, "khz": 1e3},
    "speed": {"mps": 1.0, "ms": 1.0, "mph": 0.44704, "knots": 1852 / 3600}
    | dict.fromkeys(("kmh", "kph", "kmph"), 1 / 3.6),
}
"""For each role, its units in seconds, radians, metres, hertz or metres a second."""

_RATE_UNITS = [prefix + unit for prefix in ("", "k", "m", "g") for unit in ("bps", "bits", "bit", "bs")]
KNOWN_UNITS = frozenset({"db", "dbm", "utc", *_RATE_UNITS}.union(*UNITS.values()))

SITES = ("site", "node", "enb", "enodeb", "gnb", "gnodeb")
CELLS = ("cell", "sector", "ci", "cid")
COMPASS_ANGLES = ("azimuth", "bearing")
_THROUGHPUTS = ("throughput", "tput", "goodput", "dlthroughput", "throughputdl", "dlbitrate", "bitrate")
_POWERS = ("rsrp", "ssrsrp", "rss", "rssi", "rxpower", "power", "signal", "signalstrength", "level")
ALIASES: dict[str, tuple[str, ...]] = {
    "time": ("time", "timestamp", "datetime", "systime", "unixtime", "epoch", "utc", "t", "period", "step"),
    "vehicle": ("vehicle", "veh", "car", "ue", "device", "client", "user", "imei", "imsi"),
    "station": (
        *("station", "basestation", "bs", "ap", "accesspoint", "bssid", "eci", "nci", "cgi", "servingcell"),
        *(*CELLS, *SITES, "tower", "sender", "transmitter", "tx", "pci"),
    ),
    "angle": ("angle", "theta", "aoa", *COMPASS_ANGLES),
    "distance": ("distance", "dist", "range"),
    "doppler": ("doppler", "dopplershift"),
    "count": ("count", "users", "usercount", "activeusers", "connectedusers", "ues"),
    "rate": (
        "rate",
        "reward",
        *_THROUGHPUTS,
        "datarate",
        "bytesreceived",
        "rxbytes",
        *_POWERS,
        "sinr",
        "snr",
    ),
    "x": ("x", "dx", "xoffset", "offsetx", "east", "easting"),
    "y": ("y", "dy", "yoffset", "offsety", "north", "northing"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "lng", "long"),
    "speed": ("speed", "velocity", "groundspeed"),
    "heading": ("heading", "course", "direction", "cog"),
    "propensity": ("propensity", "pscore", "actionprobability", "probability", "prob"),
}
"""For each role in a log, its names in order of preference, as :func:`spellings` gives them."""

_PREFIXES = ("receiver", "rx", "ue", "vehicle", "client", "gps", "pos", "position", "n", "num")
_SUFFIXES = ("id", "name")


def words(name: str) -> list[str]:
    """``"receiverSpeed (km/h)"`` gives ``["receiver", "speed", "kmh"]``."""
    text = unicodedata.normalize("NFKC", name).replace("°", " deg").replace("μ", "u")
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return re.findall(r"[^\W_]+", re.sub(r"/(?=[sh]\b)", "", text))


def key(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return "".join(words(name))


def split_unit(name: str) -> tuple[list[str], str | None]:
    """The words of a name, and the unit at its end, if any."""
    parts = words(name)
    for start in range(1, len(parts)):
        if (unit := "".join(parts[start:])) in KNOWN_UNITS:
            return parts[: start - 1 if start > 1 and parts[start - 1] == "in" else start], unit
    return parts, None


def spellings(name: str) -> list[str]:
    """What a name may stand for, most literal first: less its unit, an ``id`` ending or a ``ue`` prefix."""
    stem = "".join(split_unit(name)[0])
    return [
        key(name),
        stem,
        *(stem.removesuffix(suffix) for suffix in _SUFFIXES),
        *(stem.removeprefix(prefix) for prefix in _PREFIXES),
    ]


def rank(name: str, aliases: tuple[str, ...]) -> tuple[int, int] | None:
    """How well a name fits a list of aliases, lowest best; ``None`` if it does not."""
    fits = [(aliases.index(form), step) for step, form in enumerate(spellings(name)) if form in aliases]
    return min(fits, default=None)


EVERY_ALIAS = frozenset().union(*ALIASES.values())

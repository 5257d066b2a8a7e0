"""What logging tools write: column names, units, placeholders and time zones.

This module holds tables only. Names are in lower case with no punctuation, best first.
"""

import math

_LENGTH = {"m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0, "km": 1e3, "ft": 0.3048}
_ANGLE = {
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
    **dict.fromkeys(("deg", "degree", "degrees"), math.pi / 180),
}
_DEGREES = {"deg": 1.0, "e6": 1e-6, "e7": 1e-7, "nmea": 1.0}  # NMEA writes degrees and minutes as ddmm.mm

HEADINGS = {
    "fromnorth": ("clockwise from north", 0.0, 1),
    "fromeast": ("anticlockwise from east", math.pi / 2, -1),
    "fromnorthccw": ("anticlockwise from north", 0.0, -1),
    "fromeastcw": ("clockwise from east", math.pi / 2, 1),
    "fromsouth": ("clockwise from south", math.pi, 1),
}
"""Each convention for a heading: its description, the compass bearing of its zero, and its sense."""

UNITS: dict[str, dict[str, float]] = {
    "time": {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
    | {"min": 60.0, "hours": 3600.0, "days": 86400.0}
    | dict.fromkeys(("serial", "clockdays", "clockhours", "hhmmss", "mmss"), math.nan),
    "angle": _ANGLE,
    "heading": _ANGLE | {unit + way: _ANGLE[unit] for unit in ("deg", "rad") for way in HEADINGS},
    "distance": _LENGTH,
    "x": _LENGTH,
    "y": _LENGTH,
    "lat": _DEGREES,
    "lon": _DEGREES,
    "height": _LENGTH,
    "doppler": {"hz": 1.0, "khz": 1e3},
    "speed": {"mps": 1.0, "ms": 1.0, "mph": 0.44704, "knots": 1852 / 3600}
    | dict.fromkeys(("kmh", "kph", "kmph"), 1 / 3.6),
    "carrier": {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
    | dict.fromkeys(("earfcn", "nrarfcn", "uarfcn", "gsmarfcn", "wifi", "bysize"), math.nan),
}
"""For each role, its units in seconds, radians, metres, degrees of arc, hertz or metres a second.

Those that are NaN need more than a factor.
"""

_RATE_UNITS = [prefix + unit for prefix in ("", "k", "m", "g") for unit in ("bps", "bits", "bit", "bs")]
KNOWN_UNITS = frozenset({"db", "dbm", "utc", *_RATE_UNITS}).union(
    unit for units in UNITS.values() for unit, size in units.items() if not math.isnan(size)
)

REWARD_UNITS = {
    **{"dbm": "dBm", "db": "dB", "dbw": "dBW", "w": "W", "watt": "W", "watts": "W", "mw": "mW", "uw": "µW"},
    **{"nw": "nW", "pw": "pW", "asu": "ASU", "bytes": "bytes", "bytess": "bytes/s", "percent": "%"},
    **{
        prefix.lower() + unit: f"{prefix}bit/s"
        for prefix in ("", "k", "M", "G")
        for unit in ("bps", "bits", "bit", "bs", "bitss", "bitsec", "bitssec", "bitspersecond")
    },
}
"""How each unit of a reward is written on a map."""
WATTS = {"W": 1.0, "mW": 1e-3, "µW": 1e-6, "nW": 1e-9, "pW": 1e-12}
ASU = {"LTE": (1, -140), "NR": (1, -140), "GSM": (2, -113)}
"""Android's arbitrary strength unit to dBm: a factor and an offset. UMTS has had two scales."""

# What identifies a cell. A global id is unique in its network, a cell's number only within its site or
# area, and a physical id only on its carrier.
GLOBAL_IDS = ("eci", "nci", "cgi", "rawcell", "ecgi", "ncgi", "globalcell", "longcid", "eutrancell")
CELLS = ("cell", "sector", "ci", "cid", "cellidentitycellpart", "cellidentity", "localcell", "cellhex")
SITES = ("site", "node", "enb", "enodeb", "gnb", "gnodeb", "cellidentityenbpart", "nodehex")
PHYSICAL_IDS = (
    *("pci", "physcell", "phycell", "physicalcell", "physicalcellidentity", "physicallayeridentity"),
    *("pcissb", "psc", "bsic"),
)
AREAS = ("lac", "tac", "area", "lachex")
NETWORKS = ("mnc", "net", "plmn", "mccmnc", "operator", "operatorname")
COUNTRIES = ("mcc", "mobilecountrycode")
GATEWAYS = tuple(
    name + part for part in ("", "addr", "address", "eui", "mac") for name in ("gateway", "gw", "gtw")
)
"""LoRaWAN's stations. Beside one, a "node" is the device."""
DEVICES = (
    r"(dev|device|node|client|ue|user|phone|own|my|session|run|trip|app|join|src|source)(addr|eui|mac|id)?"
)
"""Words which show that an address is not a station's."""
_STATIONS = (
    *("station", "basestation", "bs", "ap", "accesspoint", "bssid", *GLOBAL_IDS[:3], "servingcell"),
    *(*CELLS[:4], *SITES[:6], "tower", "sender", "transmitter", "tx", *GLOBAL_IDS[3:], *CELLS[4:]),
    *(*PHYSICAL_IDS, *SITES[6:], "mac", "macaddress", "gateway", "beacon", "wap", *GATEWAYS[1:]),
    *("rsu", "trp", "hotspot"),
)
SURROUNDINGS = r"(in|out)door|(dense)?(sub)?urban|rural|residential|industrial|commercial|highway|n?los"
"""What a column called ``site`` or ``sector`` may hold in place of ids."""
CELL_KINDS = r"macro|micro|pico|small|serving|detected|primary|secondary|ps?cell|scell"
"""Likewise, but these are names if nothing tells more cells apart."""

CHANNEL_NUMBERS = {
    **dict.fromkeys(("earfcn", "dlearfcn", "earfcndl"), "earfcn"),
    **dict.fromkeys(("nrarfcn", "narfcn", "ssbarfcn"), "nrarfcn"),
    "uarfcn": "uarfcn",
    "bcch": "gsmarfcn",
    **dict.fromkeys(("arfcn", "dlarfcn", "channelnumber"), None),
}
"""Columns of channel numbers, with their numbering where the name tells it."""
_FREQUENCIES = (
    *("carrierfrequency", "carrierfreq", "centerfrequency", "centrefrequency", "centerfreq", "frequency"),
    *("freq", "channelfrequency", "channelfreq", "dlfrequency", "fc"),
)
TECHNOLOGY_COLUMNS = (
    *("networktech", "technology", "tech", "rat", "radio", "networktype", "celltype", "type", "network"),
    *("nettype", "radiotype", "accesstechnology", "act", "system", "standard", "generation", "networkmode"),
    *("mode", "datanetworktype", "band"),
)
TECHNOLOGIES = {
    "GSM": r"2g|gsm|e?gprs|edge",
    "UMTS": r"3g|umts|wcdma|hs[du]?pa",
    "LTE": r"4g|lte|e-?utra",
    "NR": r"5g|nr(?![a-z])|nr[n]?sa|n?sa$|en-?dc|ng-?ran",
    "Wi-Fi": r"wi-?fi|wlan|802\.?11",
    "other": r"bt|ble|bluetooth|cdma",
}
"""How the names of each technology begin."""
TECHNOLOGY_WORDS = {
    "NR": r"5g|nr|nr5g|5gnr|ssb",
    "LTE": r"4g|lte",
    "UMTS": r"3g|umts|wcdma",
    "GSM": r"2g|gsm",
}
"""The words that tie a column to one technology, the newest first."""
NR_IDS = ("nci", "ncgi", "gnb", "gnodeb")
"""The ids that no older technology has."""
BANDS = {"b": "LTE", "n": "NR"}
"""The letter before a band's number."""
ANDROID_NETWORKS = {
    **dict.fromkeys(("1", "2", "16"), "GSM"),
    **dict.fromkeys(("3", "8", "9", "10", "15"), "UMTS"),
    **{"13": "LTE", "19": "LTE", "20": "NR"},
}
"""The values of Android's ``getNetworkType``."""

COMPASS_ANGLES = ("azimuth", "bearing")
RATIOS = ("sinr", "snr", "sssinr", "rssnr", "cinr")
THROUGHPUTS = ("throughput", "tput", "goodput", "dlthroughput", "throughputdl", "dlbitrate", "bitrate")
_POWERS = ("rsrp", "ssrsrp", "rss", "rssi", "rxpower", "power", "signal", "signalstrength", "level")
_MORE_REWARDS = (
    *("thp", "downloadspeed", "download", "csirsrp", "brsrp", "rscp", "rxlev", "rxlevel", "signallevel"),
    *("dbm", "lterssi", "sssinr", "rssnr", "cinr"),
)
POWERS = (*_POWERS, "csirsrp", "brsrp", "rscp", "rxlev", "rxlevel", "signallevel", "dbm", "lterssi")
ALIASES: dict[str, tuple[str, ...]] = {
    "time": (
        *("time", "timestamp", "datetime", "systime", "unixtime", "epoch", "utc", "t", "period", "step"),
        *("firstseen", "measuredat", "timestampmillis", "simtime"),
    ),
    "vehicle": ("vehicle", "veh", "car", "ue", "device", "client", "user", "imei", "imsi"),
    "station": _STATIONS,
    "angle": ("angle", "theta", "aoa", *COMPASS_ANGLES),
    "distance": ("distance", "dist", "range"),
    "doppler": ("doppler", "dopplershift"),
    "count": ("count", "users", "usercount", "activeusers", "connectedusers", "ues"),
    "rate": (
        *("rate", "reward", *THROUGHPUTS, "datarate", "bytesreceived", "rxbytes", *_POWERS, "sinr", "snr"),
        *_MORE_REWARDS,
    ),
    "x": ("x", "dx", "xoffset", "offsetx", "east", "easting"),
    "y": ("y", "dy", "yoffset", "offsety", "north", "northing"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "lng", "long"),
    "speed": ("speed", "velocity", "groundspeed", "speedoverground", "sog"),
    "heading": ("heading", "course", "direction", "cog", "courseoverground", "yaw"),
    "carrier": (*_FREQUENCIES, *CHANNEL_NUMBERS, "carrier"),
    **dict.fromkeys(("mast_lat", "mast_lon", "mast_x", "mast_y", "service", "technology", "stops"), ()),
    "propensity": (
        *("propensity", "pscore", "actionprobability", "probability", "prob", "propensityscore"),
        *("actionprob", "loggingprobability"),
    ),
}
"""The names of each role's column. Those with none are found by other signs."""

BURIED_REWARDS = (
    *("throughput", "tput", "goodput", "bitrate", "brate", "thp", "thpt", "datarate", "download", "rsrp"),
    *("ssrsrp", "rssi", "rss", "rscp", "rxlev", "rxlevel", "rxpower", "rxpwr", "receivedpower", "prx"),
    *("signalstrength", "signallevel", "pathgain", "sinr", "snr", "rxbytes", "bytesrx", "bytesrecv"),
    *("bytesin", "inoctets", "hcinoctets", "dlbytes", "receivedbytes", "dlthr", "asu"),
)
"""Names that make a column the reward wherever they stand in its name, if no other column is."""
NOT_REWARDS = (
    r"tx|transmit|transmitted|sent|std|stddev|stdev|sd|var|variance|sigma|count|samples|n|num|offset|threshold"
    r"|thresh|limit|error|err|noise|interference|time|timestamp|age|id|index|flag|valid|size|duration|eirp|s[c]+\d*"
)
"""Words which show that such a column says something about a measurement, and is none."""
SETTINGS = r"settings?|config(uration)?|param(eter)?s|modulation"
"""Words which show that a value was chosen, and not measured."""
UPLINK, DOWNLINK = r"ul|uplink|upload|upstream|up|pusch", r"dl|downlink|download|downstream|down"
MAYBE_UPLINK, MAYBE_DOWNLINK = r"up|u|tx|sen[dt]|put|post", r"down|d|rx|receiv(e|ed)|recv|get"
"""Words that tell the two ways apart only if the rates differ as theirs would."""
RANKS = r"neighbou?r(s|ing)?\d*|nbr?\d*|ncell\d*|n\d+|top\d*|rank\d*|best\d*|strongest|\d+(st|nd|rd|th)"
ORDINALS = {"best": 1, "strongest": 1} | {
    word: at for at, word in enumerate(("first", "second", "third", "fourth", "fifth", "sixth"), 1)
}

PREFIXES = ("receiver", "rx", "ue", "vehicle", "client", "gps", "pos", "position", "n", "num")
SUFFIXES = ("id", "name")

# A name that is in no table may still end with a known one, as "5G KPI PCell RF Serving SS-RSRP [dBm]" does.
DISTINCT = frozenset(
    {"timestamp", "datetime", "time", "lat", "latitude", "lon", "longitude", "lng", "easting", "northing"}
    | {"throughput", "tput", "goodput", "dlthroughput", "dlbitrate", "thp", "rsrp", "ssrsrp", "brsrp", "rssi"}
    | {"rscp", "rxlev", "signalstrength", "sinr", "snr", "rssnr", "cinr", "propensity", "propensityscore"}
    | {"bssid", "cid", "cellid", "cellidentity", "enb", "enodeb", "gnb", "gnodeb", "tac", "lac", "mnc", "mcc"}
    | {*GLOBAL_IDS, *PHYSICAL_IDS, *CHANNEL_NUMBERS, "carrierfrequency", "centerfrequency"}
)
"""Names that keep their meaning whatever comes before them."""
QUALIFIERS = frozenset(
    {"m", "current", "device", "phone", "gps", "gnss", "location", "loc", "utm", "moving", "compass", "ego"}
    | {"lte", "nr", "5g", "4g", "gsm", "wcdma", "wifi", "serving", "pcell", "kpi", "rf", "ssb", "dl"}
)
"""Words that leave the meaning of any name after them unchanged."""
ENDINGS = frozenset({"mean", "avg", "average", "median", "dl", "downlink", "utc"})
"""Likewise, of any name before them."""
OTHER_CELLS = r"neighbou?r(s|ing)?|nbr?|ncell|nrx|n[1-9]?|top\d*|scell\d*|second|secondary|target|delta|diff"
"""Words which show that a column is not about the cell that the row is about."""
MASTS = (
    r"site|cell|bs|bts|(base)?station|tower|mast|[eg]nb|[eg]?node|[eg]nodeb|tx|transmitter|ap|antenna|sender"
    r"|gateway|gw"
)
OTHER_PLACES = rf"{MASTS}|server"
"""Words which show that a position is not the vehicle's."""

BLANKS = ("", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>")
NO_VALUE = (2.0**31 - 1, -(2.0**31), 1 - 2.0**31, 2.0**32 - 1, 2.0**63, -(2.0**63))
"""The ends of the integer types, which no measurement equals. Android writes the first for "unavailable"."""
MARKS = (-99999, -32768, -9999, -999, 999, 9999, 32767, 65535, 99999)
"""Placeholders where they stand apart from a column's other values."""
POWER_MARKS = (-1, 0, 1, 99, 100, 127, 255)
"""Placeholders among received powers in dBm."""
NO_ID = (*NO_VALUE, -1, -99, -999, -9999, -99999, -(2**15), 2**16 - 1, 2**24 - 1, 2**28 - 1, 2**36 - 1)
"""Placeholders among cell ids, which have 16 bits in GSM, 28 in LTE and 36 in NR."""
NO_ID_WORDS = (
    *("unknown", "unavailable", "invalid", "undefined", "nil", "<unknown ssid>", "not available"),
    *("<none>", "(none)", "<unknown>", "not-associated", "not associated", "(not associated)"),
)
NO_ADDRESS = r"0[02]([:.-]?00){5}|00([:-]?00){7}|ff([:-]?ff){5}(([:-]?ff){2})?"
"""Android gives 02:00:00:00:00:00 to an app that may not know where it is."""
NO_ID_HEX = ("ffff", "fffffff", "7fffffff", "ffffffff", "fffffffff")
FLAGS = frozenset({"true", "false", "yes", "no"})

NO_SERVICE = (
    r"(service)?(state)?(no(service|srv|svc|signal|coverage|network|cell|servingcell|connection)"
    r"|outof(service|coverage|range)|oos|outage|deadzone|emergency(calls)?only|sos(only)?|limited(service|srv)"
    r"|keinnetz|keindienst|aucunservice|sinservicio|semserviço|nessunservizio|нетсети|无服务|圏外)"
)
"""What a log says of a row with no service, without spaces and punctuation."""
MAYBE_NO_SERVICE = (
    r"search(ing)?|(dis|not)connected|(not|un|de)registered|notassociated|detached|offline|poweroff|radiooff"
    r"|timeout|timedout|(network)?unreachable"
)
"""Likewise, but only on a row that has no measurement, or repeats the last."""
OTHER_SERVICES = r"gps|gnss|fix|sat|satellites?|sim2|wifi|wlan|bluetooth|voice|ims|volte"
"""Words which show that a column's state is not that of the measured link."""
SERVICE_FLAGS = {
    **dict.fromkeys(
        ("inservice", "hasservice", "isinservice", "incoverage", "hascoverage", "hassignal"), True
    ),
    **dict.fromkeys(
        ("outage", "isoutage", "noservice", "outofservice", "oos", "nocoverage", "nosignal"), False
    ),
    "servicestate": False,  # Android's is 0 in service
}
"""Columns of yes and no, and which of the two means that there is service."""
LINK_FLAGS = r"(is)?(connected|registered|attached|online)|service|coverage"
"""Columns whose "no" shows an outage on a row that has no measurement, or repeats the last."""
FLOOR_DBM = -113
"""The scales on which receivers report end here or lower."""

ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "msk": 3, "wat": 1, "cat": 2, "sast": 2, "eat": 3, "pkt": 5, "ist": 5.5},
    **{"ict": 7, "wib": 7, "hkt": 8, "sgt": 8, "myt": 8, "awst": 8, "jst": 9, "kst": 9, "acst": 9.5},
    **{"acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "brt": -3, "art": -3, "ast": -4},
    **{"adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "akdt": -8, "hst": -10},
}
"""Hours ahead of UTC. Where zones share a name, as CST and IST do, a wrong pick shifts all rows alike."""

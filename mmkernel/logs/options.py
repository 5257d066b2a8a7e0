"""What a file cannot say for itself, and the largest files that are read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from mmkernel.basics import check_range
from mmkernel.errors import InputError

MAX_BYTES = 2**30
MAX_DOCUMENT_BYTES = 2**28
"""Of JSON, KML and GPX, which take several times their size to parse."""
MAX_ROWS = 10_000_000
MAX_COLUMNS = 1_000

REPAIRS = (
    *("extra-fields", "totals", "placeholders", "asu", "uplink"),
    *("outages", "stray-fixes", "held-fixes", "week-rollover"),
)
HELD = ("station", "position", "speed", "heading", "carrier")
"""What a row may take from an earlier report."""


@dataclass(frozen=True)
class ReadOptions:
    """Settles what is ambiguous in a file. Whatever is left as ``None`` is detected."""

    encoding: str | None = None
    """A codec such as ``"cp1251"``, for text that is not UTF-8 and has no byte-order mark."""
    decimal: str | None = None
    """The decimal mark, ``"."`` or ``","``."""
    date_order: str | None = None
    """``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/2024."""
    sheet: str | None = None
    """The worksheet of an xlsx file. Default: the one whose header is best recognised."""
    units: Mapping[str, str] = field(default_factory=dict)
    """The unit of a role's column, such as ``{"angle": "deg", "speed": "km/h"}``."""
    raw_fixes: bool = False
    """Keep positions as logged, even where the receiver seems to have held a fix, or a fix has strayed."""
    track_offset_s: float | None = None
    """How far the log's clock is ahead of its track's, as when one is in local time and the other in UTC."""
    hold_s: Mapping[str, float] = field(default_factory=dict)
    """In a table of events, how long a report holds for the rows after it, such as ``{"station": 2}``.

    The keys are station, position, speed, heading and carrier. 0 keeps a report to its own row.
    """
    repairs: Mapping[str, bool] = field(default_factory=dict)
    """Repairs to switch on or off by name, such as ``{"held-fixes": False}``."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"the date order must be dmy, mdy or ymd, got {self.date_order!r}")
        if self.track_offset_s is not None:
            check_range("the track's offset", self.track_offset_s, -1e10, 1e10)
        for role, seconds in self.hold_s.items():
            if role not in HELD:
                raise InputError(f"{role!r} cannot be held; these can: {', '.join(HELD)}")
            check_range(f"the time for which the {role} holds", seconds, 0, 1e10)
        if unknown := [name for name in self.repairs if name not in REPAIRS]:
            raise InputError(f"unknown repair {unknown[0]!r}; the repairs are {', '.join(REPAIRS)}")
        try:
            " ".encode(self.encoding or "utf-8")
        except (LookupError, UnicodeError) as error:
            raise InputError(f"unknown encoding {self.encoding!r}; try cp1252, cp1251 or gbk") from error


@dataclass(frozen=True)
class Rules(ReadOptions):
    """The options of one reading, with how much it may guess."""

    guess: bool = True
    raw_rows: bool = False
    """As in :class:`Frame`, and so is ``raw_rewards``."""
    raw_rewards: bool = False

    @classmethod
    def of(cls, options: ReadOptions | None) -> Self:
        """Rules under which all is guessed that the options leave open."""
        return options if isinstance(options, cls) else cls(**vars(options or ReadOptions()))

    def allows(self, repair: str) -> bool:
        """Whether a repair may be made."""
        if self.raw_fixes and repair in ("stray-fixes", "held-fixes"):
            return False
        if self.raw_rewards and repair in ("asu", "uplink"):
            return False
        return self.repairs.get(repair, self.guess)


def check_size(name: str, *, size_bytes: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Refuse a table that is past a limit."""
    for found, limit, what in (
        (size_bytes, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
    ):
        if found > limit:
            raise InputError(f"{name} has {found:,} {what} and the limit is {limit:,}; split or trim it")

"""What can be set about a log that is played as the channel."""

from dataclasses import dataclass, field
from typing import Annotated

from mmkernel.basics import Between, check_fields, check_range
from mmkernel.errors import InputError


@dataclass(frozen=True)
class ChannelLogSettings:
    """A log of scans, with times, vehicles, positions and received powers. ``stations.file`` has masts."""

    file: str | None = None
    offset_db: Annotated[float, Between(-300, 300)] = 0.0
    """Added to each logged value to give the dBm that a station receives over the whole band."""
    isolation_db: Annotated[float, Between(0, 300)] = 0.0
    """A vehicle disturbs another's link by this much less than its logged power, as beams would make it."""
    scan_s: float | None = None
    """How long a scan may last, if its rows have different times. Default: up to 0.2 s."""
    columns: dict[str, str] = field(default_factory=dict)
    """By role, the columns that are not recognised. It and the rest are as for ``read_log``."""
    units: dict[str, str] = field(default_factory=dict)
    where: str = ""
    missing: tuple[str, ...] = ()
    wide: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    hold_s: dict[str, float] = field(default_factory=dict)
    repairs: dict[str, bool] = field(default_factory=dict)
    guess: bool = True

    def __post_init__(self) -> None:
        check_fields(self, "channel_log.")
        if self.scan_s is not None:
            check_range("channel_log.scan_s", self.scan_s, 0, 3600)
        for name in ("columns", "units"):
            if not all(isinstance(text, str) for text in getattr(self, name).values()):
                raise InputError(f"channel_log.{name} must be a table of text, got {getattr(self, name)!r}")

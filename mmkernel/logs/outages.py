"""Where a log had no service."""

from dataclasses import dataclass

from mmkernel.basics import Floats, Ints

DROPPED_AS_OUTAGE = "no service"
"""The reason under which a log lists such rows."""


@dataclass(frozen=True, eq=False)
class Outages:
    """The ``m`` rows at which a vehicle had no service, by vehicle and in order of time."""

    lines: Ints
    position: Floats | None
    """``m × 2``, like the log's own positions; NaN where it is not known."""
    stretch: Ints
    """``m``: one number for rows that follow each other along the road."""

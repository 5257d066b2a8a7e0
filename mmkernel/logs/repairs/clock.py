"""Clocks that jump."""

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.logs.cells.table import Table
from mmkernel.logs.cells.times import DAY_S

_GPS_ERA_S = 1024 * 7 * DAY_S  # after which a GPS receiver's count of weeks starts again


def without_rollover(table: Table, time: Floats, lines: Ints) -> Floats:
    """Undo a GPS week rollover among the rows at these ``lines``."""
    steps = np.diff(time)
    eras = np.rint(steps / _GPS_ERA_S)
    eras[~(np.abs(steps - eras * _GPS_ERA_S) < DAY_S)] = 0
    if not (eras.any() and np.nanmin(time) > 0 and table.options.allows("week-rollover")):
        return time
    era = np.r_[0, np.cumsum(eras)]
    table.repaired(
        "week-rollover",
        f"The clock jumps by 1,024 weeks at line {lines[1:][eras != 0][0]}, as at a GPS week rollover, so "
        f"{(era < era.max()).sum():,} earlier dates were moved forward by that much",
    )
    return time + (era.max() - era) * _GPS_ERA_S


def jump_notices(time: Floats, source: Ints, lines: Ints) -> list[str]:
    """Point out the first jump in a clock that otherwise runs forwards.

    ``source`` numbers each row's vehicle and station: a log may list one after another from the start.
    """
    steps = np.diff(time)
    if not (steps > 0).any():
        return []
    jumps = np.flatnonzero((steps < -max(5.0, 3 * np.median(steps[steps > 0]))) | (steps > 365 * DAY_S))
    if len(jumps) > min(20, (steps > 0).sum() / 3):
        return []
    for at in jumps:
        if source[at + 1] in source[: at + 1]:
            way, size = "back" if steps[at] < 0 else "forward", abs(steps[at])
            span = f"{size / DAY_S:,.0f} days" if size > 2 * DAY_S else f"{size:,.0f} s"
            return [
                f"The clock jumps {way} by {span} at line {lines[at + 1]}, and rows are ordered by it. "
                "If it was reset, leave rows out with --where; for several runs, name the vehicle column."
            ]
    return []

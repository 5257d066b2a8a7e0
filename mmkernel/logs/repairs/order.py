"""The repairs, in the order in which they are made."""

from dataclasses import replace

from mmkernel.logs.contexts.numbering import Placed
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.repairs.motion import find_motion
from mmkernel.logs.repairs.outages import find_outages
from mmkernel.logs.repairs.rewards import drop_uplink, from_counter, on_one_scale
from mmkernel.logs.repairs.strays import without_strays
from mmkernel.logs.request import Request
from mmkernel.logs.roles import MAST_ROLES, MOVING


def repair_rewards(rows: Measurements, request: Request, *, placed: bool) -> Measurements:
    """Mend a log's rewards, and drop the rows that measured nothing, or not where they claim to.

    ``placed`` says that a file gives the stations' positions.
    """
    frame = request.frame
    rows = on_one_scale(rows)
    rows = without_strays(rows, placed=placed or bool(frame.points or rows.fields.roles.keys() & MAST_ROLES))
    if frame.columns.get("service") != ():
        rows = replace(rows, outages=find_outages(rows, frame.missing))
    drop_uplink(rows, frame.where)
    return from_counter(rows)


def repair_motion(placed: Placed) -> Placed:
    """Mend each table's clock and track, and find its velocities.

    This waits for the stations, which tell whether positions are on one map or are offsets from each station.
    """
    frame = placed.frame
    named = {role for role in MOVING if frame.columns.get(role)}
    on_map = bool(frame.points or frame.estimated)
    files = [
        replace(own, motion=find_motion(own, named, on_map=on_map)) if own.fields.usable.any() else own
        for own in placed.files
    ]
    return replace(placed, files=files)

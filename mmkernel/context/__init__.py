"""What all rooms say of a link: its context's ``columns``, and the ``candidates`` of a log's steps."""

from mmkernel.basics import open_door
from mmkernel.context.candidates import Candidates, Logged, Masts
from mmkernel.context.columns import (
    ANGLE as ANGLE,
    COLUMNS as COLUMNS,
    COUNT as COUNT,
    DISTANCE as DISTANCE,
    DOPPLER as DOPPLER,
    FACTORS,
    NEAREST_M,
    REFERENCE_M,
    STATION as STATION,
    WIDTH,
    checked_contexts,
    checked_rows,
    log_distance,
    offsets,
    offsets_xy,
)

open_door(__name__)

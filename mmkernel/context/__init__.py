"""What all rooms say of a link: its context's ``columns``, and the ``candidates`` of a log's steps."""

from mmkernel.context.candidates import Candidates, Logged, Masts
from mmkernel.context.columns import (
    ANGLE,
    COLUMNS,
    COUNT,
    DISTANCE,
    DOPPLER,
    FACTORS,
    NEAREST_M,
    STATION,
    WIDTH,
    checked_contexts,
    checked_rows,
    log_distance,
    offsets,
    offsets_xy,
)

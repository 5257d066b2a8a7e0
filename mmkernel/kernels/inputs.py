"""Tell from its values that a column of ids or bearings has lost its meaning on the way to a kernel."""

import torch
from torch import Tensor

from mmkernel.context import ANGLE, DISTANCE, STATION

_REMEDY = "Keep input transforms off the id and angle columns, as in Normalize(d=5, indices=[2, 3])."
_ENOUGH_ROWS = 8


class ContextWarning(UserWarning):
    """Station ids or bearings seem to have been rescaled or rounded, so similarities will be wrong."""


def too_large(largest_id: float, dtype: torch.dtype) -> str:
    """What is wrong with ids up to this one, if anything."""
    problem = (
        f"ids such as {largest_id:.0f} run together in {dtype}. Number the stations from 0, or use float64."
    )
    return problem if largest_id >= 2 / torch.finfo(dtype).eps else ""


def complaint(x: Tensor, ids: bool, angles: object) -> str:
    """What is wrong with the ``ids`` and ``angles`` of ``… × n × 5`` contexts or one column, if any."""
    rows = x.detach().flatten(0, -2).cpu()
    station, angle = rows[:, STATION], rows[:, min(ANGLE, rows.shape[1] - 1)].double()
    if ids and station.frac().abs().gt(0).any():
        return f"the station ids are not whole numbers, so they seem to have been rescaled. {_REMEDY}"
    if ids and len(rows) and (problem := too_large(station.abs().max().item(), x.dtype)):
        return problem
    if not angles or len(rows) < 3:
        return ""
    low, high, mean, spread = torch.stack([*angle.aminmax(), angle.mean(), angle.std()]).tolist()
    if -1e-6 < low < high < 1 + 1e-6:  # learned bounds are met; given ones show in distances under a metre
        rescaled = len(rows) >= _ENOUGH_ROWS and high - low > 1 - 1e-6
        rescaled |= rows.shape[1] > 1 and 0 < rows[:, DISTANCE].max().item() < 1 + 1e-6
    else:
        rescaled = len(rows) >= _ENOUGH_ROWS and abs(mean) + abs(spread - 1) < 1e-5
    return f"the angles seem to have been rescaled, but they must be radians. {_REMEDY}" if rescaled else ""

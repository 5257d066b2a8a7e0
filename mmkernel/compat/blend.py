"""The state dict of a ``BlendedGP`` in release 0.2, which held each member's rows and residuals."""

from collections.abc import Callable, Mapping
from typing import Any

import torch

from mmkernel.basics import Floats


def upgraded_blend_state(
    state: Mapping[str, Any], mean: float, slope: float, masts_of: Callable[[Floats], Floats]
) -> Mapping[str, Any]:
    """That state as today's.

    Args:
        mean: Of the first member.
        slope: Of the first member, for each decade of distance.
        masts_of: Gives ``n × 2`` metres, for ``n`` rows that start with a station.
    """
    table = state["members.0._extra_state"]
    table = (
        table["rows"] if isinstance(table, dict) else torch.nn.functional.pad(table, (0, 1), value=torch.nan)
    )
    table = table.cpu().double().reshape(-1, 13)
    station, _, _, doppler, count, east, north, _, drive, time, decades, residual, noise = table.T
    offset = torch.stack([east, north], 1) - torch.tensor(masts_of(table.numpy()))
    inputs = torch.stack([station, offset[:, 1].atan2(offset[:, 0]), offset.norm(dim=1), doppler, count], 1)
    rewards = residual + mean + slope * decades
    rows = {"inputs": inputs, "rewards": rewards, "time": time, "drive": drive.long(), "noise": noise}
    return {"_extra_state": rows}

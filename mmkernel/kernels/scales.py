"""How far a kernel reaches in each column of a context."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel

from mmkernel.basics import Floats, host_copy
from mmkernel.context import WIDTH
from mmkernel.kernels.own_columns import own_scales

_ANGLE_ALLOWANCE = 0.5 - 1 / (3 + 4 / math.pi)  # less the slope of the projected angle factor


def grid_scales(options: Mapping[str, Any]) -> Floats:
    """The change in angle, distance, Doppler and count over which a kernel with ``options`` decays."""
    angle = 1 / (0.5 + 1 / (options["angle_width"] or math.inf)) if options["angle"] else None
    scales = (angle, options["distance_scale"], options["doppler_scale"], options["count_scale"])
    return np.array([scale or math.inf for scale in scales])


@torch.no_grad()
def kernel_scales(kernel: Kernel, width: int = WIDTH) -> Floats:
    """:func:`grid_scales` for any kernel on contexts of ``width`` columns; infinite for one that it ignores.

    A kernel that does not state its scales is probed at a typical context. Each scale is that of the RBF,
    or of the Laplacian where there is a kink, whose correlation starts to fall at the same rate.
    Own columns come last, as :func:`own_scales` gives them.
    """
    while type(kernel) is ScaleKernel:
        kernel = kernel.base_kernel
    if "options" in vars(type(kernel)) and not getattr(kernel, "columns", None):
        with suppress(KeyError):
            return grid_scales(kernel.options())
    steps = np.outer([math.pi, 1e5, 1e7, 1e4], 2.0 ** np.arange(-45, 1))
    origins = np.tile([0.0, 0.1, 50.0, 0.0, 1.0, *[1.0] * (width - WIDTH)], (*steps.shape, 1))
    moved = origins.copy()
    moved[range(4), :, range(1, 5)] += steps
    plain = host_copy(kernel).eval()
    a, b = (torch.from_numpy(rows.reshape(-1, width)) for rows in (origins, moved))
    correlation = plain(a, b, diag=True) / (plain(a, a, diag=True) * plain(b, b, diag=True)).sqrt()
    falls = -np.log(np.nan_to_num(correlation.numpy()).clip(1e-9)).reshape(steps.shape)
    scales = np.full(len(steps), math.inf)
    for column, (step, fall) in enumerate(zip(steps, falls - falls[:, :1], strict=True)):
        if at := (fall > 1e-6).argmax():
            smooth = fall[at] > 3 * fall[at - 1]
            scales[column] = step[at] / (math.sqrt(2 * fall[at]) if smooth else fall[at])
    if math.isfinite(scales[0]):  # as in `grid_scales`, the circle gets several cells at least
        scales[0] = 1 / (1 / scales[0] + _ANGLE_ALLOWANCE)
    return np.concatenate([scales, own_scales(kernel, width)])

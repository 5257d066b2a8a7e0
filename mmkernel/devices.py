"""Turn the names that users give into a torch device and dtype."""

import numpy as np
import torch
from numpy.typing import NDArray

from mmkernel.errors import InputError

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def resolve_device(device: str | torch.device) -> torch.device:
    """``"auto"`` is CUDA where there is one, and the CPU elsewhere."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        resolved = torch.device(device)
    except RuntimeError:
        raise InputError(f"unknown device {device!r}: use auto, cpu or cuda") from None
    if resolved.type == "cuda" and (resolved.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device {resolved} was asked for, but torch finds no such GPU: use cpu or auto")
    return resolved


def resolve_dtype(dtype: str | torch.dtype) -> torch.dtype:
    """One of float32 and float64, by name or as it is."""
    name = str(dtype).removeprefix("torch.")
    if name not in _DTYPES:
        raise InputError(f"unknown dtype {dtype!r}: use float32 or float64")
    return _DTYPES[name]


def to_host(tensor: torch.Tensor) -> NDArray[np.float64]:
    """Read a tensor back, which waits for the device. The bandit loop reads through here alone."""
    return tensor.cpu().numpy().astype(np.float64)

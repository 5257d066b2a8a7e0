"""The way to the device and back, for loops that keep their state on the host.

A *work array* lives on the device. It is a tensor on a GPU, and a NumPy array on a CPU, where NumPy takes
a third of torch's time both for a call and for a product of small matrices. ``torch.as_tensor`` turns
either into a tensor without a copy.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmkernel.basics import Floats, check_float64, resolve_device, resolve_dtype, upload, widest_dtype
from mmkernel.errors import InputError

Work = Any


class Placement:
    """Where posteriors live, and in what precision."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.like = torch.empty(0, dtype=dtype, device=device)
        self.on_cpu = device.type == "cpu"
        self.dtype = np.dtype(np.float32 if dtype == torch.float32 else np.float64)

    @classmethod
    def named(cls, device: str | torch.device, dtype: str | torch.dtype) -> "Placement":
        """From what a user gives, such as ``"auto"`` and ``"float32"``."""
        device = resolve_device(device)
        dtype = resolve_dtype(dtype)
        if dtype == torch.float64:
            check_float64(device, "dtype='float64'", "pass dtype='float32'")
        return cls(device, dtype)

    @cached_property
    def wide(self) -> "Placement":
        """The same device in float64, if it has that, for values in the rewards' own unit."""
        return Placement(self.like.device, widest_dtype(self.like.device))

    @property
    def xp(self) -> Any:
        """The module whose functions take work arrays."""
        return np if self.on_cpu else torch

    def send(self, values: np.ndarray | Tensor) -> Tensor:
        """Numbers or indices on the device, unless they are a tensor. The host does not wait for the copy."""
        if isinstance(values, Tensor):
            return values
        work = self.send_work(values)
        return torch.from_numpy(work) if self.on_cpu else work

    def send_work(self, values: np.ndarray) -> Work:
        """Likewise, as a work array."""
        values = np.ascontiguousarray(values, self.dtype if values.dtype.kind == "f" else None)
        return values if self.on_cpu else upload(values, self.like.device)

    def read(self, *parts: Work) -> list[Floats]:
        """Results on the host, in one copy, which waits for the device. Loops read through here alone."""
        if self.on_cpu:
            results = [
                np.asarray(part if type(part) is np.ndarray else self.work(part), float) for part in parts
            ]
        else:
            joined = torch.cat([part.to(self.wide.like).reshape(-1) for part in parts]).cpu().double().numpy()
            pieces = np.split(joined, [*accumulate(part.numel() for part in parts)])
            results = [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=False)]
        return results

    def read_groups(self, *groups: Sequence[Work]) -> list[list[Floats]]:
        """:meth:`read` several lists of results in one copy."""
        results = iter(self.read(*chain(*groups)))
        return [[next(results) for _ in group] for group in groups]

    def check(self, results: Floats) -> Floats:
        """Refuse a posterior's results unless they are finite."""
        if not np.isfinite(results).all():
            raise InputError(
                f"a posterior broke down in {self.like.dtype}: check that the kernel is valid, raise the "
                "noise, or use float64"
            )
        return results

    def work(self, tensor: Tensor) -> Work:
        """The same memory as a work array."""
        return np.from_dlpack(tensor) if self.on_cpu else tensor

    def cast(self, values: Work) -> Work:
        """A work array in this precision."""
        return values.astype(self.dtype, copy=False) if self.on_cpu else values.to(self.like)

    def empty(self, *shape: int) -> Work:
        return np.empty(shape, self.dtype) if self.on_cpu else self.like.new_empty(shape)

    def zeros(self, *shape: int) -> Work:
        return np.zeros(shape, self.dtype) if self.on_cpu else self.like.new_zeros(shape)

    def side_by_side(self, parts: Sequence[Work]) -> Work:
        """``g × …`` parts as one row for each of ``g``."""
        flat = [part.reshape(len(part), -1) for part in parts]
        return np.concatenate(flat, 1) if self.on_cpu else torch.cat(flat, 1)

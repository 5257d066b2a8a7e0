"""Whether a kernel suits the bandit, and whether it is the one that a state was learned with."""

import warnings
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel

from mmkernel.basics import Floats, host_copy
from mmkernel.context import ANGLE, COLUMNS, STATION, WIDTH
from mmkernel.errors import IndefiniteKernelWarning, InputError
from mmkernel.kernels import GaussianKernel, MmWaveKernel, kernel_width, own_correlations, separates_stations

_ORIGINS = np.array([[0, 0.3, 40.0, 200.0, 1.0], [1, -2.0, 130.0, -700.0, 4.0]])
_REACH = np.array([3.0, 3e3, 1e6, 300.0])  # in angle, distance, Doppler and count


class KernelRecord:
    """What a file holds of a kernel: its values on fixed contexts and, if it is ours, its options."""

    def __init__(self, kernel: Kernel) -> None:
        self.width = kernel_width(kernel)
        """How many columns its contexts have."""
        self.fingerprint = _checked_fingerprint(kernel, self.width)
        ours = type(kernel) in (MmWaveKernel, GaussianKernel) and kernel.columns is None
        self.options: dict[str, Any] | None = kernel.options() if ours else None

    def matches(self, fingerprint: Floats) -> bool:
        """Whether another kernel's agrees as closely as float32 parameters allow."""
        scale = np.nanmax(np.abs(self.fingerprint), initial=0.0)
        alike = self.fingerprint.shape == np.shape(fingerprint)
        return alike and np.allclose(self.fingerprint, fingerprint, 1e-4, 1e-6 * scale, equal_nan=True)


def stored_kernel(options: dict[str, Any] | None, path: object) -> Kernel:
    """The kernel whose :attr:`KernelRecord.options` the file at ``path`` holds."""
    if options is None:
        raise InputError(f"{path} cannot hold its kernel: pass the same one again, as kernel=")
    with warnings.catch_warnings(action="ignore", category=IndefiniteKernelWarning):
        return (GaussianKernel if "scales" in options else MmWaveKernel)(**options)


def _checked_fingerprint(kernel: Kernel, width: int) -> Floats:
    """A kernel's values on fixed pairs of contexts, then along its own columns. Refuses an unsuited one.

    Warns if it ties stations together, which the bandit will ignore.
    """
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise InputError(
            f"the kernel must be a GPyTorch kernel with no batch shape, such as MmWaveKernel; got {kernel!r}"
        )
    steps = np.vstack([np.diag(_REACH) / 3**power for power in range(10)] + [np.zeros(len(_REACH))])
    origins = _ORIGINS.repeat(len(steps), axis=0)
    origins = np.column_stack([origins, np.ones((len(origins), width - WIDTH))])
    moved, elsewhere = origins.copy(), origins.copy()
    moved[:, ANGLE:WIDTH] += np.tile(steps, (len(_ORIGINS), 1))
    elsewhere[:, STATION] = 1 - elsewhere[:, STATION]
    plain = host_copy(kernel)
    try:
        with torch.no_grad():
            pairs = torch.from_numpy(np.array([[*origins, *origins], [*moved, *elsewhere]]))
            within, across = plain(*pairs, diag=True).numpy().reshape(2, -1)
    except (RuntimeError, IndexError, ValueError) as error:
        raise InputError(f"the kernel cannot take contexts of {', '.join(COLUMNS)}: {error}") from error
    if across.any() and not separates_stations(kernel):
        warnings.warn(
            "the kernel is not zero across stations, but the bandit keeps stations apart: what it says of "
            "two stations is ignored. Multiply it by StationKernel(active_dims=[0]) to say so",
            UserWarning,
            stacklevel=4,
        )
    return np.append(within, own_correlations(kernel, width))

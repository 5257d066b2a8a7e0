"""Find the device and dtype that users name, copy to it, and keep small work on one thread."""

import copy
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
import torch

from mmkernel.errors import InputError

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_Module = TypeVar("_Module", bound=torch.nn.Module)


def resolve_device(device: str | torch.device) -> torch.device:
    """``"auto"`` is CUDA where there is one, and the CPU elsewhere."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device {device!r}: use auto, cpu, cuda, cuda:N or mps") from None
    try:
        torch.empty(1, device=resolved)
    except Exception as error:  # each backend fails in a way of its own
        raise InputError(
            f"device {resolved} was asked for, but torch finds no such device here: use cpu or auto"
        ) from error
    return resolved


def resolve_dtype(dtype: str | torch.dtype) -> torch.dtype:
    """One of float32 and float64, by name or as it is."""
    name = str(dtype).removeprefix("torch.")
    if name not in _DTYPES:
        raise InputError(f"unknown dtype {dtype!r}: use float32 or float64")
    return _DTYPES[name]


@cache
def has_float64(device: torch.device) -> bool:
    """Whether the device computes in double precision, which Apple's MPS does not."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64 if the device has it, and else float32."""
    return torch.float64 if has_float64(device) else torch.float32


def check_float64(device: torch.device, what: str, remedy: str = "use device='cpu'") -> None:
    """Refuse to do ``what`` on a device that has no float64."""
    if not has_float64(device):
        raise InputError(f"{what} needs float64, which device {device} lacks: {remedy}")


def upload(
    values: np.ndarray | torch.Tensor, device: torch.device, dtype: torch.dtype | None = None
) -> torch.Tensor:
    """Values of the host on a ``device``, without a wait for the work that is queued there.

    CUDA copies from pinned memory, which it keeps until it is done. MPS keeps none, so there the host waits.
    """
    tensor = torch.as_tensor(values, dtype=dtype, device="cpu")
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=device.type != "mps")


def pick_columns(x: torch.Tensor, columns: Sequence[int]) -> torch.Tensor:
    """``x[..., columns]``, without the wait that a list of indices costs on a GPU."""
    return x[..., upload(np.array(columns), x.device)]


def host_copy(module: _Module) -> _Module:
    """A float64 copy on the CPU. It moves before it widens, since MPS may garble a copy that does both."""
    return copy.deepcopy(module).cpu().double()


_limits: list[int] = []  # for each open `one_thread`, the user's own number of threads
_limits_lock = threading.Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch's CPU work on the calling thread alone, and restore the user's setting afterwards.

    Each of many small operations waits for its slowest thread, so one busy core would stall them all.
    """
    with _limits_lock:  # a thread that first uses torch meanwhile starts from the limit, not from the user's
        threads = torch.get_num_threads()
        _limits.append(threads := _limits[0] if _limits and threads == 1 else threads)
        if threads > 1:
            torch.set_num_threads(1)
    try:
        yield
    finally:
        with _limits_lock:
            _limits.pop()
            if threads > 1:
                torch.set_num_threads(threads)

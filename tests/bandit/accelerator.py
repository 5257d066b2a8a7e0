"""Run every variant on a make-believe accelerator, and print as JSON how it compares with the CPU.

Its tensors compute on the CPU, but do not mix with CPU tensors and are closed to NumPy. It takes PyTorch's
spare backend, which cannot be given back, so ``test_device.py`` runs this file as a program.
"""

import json
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_flatten, tree_map

from mmkernel import MmWaveKernel, StationGP
from mmkernel.bandit.registry import make_policy
from mmkernel.basics import has_float64
from mmkernel.errors import InputError
from tests import reference
from tests.bandit import toy

DEVICE = "remote:0"
KINDS = ("dk-ucb", "dk-ucb-compact", "dk-ucb-aware")
aten = torch.ops.aten
tally = Counter()
lacking = set()
"""The dtypes that the device does not have."""
libraries = []
"""Torch drops a backend's operations with the library that holds them."""
STALLS = {
    *(aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount),
    *(aten._unique2, aten.unique_consecutive, aten.repeat_interleave, aten._linalg_check_errors),
    *(aten.cholesky_inverse, aten.cholesky_solve),
}
"""Operations whose result, or its shape, the host must wait for."""
LOOKUPS = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
ATOMIC = {aten.index_add, aten.index_add_, aten.scatter_add, aten.scatter_add_, aten.cumsum}
"""Operations that add their terms in any order on CUDA."""


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype in lacking:
            raise TypeError(f"the accelerator has no {values.dtype}")
        with torch.inference_mode(values.is_inference()):
            self = cls._make_wrapper_subclass(
                cls,
                values.shape,
                values.stride(),
                values.storage_offset(),
                dtype=values.dtype,
                device="remote:0",
            )
        self.contents = values
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        if (result := operation.decompose(*args, **kwargs or {})) is not NotImplemented:
            return result
        return execute(operation, *args, **kwargs or {})

    def numpy(self):
        raise TypeError("NumPy cannot read the accelerator")

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, spec):
        return format(self.cpu(), spec)


def uploads_and_waits(family, args, kwargs, indices):
    """A copy from the host waits for all that is queued, unless it is told not to."""
    if family is aten.copy_:
        return not isinstance(args[1], Remote) and not (len(args) > 2 and args[2])
    if family is aten._to_copy:
        return not isinstance(args[0], Remote) and not kwargs.get("non_blocking")
    return any(t.dim() and not isinstance(t, Remote) for t in indices)


def is_unordered(family, args, indices):
    """Whether CUDA's result could differ from run to run."""
    if family in ATOMIC:
        return args[0].is_floating_point()
    overwrites = family in LOOKUPS - {aten.index} and not (len(args) > 3 and args[3])
    if not overwrites or any(t.dtype == torch.bool for t in indices):
        return False
    places = torch.stack(torch.broadcast_tensors(*(getattr(t, "contents", t) for t in indices))).flatten(1)
    return places.unique(dim=1).shape != places.shape


def refuse_as_mps(family, args, kwargs, leaves):
    """It has no eigh, and cannot widen values as it copies them to the host."""
    if family is aten._linalg_eigh:
        raise NotImplementedError("the accelerator has no eigh")
    if leaves and (args[0].dtype if family is aten.copy_ else kwargs.get("dtype")) in lacking:
        raise TypeError("the accelerator cannot copy into a dtype that it lacks")


def execute(operation, /, *args, **kwargs):
    family, operands = (
        operation.overloadpacket,
        [t for t in tree_flatten((args, kwargs))[0] if torch.is_tensor(t)],
    )
    on_host = [t for t in operands if t.dim() and not isinstance(t, Remote)]
    indices = [t for t in args[1] if t is not None] if family in LOOKUPS else []
    if family not in (aten.copy_, aten._to_copy) and {*map(id, on_host)} - {*map(id, indices)}:
        raise RuntimeError(f"{operation} was given tensors on two devices")
    leaves = (args[0].device if family is aten.copy_ else kwargs.get("device")) == torch.device("cpu")
    if lacking:
        refuse_as_mps(family, args, kwargs, leaves)
    by_mask = any(isinstance(t, Remote) and t.dtype == torch.bool for t in indices)
    waits = leaves or by_mask or family in STALLS or uploads_and_waits(family, args, kwargs, indices)
    tally.update(operations=1, stalls=waits, unordered=is_unordered(family, args, indices))

    args, kwargs = tree_map(lambda t: t.contents if isinstance(t, Remote) else t, (args, kwargs))
    results = operation(*args, **kwargs | ({"device": "cpu"} if "device" in kwargs else {}))

    def placed(result):
        for operand in operands if operation._schema.is_mutable else ():
            if getattr(operand, "contents", None) is result:
                if operand.shape != result.shape:
                    operand.data = Remote(result)
                return operand
        return Remote(result) if torch.is_tensor(result) else result

    return results if leaves else tree_map(placed, results)


def install():
    backend_registration._setup_privateuseone_for_python_backend("remote")
    everything = torch.library.Library("_", "IMPL")
    everything.fallback(execute, "PrivateUse1")
    copies = torch.library.Library("aten", "IMPL")
    copies.impl(
        "_copy_from", lambda source, to, *rest: execute(aten.copy_.default, to, source, *rest), "PrivateUse1"
    )
    libraries.extend([everything, copies])
    torch.accelerator.synchronize = lambda device: None  # it has no queue


@contextmanager
def without_float64():
    """As Apple's MPS."""
    lacking.add(torch.float64)
    has_float64.cache_clear()
    yield
    lacking.clear()
    has_float64.cache_clear()


def counted(work):
    tally.clear()
    work()
    return {name: tally[name] for name in ("operations", "stalls", "unordered")}


def refusal(work):
    try:
        work()
    except InputError as error:
        return str(error)
    return ""


def compare(kind, dtype, spacing, share=0.0):
    """Both devices learn the CPU's choices, so that one near tie does not send them different ways."""
    here, there = (make_policy(kind, dtype=dtype, device=device) for device in ("cpu", DEVICE))
    gaps, agreed, tallies = [], [], []
    for t in range(8):
        if t == 5:
            with tempfile.TemporaryDirectory() as folder:
                there.save(path := Path(folder, "bandit.npz"))
                there = type(there).load(path, device=DEVICE)
        vehicles, contexts, mask, rewards = toy.period(t, spacing)
        tally.clear()
        measured = np.where(here.to_measure(vehicles, contexts, mask, share), 3 * rewards - 90, np.nan)
        ours, theirs = (policy.select(vehicles, contexts, mask, measured) for policy in (here, there))
        for policy in (here, there):
            policy.update(vehicles, ours.context, rewards[np.arange(len(vehicles)), ours.choice])
        gaps.append(np.nanmax(np.abs([ours.mean - theirs.mean, ours.std - theirs.std])))
        agreed += (ours.choice == theirs.choice).tolist()
        tallies.append(tally.copy())
    there.update(vehicles[[0, 0]], ours.context[[0, 0]], [5.0, 6.0])  # one link, twice in a call
    counts = {name: [one[name] for one in tallies] for name in ("operations", "stalls")}
    unordered = tally["unordered"] + sum(one["unordered"] for one in tallies)
    return {"gap": max(gaps), "agreed": np.mean(agreed), "unordered": unordered, **counts}


def exact_operations(spacing):
    """Of a period of the exact variant, in which most vehicles have downloaded samples to factorise."""
    here, there = (
        make_policy("dk-ucb", {"sync_threshold": 0, "station_window": 100}, device=one)
        for one in ("cpu", DEVICE)
    )
    for t in range(10):
        toy.step(here, t, spacing)
    there.load_state_dict(here.state_dict())
    return counted(lambda: toy.step(there, 10, spacing))["operations"]


def models():
    """A steady call of the kernel, and a step of a StationGP, in float32."""
    x = torch.tensor(reference.contexts(40, 1), dtype=torch.float32).to(DEVICE)
    kernel = MmWaveKernel(active_dims=range(5)).to(DEVICE)
    kernel(x).to_dense()
    gp = StationGP(MmWaveKernel()).to(DEVICE)
    gp.update(x[3:], x[3:, 1])
    step = counted(lambda: (gp.posterior(x[:3, None]), gp.update(x[:1], x[:1, 1])))
    mean = gp.posterior(x[:3].clone().requires_grad_()).mean.detach().cpu()
    rows = np.delete(reference.contexts(40, 1), [1, 2], axis=0)
    expected, _ = reference.posterior(rows, rows[:, 1], reference.contexts(40, 1)[:3], 0.25)
    gap = np.abs(mean[:, 0].numpy() - expected).max()
    return {"kernel": counted(lambda: kernel(x).to_dense()), "StationGP": step | {"gap": gap}}


def report():
    results = {f"{kind} float64": compare(kind, "float64", 2) for kind in KINDS}
    results["exact operations"] = [exact_operations(spacing) for spacing in (2, 0.2)]
    results["one read"] = counted(lambda: torch.ones(2, device=DEVICE).sum().item())
    results["one upload"] = counted(lambda: torch.ones(2).to(DEVICE))
    results["one atomic sum"] = counted(lambda: torch.ones(2, device=DEVICE).cumsum(0))
    with without_float64():
        results |= models()
        results |= {f"{kind} float32": compare(kind, "float32", 0.5) for kind in KINDS}
        results["dk-ucb-aware measuring"] = compare("dk-ucb-aware", "float32", 2, share=0.5)
        results["refusals"] = [refusal(lambda kind=kind: make_policy(kind, device=DEVICE)) for kind in KINDS]
    return results


if __name__ == "__main__":
    install()
    print(json.dumps(report()))

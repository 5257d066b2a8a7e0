"""Run every variant on a make-believe accelerator, and print as JSON how it compares with the CPU.

Its tensors compute on the CPU, but do not mix with CPU tensors and are closed to NumPy. It takes PyTorch's
spare backend, which cannot be given back, so ``test_device.py`` runs this file as a program.
"""

import json
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_flatten, tree_map

from mmkernel.bandit.registry import make_policy
from tests.bandit import toy

aten, tally = torch.ops.aten, Counter()
STALLS = {
    *(aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount),
    *(aten._unique2, aten.unique_consecutive, aten.repeat_interleave, aten._linalg_check_errors),
}
"""Operations whose result, or its shape, the host must wait for."""
LOOKUPS = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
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
    by_mask = any(isinstance(t, Remote) and t.dtype == torch.bool for t in indices)
    tally.update(operations=1, stalls=leaves or by_mask or family in STALLS)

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


def compare(kind, dtype, spacing):
    """Both devices learn the CPU's choices, so that one near tie does not send them different ways."""
    here, there = (make_policy(kind, dtype=dtype, device=device) for device in ("cpu", "remote:0"))
    gaps, agreed, tallies = [], [], []
    for t in range(8):
        if t == 5:
            with tempfile.TemporaryDirectory() as folder:
                there.save(path := Path(folder, "bandit.npz"))
                there = type(there).load(path, device="remote:0")
        vehicles, contexts, mask, rewards = toy.period(t, spacing)
        tally.clear()
        ours, theirs = (policy.select(vehicles, contexts, mask) for policy in (here, there))
        for policy in (here, there):
            policy.update(vehicles, ours.context, rewards[np.arange(len(vehicles)), ours.choice])
        gaps.append(np.nanmax(np.abs([ours.mean - theirs.mean, ours.std - theirs.std])))
        agreed += (ours.choice == theirs.choice).tolist()
        tallies.append([tally["operations"], tally["stalls"]])
    operations, stalls = np.transpose(tallies).tolist()
    return {"gap": max(gaps), "agreed": np.mean(agreed), "operations": operations, "stalls": stalls}


if __name__ == "__main__":
    backend_registration._setup_privateuseone_for_python_backend("remote")
    everything, copies = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    everything.fallback(execute, "PrivateUse1")
    copies.impl("_copy_from", lambda source, to, *_: execute(aten.copy_.default, to, source), "PrivateUse1")
    results = {
        f"{kind} {dtype}": compare(kind, dtype, spacing)
        for kind in ("dk-ucb", "dk-ucb-compact", "dk-ucb-aware")
        for dtype, spacing in (("float64", 2), ("float32", 0.5))
    }
    tally.clear()
    torch.ones(2, device="remote:0").sum().item()
    print(json.dumps(results | {"one read": tally["stalls"]}))

"""Checkpoints, saved models and methods of the fit, as earlier releases had them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmkernel.fitting import MarginalLikelihood, StateCheckpointIO
from mmkernel.kernels import MmWaveKernel

_KERNEL = "model.covar_module.base_kernel.raw_"
_ORDER = (
    "model.covar_module.raw_outputscale",
    "model.likelihood.noise_covar.raw_noise",
    *(_KERNEL + name for name in ("distance_scale", "doppler_scale", "count_scale", "angle_width")),
    "model.mean_module.raw",
)
"""Today's parameters, in the order in which a version 1 checkpoint holds those that are in use."""


def upgrade_fit_checkpoint(checkpoint: dict[str, Any], module: Any) -> bool:
    """Rewrite a version 1 checkpoint of a ``MarginalLikelihood`` in place, if it is of this module's rows."""
    if "raw_means" not in checkpoint.get("state_dict", ()):
        return False
    numbered = np.column_stack([np.unique(module.rows[:, 0], return_inverse=True)[1], module.rows[:, 1:]])
    slope = module.model.mean_module.slope
    flat = module.rewards - slope * np.log10(np.maximum(module.rows[:, 2], 1.0))
    if checkpoint.get("fingerprint") != module.fingerprint(
        f"{module.covariance!r}, {module.thinning}", numbered, flat
    ):
        return False
    trained = {name: raw for name, raw in module.named_parameters() if raw.requires_grad}
    sizes = {name: trained[name].numel() for name in _ORDER if name in trained}

    def by_name(vector: Tensor) -> dict[str, Tensor]:
        parts = dict(zip(sizes, vector.split([*sizes.values()]), strict=True))
        return {name: parts[name].view_as(raw) for name, raw in trained.items()}

    def reordered(value: Any) -> Any:
        if isinstance(value, list):
            return [reordered(item) for item in value]
        flat = torch.is_tensor(value) and value.dim() == 1
        return torch.cat([part.flatten() for part in by_name(value).values()]) if flat else value

    old, optimiser = checkpoint["state_dict"], module.configure_optimizers().state_dict()
    checkpoint["state_dict"] = module.state_dict() | by_name(torch.cat([old["raw"], old["raw_means"]]))
    if module.exact:
        history = checkpoint["optimizer_states"][0]["state"].get(0, {})
        optimiser["state"] = {0: {name: reordered(value) for name, value in history.items()}}
    for name, state in checkpoint["callbacks"].items():
        if name.startswith("EarlyStopping"):  # the loss is now in another unit
            state |= {"best_score": torch.tensor(torch.inf), "patience": 1}
    checkpoint |= {"optimizer_states": [optimiser], "lr_schedulers": []}
    module.on_save_checkpoint(checkpoint)
    return True


def earlier_fit_checkpoints(path: Path, module: Any) -> tuple[Path, Path | None]:
    """Return the file that a stage writes and the one that it goes on from, in an earlier release's folder.

    Releases 0.1 and 0.2 had other names for the stages. Some of 0.3's have other terms or starts today.
    Those are trained again, into a file beside the old one.
    """
    load, alone = StateCheckpointIO().load_checkpoint, isinstance(module, MarginalLikelihood)
    if not path.exists():
        renamed = (path.with_name(f"{stage}.npz") for stage in ("all-rows", "train-mmkernel"))
        found = (
            one for one in renamed if alone and one.exists() and upgrade_fit_checkpoint(load(one), module)
        )
        return path, next(found, None)
    unchanged = alone and path.name.startswith("candidate-")  # so if it differs, it is of other rows
    if unchanged or load(path).get("fingerprint") == module._fingerprint:
        return path, path
    beside = path.with_stem(f"{path.stem}-again")
    return beside, beside if beside.exists() else None


def upgraded_blend_state(state: Mapping[str, Any], member: Any, layout: Any) -> Mapping[str, Any]:
    """A ``BlendedGP``'s state as today's. In 0.2 it held each member's rows and residuals."""
    table = state["members.0._extra_state"]
    table = (
        table["rows"] if isinstance(table, dict) else torch.nn.functional.pad(table, (0, 1), value=torch.nan)
    )
    table = table.cpu().double().reshape(-1, 13)
    station, _, _, doppler, count, east, north, _, drive, time, decades, residual, noise = table.T
    offset = torch.stack([east, north], 1) - torch.tensor(layout.points(table.numpy()))
    inputs = torch.stack([station, offset[:, 1].atan2(offset[:, 0]), offset.norm(dim=1), doppler, count], 1)
    rewards = residual + member.mean + member.slope * decades
    rows = {"inputs": inputs, "rewards": rewards, "time": time, "drive": drive.long(), "noise": noise}
    return {"_extra_state": rows}


@dataclass(frozen=True)
class MmWave:
    """Names the kernel by its angle form. Version 1 checkpoints hold a digest of this record's text."""

    angle: str | None


@dataclass(frozen=True)
class Hyperparameters:
    """Scalar tensors, and in ``means`` one value per station. The scales are in the contexts' units."""

    outputscale: Tensor
    noise: Tensor
    means: Tensor
    scales: dict[str, Tensor]


class ReleasedMethods:
    """Of ``MarginalLikelihood``, from before its ``model`` held GPyTorch modules."""

    @property
    def covariance(self: Any) -> MmWave:
        """The kernel within one station."""
        return MmWave(self.angle)

    def values(self: Any) -> Hyperparameters:
        """The current hyperparameters, in the data's units."""
        scaled, names = self.scaled, [name.removeprefix(_KERNEL) for name in _ORDER[2:-1]]
        found = {name: getattr(scaled.base_kernel, name, None) for name in names}
        scales = {name: value.reshape(()) for name, value in found.items() if value is not None}
        noise = self.model.likelihood.noise.reshape(())
        return Hyperparameters(scaled.outputscale, noise, self.model.mean_module.levels, scales)

    def monitored_likelihood(self: Any, covariance: MmWave, values: Hyperparameters) -> float:
        """The log likelihood of the blocks that training watches, with other values."""
        from mmkernel.gp import log_marginal_likelihood

        off: dict[str, Any] = dict.fromkeys(("distance_scale", "doppler_scale", "count_scale"))
        x, y = torch.tensor(self.rows), torch.tensor(self.rewards)
        mean = copy.deepcopy(self.model.mean_module).cpu()
        with torch.no_grad():
            off |= {name: value.item() for name, value in values.scales.items()}
            kernel = MmWaveKernel(covariance.angle, **off)
            mean.raw, mean.start = None, values.means.tolist()
            scale = values.outputscale
            return log_marginal_likelihood(
                kernel.double(), x, y, values.noise, mean, self.blocks, outputscale=scale
            ).item()

    def predictor(self: Any) -> Callable[..., Any]:
        """``predict`` with the current hyperparameters: it takes contexts, rewards and queries."""
        from mmkernel.fitting import predict

        return partial(predict, self.params(), device=self.device)

"""The checkpoints and methods that a fit had in earlier releases. Both need a live module."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmkernel.fitting.checkpoint_io import StateCheckpointIO
from mmkernel.fitting.model.prediction import predict
from mmkernel.gp import log_marginal_likelihood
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


def earlier_fit_checkpoints(path: Path, module: Any, *, alone: bool) -> tuple[Path, Path | None]:
    """Return the file that a stage writes and the one that it goes on from, in an earlier release's folder.

    Releases 0.1 and 0.2 had other names for the stages. Some of 0.3's have other terms or starts today.
    Those are trained again, into a file beside the old one.

    Args:
        alone: Whether the ``module`` is a ``MarginalLikelihood``, which trains the kernel alone.
    """
    load = StateCheckpointIO().load_checkpoint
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
        return partial(predict, self.params(), device=self.device)

"""The Lightning module that trains every candidate."""

import hashlib
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from mmkernel.basics import Floats, Ints, check_float64, upload
from mmkernel.errors import InputError
from mmkernel.fitting.checkpoint_io import StateCheckpointIO
from mmkernel.fitting.history import CurvatureHistory
from mmkernel.fitting.optimiser import LBFGS
from mmkernel.fitting.settings import FitSettings
from mmkernel.gp import Regression

_LBFGS_ITERATIONS = 8
_WALL = 100.0
"""Nats per row: how much worse a point with no likelihood is made to look, so that a line search returns."""
_STEEP = 0.1
"""Nats per row for a unit of a raw parameter. A fit that has converged is several times flatter."""
_PROBES = 3
_PROBE_STEP = 0.1
"""To find a stall, so many of the steepest raw parameters are each moved this far downhill."""
_STALLED_GAINS = 10
"""A fit has stalled if one such step gains this many times what training would stop at."""
_REVISION = 2
"""Of the stages that a fit trains. Earlier releases' checkpoints have none."""
_INDEFINITE = (
    "the paper's angle form, max(cos Δ, 0), is not positive semi-definite once a station's bearings span "
    "more than 90°, and on these rows it broke the Cholesky factorisation; "
    "use the angle form 'projected' or 'tapered'"
)
_SINGULAR = (
    "the fit cannot start: the kernel has no Cholesky factor on these rows, "
    "or a starting value lies outside its prior's support"
)
_NO_GRADIENT = (
    "the fit cannot start: the kernel's gradient is not finite on these rows. "
    "A square root of a distance that can be zero is the usual cause"
)


class _Evaluation(NamedTuple):
    """The loss in nats per row, and its gradient by all trained parameters laid end to end, on the host."""

    loss: Tensor
    gradient: Tensor

    @classmethod
    def read(cls, joined: Tensor) -> "_Evaluation":
        """Bring a loss and the gradient that follows it to the host, in one copy."""
        on_host = joined.cpu()
        return cls(on_host[0], on_host[1:])

    @property
    def finite(self) -> bool:
        return bool(self.loss.isfinite() & self.gradient.isfinite().all())


class Training(LightningModule):
    """Maximises a model's log marginal likelihood over fixed blocks of rows, plus its log prior, by L-BFGS.

    It holds its rows, optimiser and early stopping, so ``Trainer().fit(module)`` is enough. Under DDP every
    process holds all the rows and takes a share of the blocks, so that any number of processes takes the same
    steps. It logs ``loss``, in nats per row, and its :meth:`scales`.

    Args:
        rows: ``n × d``, as the model reads them.
        recipe: What, besides the rows and the settings, a checkpoint must share with this module.
        least_gain: Training stops when an epoch lowers the loss by less.
    """

    random = False
    """Whether the model draws random numbers, as dropout does. A line search then sees one draw an epoch."""

    def __init__(
        self,
        model: Regression,
        rows: Floats,
        rewards: Floats,
        blocks: Sequence[Ints],
        settings: FitSettings,
        recipe: object,
        least_gain: float,
    ) -> None:
        super().__init__()
        self.model = model
        self.rows = rows
        self.rewards = rewards
        self.blocks = blocks
        self.settings = settings
        self.history: CurvatureHistory | None = None
        """What L-BFGS has learned of the loss's curvature. Training starts from it, and leaves it here."""
        self._recipe = recipe
        self._least_gain = least_gain
        self._log_unit = math.log(rewards.std() or 1.0)  # so that the loss is the same in any unit
        self._last_loss: Tensor | None = None
        self._evaluations: dict[bytes, _Evaluation] = {}  # by the parameters' values
        self._placed: tuple[Tensor, Tensor] | None = None  # the rows and the rewards, on a device

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Build the module from ``kwargs``, such as its rows, and give it a checkpoint's values."""
        if not isinstance(checkpoint_path, str | os.PathLike) or _written_by_torch(checkpoint_path):
            arguments = checkpoint_path, map_location, hparams_file, strict, weights_only is not False
            return super().load_from_checkpoint(*arguments, **kwargs)
        checkpoint = StateCheckpointIO().load_checkpoint(checkpoint_path)
        module = cls(**kwargs)
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"], strict is not False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    def log_likelihood(self, model: Regression, blocks: Sequence[Ints]) -> Tensor:
        """Of some blocks of the rows, in nats."""
        if self._placed is None or self._placed[0].device != self.device:
            self._placed = _tensor(self.rows, self.device), _tensor(self.rewards, self.device)
        return model.log_likelihood(*self._placed, blocks)

    def loss_of(self, blocks: Sequence[Ints], processes: int = 1) -> Tensor:
        """Return the part of the loss that is due to some blocks, and to one process's share of the prior."""
        devices = [] if self.device.type == "cpu" else [self.device]
        with torch.random.fork_rng(devices, enabled=self.random):
            if self.random:
                torch.manual_seed(self.settings.seed + self.current_epoch)
            density = self.log_likelihood(self.model, blocks) + self.model.log_prior() / processes
        return -density / sum(map(len, self.blocks))

    def scales(self) -> dict[str, float]:
        """The present values that loggers get, by name."""
        return {"noise": self.model.likelihood.noise.item()}

    def stalled(self) -> bool:
        """Whether the loss still falls steeply along a parameter, or cannot be followed there at all."""
        here = self._evaluations.get(self._key()) or _Evaluation.read(self._evaluate(self.blocks))
        if not here.finite:
            return True
        if self.random:  # each draw has a slope of its own, even at the optimum
            return False
        steepest = here.gradient.abs().argsort(descending=True)[:_PROBES]
        for index in steepest[here.gradient[steepest].abs() > _STEEP].tolist():
            with torch.no_grad(), self._moved(index, -_PROBE_STEP * here.gradient[index].sign()):
                there = self.loss_of(self.blocks).cpu() - self._log_unit
            if not there.isfinite() or there < here.loss - _STALLED_GAINS * self._least_gain:
                return True
        return False

    def setup(self, stage: str) -> None:
        check_float64(self.trainer.strategy.root_device, "a fit", "give the Trainer accelerator='cpu'")

    def train_dataloader(self) -> range:
        return range(1)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        loss, gradient = (upload(part, self.device) for part in self._present())
        values = parameters_to_vector(self._trained)
        return loss + gradient @ (values - values.detach())  # which has that value and that gradient

    def on_train_start(self) -> None:
        self._evaluations = {}

    def on_train_epoch_start(self) -> None:
        key = self._key()
        still_good = key in self._evaluations and not self.random
        self._evaluations = {key: self._evaluations[key]} if still_good else {}

    def on_train_epoch_end(self) -> None:
        self.log("loss", upload(self._present().loss, self.device), prog_bar=True, sync_dist=True)
        if self.trainer.loggers:
            self.log_dict(self.scales(), sync_dist=True)

    def on_train_end(self) -> None:
        self.history = CurvatureHistory.of(self.trainer.optimizers[0].state_dict())

    def configure_optimizers(self) -> LBFGS:
        optimiser = LBFGS(
            self._trained,
            max_iter=_LBFGS_ITERATIONS,
            max_eval=3 * _LBFGS_ITERATIONS,
            tolerance_change=self._least_gain / 5,
            line_search_fn="strong_wolfe",
        )
        if self.history is not None:
            optimiser.state[self._trained[0]] = self.history.state(self._values())
        return optimiser

    def configure_callbacks(self) -> list[Callback]:
        if self.trainer.early_stopping_callbacks:  # the user's own
            return []
        return [EarlyStopping("loss", self._least_gain, patience=1, check_on_train_epoch_end=True)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["fingerprint"] = self._fingerprint
        checkpoint["revision"] = _REVISION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("fingerprint") != self._fingerprint:
            raise InputError("the checkpoint is of other rows or settings; use an empty checkpoint folder")
        for optimiser in checkpoint.get("optimizer_states", ()):
            self.history = CurvatureHistory.of(optimiser)

    def fingerprint(self, recipe: str, rows: Floats, rewards: Floats) -> str:
        """A digest of what a checkpoint depends on. The limit on epochs may be raised, so it is no part."""
        digest = hashlib.sha256(f"({recipe}, {replace(self.settings, max_epochs=1)!r})".encode())
        digest.update(rows.tobytes())
        digest.update(rewards.tobytes())
        return digest.hexdigest()

    @cached_property
    def _fingerprint(self) -> str:
        return self.fingerprint(repr(self._recipe), self.rows, self.rewards)

    @property
    def _trained(self) -> list[torch.nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _values(self) -> Tensor:
        """Return the trained parameters, laid end to end, on the host."""
        return parameters_to_vector(self._trained).detach().cpu()

    def _key(self) -> bytes:
        return self._values().numpy().tobytes()

    def _present(self) -> _Evaluation:
        """Return the evaluation at the present values. An epoch ends, and the next starts, at a known one."""
        key = self._key()
        if key not in self._evaluations:
            self._evaluations[key] = self._evaluate_together()
        found = self._evaluations[key]
        if found.finite:
            self._last_loss = found.loss
            return found
        if any(getattr(part, "angle", None) == "paper" for part in self.model.modules()):
            raise InputError(_INDEFINITE)
        if self._last_loss is None:
            raise InputError(_NO_GRADIENT if found.loss.isfinite() else _SINGULAR)
        return _Evaluation(self._last_loss + _WALL, torch.zeros_like(found.gradient))

    def _evaluate_together(self) -> _Evaluation:
        """Every process takes a share of the blocks, and all get the same sum."""
        processes = self.trainer.world_size
        share = sorted(self.blocks, key=len)[self.global_rank :: processes]
        own = self._evaluate(share, processes)
        return _Evaluation.read(self.trainer.strategy.reduce(own, reduce_op="sum"))

    @torch.enable_grad()
    def _evaluate(self, blocks: Sequence[Ints], processes: int = 1) -> Tensor:
        """Return the loss, followed by its gradient, on the device."""
        loss = self.loss_of(blocks, processes)
        gradients = torch.autograd.grad(loss, self._trained, materialize_grads=True)
        unit_free = loss.detach() - self._log_unit / processes
        return torch.cat([part.flatten() for part in (unit_free, *gradients)])

    @contextmanager
    def _moved(self, index: int, step: Tensor) -> Iterator[None]:
        """Move one of the trained values, counted end to end, and put it back afterwards."""
        for parameter in self._trained:
            if index < parameter.numel():
                break
            index -= parameter.numel()
        before = parameter.clone()
        parameter[torch.unravel_index(torch.tensor(index), parameter.shape)] += step
        try:
            yield
        finally:
            parameter.copy_(before)


def _tensor(values: Floats, device: torch.device) -> Tensor:
    """On a CPU it shares the array's memory, unless that is read-only, as a DataFrame's is."""
    return torch.as_tensor(np.require(values, requirements="W"), device=device)


def _written_by_torch(checkpoint: str | Path) -> bool:
    """Whether a checkpoint is Lightning's own kind, which a Trainer writes without `StateCheckpointIO`."""
    if not zipfile.is_zipfile(checkpoint):
        return False
    with zipfile.ZipFile(checkpoint) as archive:
        return any(name.endswith("data.pkl") for name in archive.namelist())

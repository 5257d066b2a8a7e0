"""The Lightning module that trains every candidate."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor

from mmkernel.arrays import Floats, Ints
from mmkernel.errors import InputError
from mmkernel.fitting.settings import FitSettings
from mmkernel.gp import Regression

_LBFGS_ITERATIONS = 8
_WALL = 100.0
_INDEFINITE = (
    "the paper's angle form, max(cos Δ, 0), is not positive semi-definite once a station's bearings span "
    "more than 90°, and on these rows it broke the Cholesky factorisation; "
    "use the angle form 'projected' or 'tapered'"
)
_SINGULAR = (
    "the fit cannot start: the kernel has no Cholesky factor on these rows, "
    "or a starting value lies outside its prior's support"
)


class Training(LightningModule):
    """Maximises a model's log marginal likelihood over fixed blocks of rows, plus its log prior, by L-BFGS.

    It holds its rows, optimiser and early stopping, so ``Trainer().fit(module)`` is enough. Under DDP every
    process holds all the rows and takes a share of the blocks, so that any number of processes takes the same
    steps. It logs ``loss``, in nats per row.

    Args:
        rows: ``n × d``, as the model reads them.
        recipe: What, besides the rows and the settings, a checkpoint must share with this module.
        least_gain: Training stops when an epoch lowers the loss by less.
    """

    def __init__(
        self,
        model: Regression,
        rows: Floats,
        rewards: Floats,
        blocks: Sequence[Ints],
        settings: FitSettings,
        recipe: Any,
        least_gain: float,
    ) -> None:
        super().__init__()
        self.model, self.rows, self.rewards, self.blocks = model, rows, rewards, blocks
        self.settings, self._recipe, self._least_gain = settings, recipe, least_gain
        self._log_unit = math.log(rewards.std() or 1.0)  # so that the loss is the same in any unit
        self._last: Tensor | None = None

    def log_likelihood(self, model: Regression, blocks: Sequence[Ints]) -> Tensor:
        """Of some blocks of the rows, in nats."""
        x, y = (torch.as_tensor(values, device=self.device) for values in (self.rows, self.rewards))
        return model.log_likelihood(x, y, blocks)

    def train_dataloader(self) -> range:
        return range(1)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        processes = self.trainer.world_size
        share = sorted(self.blocks, key=len)[self.global_rank :: processes]
        own = self.log_likelihood(self.model, share) + self.model.log_prior() / processes
        own = own / sum(map(len, self.blocks))
        # DDP waits for a gradient of every parameter, even from a process with no block.
        untouched = 0 * torch.cat([parameter.flatten() for parameter in self.parameters()]).sum()
        own = own + untouched
        total = self.trainer.strategy.reduce(own.detach().clone(), reduce_op="sum")
        if total.isfinite():
            self._last = total
        else:
            indefinite = any(getattr(part, "angle", None) == "paper" for part in self.model.modules())
            if indefinite or self._last is None:
                raise InputError(_INDEFINITE if indefinite else _SINGULAR)
            # A step too far, which the line search takes back.
            return untouched + (_WALL - self._last - self._log_unit)
        # Every process's line search must see the same value, and DDP averages the gradients.
        return -(total + (own - own.detach()) * processes) - self._log_unit

    def on_train_epoch_end(self) -> None:
        with torch.no_grad():
            self.log("loss", self.training_step(0, 0), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> Any:
        return torch.optim.LBFGS(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            max_iter=_LBFGS_ITERATIONS,
            max_eval=3 * _LBFGS_ITERATIONS,
            tolerance_change=self._least_gain / 5,
            line_search_fn="strong_wolfe",
        )

    def configure_callbacks(self) -> list[Callback]:
        if self.trainer.early_stopping_callbacks:  # the user's own
            return []
        return [EarlyStopping("loss", self._least_gain, patience=1, check_on_train_epoch_end=True)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["fingerprint"] = self._fingerprint

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("fingerprint") != self._fingerprint:
            raise InputError("the checkpoint is of other rows or settings; use an empty checkpoint folder")

    def fingerprint(self, recipe: str, rows: Floats, rewards: Floats) -> str:
        """A digest of what a checkpoint depends on. The limit on epochs may be raised, so it is no part."""
        digest = hashlib.sha256(f"({recipe}, {replace(self.settings, max_epochs=1)!r})".encode())
        digest.update(rows.tobytes())
        digest.update(rewards.tobytes())
        return digest.hexdigest()

    @cached_property
    def _fingerprint(self) -> str:
        return self.fingerprint(repr(self._recipe), self.rows, self.rewards)

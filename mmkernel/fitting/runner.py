"""Run a module through Lightning's Trainer, quietly, with checkpoints that resume."""

import logging
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from mmkernel.fitting.training import Training
from mmkernel.io import PathLike, load_state, save_state, writing

S = TypeVar("S", bound=Training)
Progress = Callable[[str, int, float], None]
"""Called after each epoch with the stage's name, the number of epochs done and the loss."""
FORMAT, VERSION = "mmkernel-fit-checkpoint", 2
_WHOLE_KEYS = "__whole_keys__"


@dataclass
class Runner:
    """Trains the stages of one fit, each with its own checkpoint in ``checkpoints``."""

    device: torch.device
    checkpoints: Path | None = None
    progress: Progress | None = None
    trainer_options: Mapping[str, Any] = field(default_factory=dict)
    unconverged: list[str] = field(default_factory=list, init=False)
    """The stages that reached the limit on epochs."""

    def train(self, stage: str, module: S) -> S:
        """Fit ``module`` in place, going on from this stage's checkpoint if there is one."""
        path = None if self.checkpoints is None else self.checkpoints / f"{stage.replace(' ', '-')}.npz"
        watcher = _Watcher(stage, path, self.progress)
        with _quiet():
            trainer = self._trainer(module, watcher)
            if path is not None and not path.exists():
                path = _renamed_checkpoint(path, module)
            if path is not None:
                saved = StateCheckpointIO().load_checkpoint(path)
                module.on_load_checkpoint(saved)
                module.load_state_dict(saved["state_dict"])
                watcher.load_state_dict(saved["callbacks"].get(watcher.state_key, {}))
            if not watcher.converged:
                with suppress(SIGTERMException):  # a SystemExit with status 0, as if all were well
                    trainer.fit(module, ckpt_path=path)
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM)
        if not watcher.converged:
            self.unconverged.append(stage)
        return module.to(self.device)

    def _trainer(self, module: Training, watcher: Callback) -> Trainer:
        options: dict[str, Any] = {
            "accelerator": self.device.type,
            "devices": 1 if self.device.index is None or self.device.type == "cpu" else [self.device.index],
            "max_epochs": module.settings.max_epochs,
            "logger": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            **self.trainer_options,
        }
        options["callbacks"] = [*options.get("callbacks", []), watcher]
        options["plugins"] = [*options.get("plugins", []), StateCheckpointIO()]
        chosen = any(isinstance(plugin, ClusterEnvironment) for plugin in options["plugins"])
        if not chosen and not {"strategy", "devices", "num_nodes"} & self.trainer_options.keys():
            options["plugins"].append(LightningEnvironment())  # one process: a scheduler's tasks are not ours
        return Trainer(**options)


def process_rank() -> int:
    """This process's place in a DDP fit; zero for the one that reports and writes."""
    return getattr(rank_zero_only, "rank", 0)


def _renamed_checkpoint(path: Path, module: Training) -> Path | None:
    """This stage's, in a folder where an earlier release has left stages under other names."""
    if all(one.name.startswith(("candidate-", "final-")) for one in path.parent.glob("*.npz")):
        return None
    from mmkernel.compat import earlier_fit_checkpoint

    return earlier_fit_checkpoint(path, module, StateCheckpointIO().load_checkpoint)


class _Watcher(Checkpoint):
    """Reports and saves each epoch, once early stopping has had its say."""

    def __init__(self, stage: str, path: Path | None, progress: Progress | None) -> None:
        self.stage, self.path, self.progress = stage, path, progress
        self.converged = False

    def state_dict(self) -> dict[str, Any]:
        return {"converged": self.converged}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.converged = state_dict.get("converged", False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.converged = trainer.should_stop
        if self.path is not None:
            with writing(self.path):
                trainer.save_checkpoint(self.path, weights_only=False)
        if self.progress is not None and trainer.is_global_zero:
            self.progress(self.stage, trainer.current_epoch + 1, trainer.callback_metrics["loss"].item())


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Lightning's banners and tips, which every stage would repeat."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class StateCheckpointIO(CheckpointIO):
    """Writes checkpoints atomically, as arrays and JSON: ``Trainer(plugins=[StateCheckpointIO()])``."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_state(path, FORMAT, VERSION, _to_plain(checkpoint))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return _from_plain(load_state(path, FORMAT, VERSION))

    def remove_checkpoint(self, path: PathLike) -> None:
        Path(path).unlink(missing_ok=True)


def _to_plain(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().numpy()
    if isinstance(value, list | tuple):
        return [_to_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    plain = {key: _to_plain(item) for key, item in value.items()}
    # An optimiser keys its state by number, which JSON would turn into text.
    return {_WHOLE_KEYS: plain} if plain and all(isinstance(key, int) for key in plain) else plain


def _from_plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value)
    if isinstance(value, list):
        return [_from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _WHOLE_KEYS in value:
        return {int(key): _from_plain(item) for key, item in value[_WHOLE_KEYS].items()}
    return {key: _from_plain(item) for key, item in value.items()}

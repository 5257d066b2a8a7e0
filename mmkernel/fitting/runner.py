"""Run the stages of a fit through Lightning's Trainer, quietly, with checkpoints that resume."""

import copy
import logging
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, Timer
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from mmkernel.errors import InputError
from mmkernel.fitting.checkpoint_io import StateCheckpointIO
from mmkernel.fitting.kernel_fit import MarginalLikelihood
from mmkernel.fitting.training import Training
from mmkernel.io import writing

S = TypeVar("S", bound=Training)
StageProgress = Callable[[str, int, float], None]
"""Called after each epoch with the stage's name, the number of epochs done and the loss."""


class Runner:
    """Trains the stages of one fit, each with its own checkpoint in ``checkpoints``."""

    def __init__(
        self,
        device: torch.device,
        checkpoints: Path | None = None,
        progress: StageProgress | None = None,
        trainer_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.device = device
        self.unconverged: list[str] = []
        """The stages that reached the limit on epochs or on time."""
        self.stalled: list[str] = []
        """The stages that stopped though the loss could still fall."""
        self._folder = checkpoints
        self._progress = progress
        self._options = dict(trainer_options or {})
        self._callbacks = _listed(self._options.pop("callbacks", None))
        self._restarts = [_restart_of(callback) for callback in self._callbacks]
        self._plugins = self._with_own_plugins(_listed(self._options.pop("plugins", None)))
        self._options.pop("enable_checkpointing", None)  # the watcher counts as a checkpoint, and writes none
        self._stages = 0
        self._steps = 0

    def train(self, stage: str, module: S) -> S:
        """Fit ``module`` in place, going on from this stage's checkpoint if there is one."""
        with _quiet():
            path, earlier = self._checkpoints(stage, module)
            watcher = _Watcher(stage, self._stages, self._steps, path, self._progress)
            trainer = self._trainer(module, watcher)
            if earlier is not None:
                saved = StateCheckpointIO().load_checkpoint(earlier)
                module.on_load_checkpoint(saved)
                module.load_state_dict(saved["state_dict"])
                watcher.load_state_dict(saved["callbacks"].get(watcher.state_key, {}))
                watcher.epochs = saved["epoch"] + 1
            if not watcher.converged:
                with suppress(SIGTERMException):  # a SystemExit with status 0, as if all were well
                    trainer.fit(module, ckpt_path=earlier)
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM)
        self._stages += 1
        self._steps += watcher.epochs
        if self._options.get("logger", False) in (True, None):  # so that the next stage starts no new version
            self._options["logger"] = trainer.loggers
        module.to(self.device)
        if not watcher.converged:
            self.unconverged.append(stage)
        elif module.stalled():
            self.stalled.append(stage)
        return module

    def _checkpoints(self, stage: str, module: Training) -> tuple[Path | None, Path | None]:
        """Return the file that this stage writes, and the one that it goes on from."""
        if self._folder is None:
            return None, None
        path = self._folder / f"{stage.replace(' ', '-')}.npz"
        files = self._folder.glob("*.npz")
        if path.exists() and "revision" in StateCheckpointIO().load_checkpoint(path):
            return path, path
        if not path.exists() and all(file.name.startswith(("candidate-", "final-")) for file in files):
            return path, None
        from mmkernel.fitting.legacy import earlier_fit_checkpoints

        return earlier_fit_checkpoints(path, module, alone=isinstance(module, MarginalLikelihood))

    def _with_own_plugins(self, given: list[Any]) -> list[Any]:
        plugins = list(given)
        writers = [plugin for plugin in given if isinstance(plugin, CheckpointIO)]
        if not writers:
            plugins.append(StateCheckpointIO())
        elif self._folder is not None and not isinstance(writers[0], StateCheckpointIO):
            raise InputError("a folder of checkpoints is written by StateCheckpointIO; pass no other plugin")
        parallel = {"strategy", "devices", "num_nodes"} & self._options.keys()
        if not parallel and not any(isinstance(plugin, ClusterEnvironment) for plugin in given):
            plugins.append(LightningEnvironment())  # one process: a scheduler's tasks are not ours
        return plugins

    def _trainer(self, module: Training, watcher: Callback) -> Trainer:
        for restart in self._restarts:
            restart()
        options: dict[str, Any] = {
            "accelerator": self.device.type,
            "devices": 1 if self.device.index is None or self.device.type == "cpu" else [self.device.index],
            "max_epochs": module.settings.max_epochs,
            "logger": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            **self._options,
        }
        try:
            return Trainer(callbacks=[*self._callbacks, watcher], plugins=list(self._plugins), **options)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"trainer_options: {error}") from error


def process_rank() -> int:
    """This process's place in a DDP fit; zero for the one that reports and writes."""
    return getattr(rank_zero_only, "rank", 0)


def _listed(given: Any) -> list[Any]:
    """Lightning takes one callback or plugin in place of a list."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _restart_of(callback: Callback) -> Callable[[], None]:
    """Return a function that puts a callback back in its present state. It stays the user's own object."""
    if not isinstance(callback, Callback):
        raise InputError(f"trainer_options: a callback must be a Lightning Callback, not {callback!r}")
    if isinstance(callback, ModelCheckpoint):  # its state dict leaves out the step at which it last saved
        attributes = copy.deepcopy(vars(callback))
        return lambda: vars(callback).update(copy.deepcopy(attributes))
    state = copy.deepcopy(callback.state_dict())
    return lambda: callback.load_state_dict(copy.deepcopy(state)) if state else None


class _Watcher(Checkpoint):
    """Reports and saves each epoch. Lightning calls a checkpoint last, once early stopping has had its say.

    Args:
        number: How many stages came before this one.
        steps: How many epochs those took.
    """

    def __init__(
        self, stage: str, number: int, steps: int, path: Path | None, progress: StageProgress | None
    ) -> None:
        self.converged = False
        self.epochs = 0
        self._stage = stage
        self._number = number
        self._steps = steps
        self._path = path
        self._progress = progress

    def state_dict(self) -> dict[str, bool]:
        return {"converged": self.converged}

    def load_state_dict(self, state_dict: dict[str, bool]) -> None:
        self.converged = state_dict.get("converged", False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.epochs = trainer.current_epoch + 1
        self.converged = trainer.should_stop and not any(map(_has_run_out, trainer.callbacks))  # type: ignore[attr-defined]
        loss = trainer.callback_metrics["loss"].item()
        if trainer.loggers:  # they take a metric named "step" as the step of all
            step = self._steps + trainer.current_epoch
            metrics = {"step": float(step), "stage": float(self._number), f"loss/{self._stage}": loss}
            pl_module.log_dict(metrics, sync_dist=True)
        if self._path is not None:
            with writing(self._path):
                trainer.save_checkpoint(self._path, weights_only=False)
        if self._progress is not None and trainer.is_global_zero:
            self._progress(self._stage, self.epochs, loss)


def _has_run_out(callback: Callback) -> bool:
    remaining_s = callback.time_remaining() if isinstance(callback, Timer) else None
    return remaining_s is not None and remaining_s <= 0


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

"""Lightning's checkpoints as arrays and JSON, so that none is a pickle."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins import CheckpointIO

from mmkernel.io import PathLike, load_state, save_state

FORMAT = "mmkernel-fit-checkpoint"
VERSION = 3
_WHOLE_KEYS = "__whole_keys__"


class StateCheckpointIO(CheckpointIO):
    """Writes checkpoints atomically, as arrays and JSON: ``Trainer(plugins=[StateCheckpointIO()])``."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: PathLike, storage_options: object = None
    ) -> None:
        save_state(path, FORMAT, VERSION, _to_plain(checkpoint))

    def load_checkpoint(
        self, path: PathLike, map_location: object = None, weights_only: bool | None = None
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

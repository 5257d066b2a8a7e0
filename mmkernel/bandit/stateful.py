"""Saving and restoring, for classes that need only say which of their attributes were learned."""

from dataclasses import asdict, is_dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mmkernel.basics import is_tensor
from mmkernel.io import State


def saved(*attributes: str, **by_key: str) -> dict[str, str]:
    """Attributes by their keys in a state. Unless it is given, a key is the name less a leading underscore.

    The keys are part of a stored format, so one stays as it is when its attribute is renamed.
    """
    return {name.lstrip("_"): name for name in attributes} | by_key


class Stateful:
    """Saves the attributes in ``_saved``: plain values, arrays, dataclasses, generators and other parts."""

    _saved: ClassVar[dict[str, str]] = {}

    def state_dict(self) -> State:
        """All that was learned, as JSON values and NumPy arrays."""
        return {key: _exported(getattr(self, name)) for key, name in self._saved.items()}

    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict` into an object that was built with the same options."""
        for key, name in self._saved.items():
            present = getattr(self, name)
            if hasattr(present, "load_state_dict"):
                present.load_state_dict(state.get(key))
            elif isinstance(present, np.random.Generator):
                present.bit_generator.state = state[key]
            else:
                setattr(self, name, _restored(state[key], like=present))


def _exported(value: Any) -> Any:
    if hasattr(value, "state_dict"):
        return value.state_dict()
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, np.ndarray):
        return value.copy()
    if is_tensor(value):
        return value.cpu().numpy().copy()
    return asdict(value) if _is_record(value) else value


def _restored(value: Any, like: Any) -> Any:
    if is_tensor(like):
        return like.new_tensor(value)
    if isinstance(like, np.ndarray):
        return np.array(value, like.dtype)
    return replace(like, **value) if _is_record(like) else value


def _is_record(value: Any) -> bool:
    return is_dataclass(value)

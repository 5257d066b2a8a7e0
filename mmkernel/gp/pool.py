"""Preallocated storage for tensors of one shape."""

import heapq

import torch
from torch import Tensor

from mmkernel.io import State

_SMALL_BYTES = 1 << 28  # up to here a CPU's pool grows in long steps, as only what is written takes memory


class Pool:
    """Slots of one ``shape`` in a single tensor, ``data``. The lowest free slot is used first."""

    def __init__(self, shape: tuple[int, ...], like: Tensor) -> None:
        self.data = like.new_empty(0, *shape)
        self._used = 0  # slots from here on have never been written
        self._free: list[int] = []

    def __len__(self) -> int:
        return self._used - len(self._free)

    def take(self) -> int:
        """A slot, whose contents are undefined."""
        if self._free:
            return heapq.heappop(self._free)
        if self._used == len(self.data):
            lazy = self.data.is_cpu and self.data.nbytes < _SMALL_BYTES
            self._resize((8 if lazy else 2) * self._used + 2)
        self._used += 1
        return self._used - 1

    def give_back(self, slot: int) -> None:
        """Free a slot, and the whole tensor with the last one."""
        heapq.heappush(self._free, slot)
        if not len(self):
            self._used, self._free = 0, []
            self._resize(0)

    def _resize(self, slots: int) -> None:
        resized = self.data.new_empty(slots, *self.data.shape[1:])
        resized[: self._used] = self.data[: self._used]
        self.data = resized

    def state_dict(self) -> State:
        live = sorted(set(range(self._used)) - set(self._free))
        return {"live": live, "data": self.data[live].cpu().numpy()}

    def load_state_dict(self, state: State) -> None:
        live = state["live"]
        self._used = max(live, default=-1) + 1
        self._free = sorted(set(range(self._used)) - set(live))
        self.data = self.data.new_empty(self._used, *self.data.shape[1:])
        self.data[live] = torch.as_tensor(state["data"]).to(self.data)

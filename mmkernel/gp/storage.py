"""Storage on the device, in numbered slots that are filled and freed as posteriors come and go."""

import heapq
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from mmkernel.basics import Ints
from mmkernel.gp.placement import Placement, Work
from mmkernel.io import State

_SMALL_BYTES = 1 << 28  # up to here a CPU's pool grows in long steps, as only what is written takes memory
_FIRST_BUFFER_BYTES = 1 << 25  # on a CPU, memory is taken only as slots are written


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
            self._used = 0
            self._free = []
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


class Buffers:
    """Each buffer has as many slots as all before it. Slots are passed in rising order."""

    def __init__(self, length: int, placement: Placement) -> None:
        self._length = length
        self._placement = placement
        self._first = max(_FIRST_BUFFER_BYTES // (length * placement.dtype.itemsize), 1)
        self._buffers: list[Work] = []
        self._bounds = [0]

    @property
    def capacity(self) -> int:
        """How many slots there is room for."""
        return self._bounds[-1]

    @property
    def nbytes(self) -> int:
        return sum(buffer.nbytes for buffer in self._buffers)

    def read(self, slots: Ints, length: int) -> Work:
        """A copy of the first ``length`` values in each slot."""
        if self._placement.on_cpu and slots[-1] < self._first:
            return self._buffers[0][slots, :length]
        rows = self._placement.empty(len(slots), length)
        for buffer, places, part in self._locate(slots):
            source = torch.as_tensor(buffer[:, :length])
            out = torch.as_tensor(rows[part])
            torch.index_select(source, 0, torch.as_tensor(places), out=out)
        return rows

    def write(self, slots: Ints, rows: Work) -> None:
        while self.capacity <= slots[-1]:
            self._buffers.append(self._placement.empty(max(self.capacity, self._first), self._length))
            self._bounds.append(self.capacity + len(self._buffers[-1]))
        for buffer, places, part in self._locate(slots):
            buffer[places] = rows[part]

    def spare(self, slots: int) -> bool:
        """Whether the first ``slots`` slots are far from needing the last buffer."""
        return bool(self._buffers) and self._bounds[-2] >= 2 * slots

    def trim(self, slots: int) -> None:
        """Free the buffers that are spare."""
        while self.spare(slots):
            del self._buffers[-1], self._bounds[-1]

    def export(self, slots: Ints) -> np.ndarray:
        """Whole rows on the host, for :meth:`restore`."""
        return torch.as_tensor(self.read(slots, self._length)).cpu().numpy() if len(slots) else np.empty(0)

    def restore(self, slots: Ints, rows: np.ndarray) -> None:
        """Hold these rows and no others."""
        self.trim(0)
        if len(slots):
            self.write(slots, self._placement.send_work(rows))

    def _locate(self, slots: Ints) -> Iterator[tuple[Work, Work, slice]]:
        """Each buffer that has some of ``slots``, their places in it, and their slice of ``slots``."""
        bounds = np.array(self._bounds)
        cuts = slots.searchsorted(bounds)
        places = self._placement.send_work(slots - bounds[:-1].repeat(cuts[1:] - cuts[:-1]))
        for buffer, low, high in zip(self._buffers, cuts.tolist(), cuts[1:].tolist(), strict=False):
            if low < high:
                yield buffer, places[low:high], slice(low, high)

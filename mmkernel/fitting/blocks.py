"""Split a log into blocks of one station's rows, and stack blocks of like size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mmkernel.context import ANGLE, STATION

BUCKET_ENTRIES = 2**17
"""Gram entries in a CPU bucket, so that its few matrices stay in cache. Accelerators take 64 times more."""
_SMALL_BLOCK = 16
_LEAST_FILL = 0.85


@dataclass(frozen=True)
class Bucket:
    """``b`` blocks, padded to ``n`` rows each."""

    contexts: Tensor
    """``b × n × 5``."""
    rewards: Tensor
    """``b × n``."""
    stations: Tensor
    """``b`` indices into the vector of means."""
    real: Tensor | None
    """``b × n``: one for a row and zero for padding, or ``None`` without padding."""


def station_rows(contexts: np.ndarray) -> dict[int, np.ndarray]:
    """The row indices of each station id, in rising order of id."""
    order = np.argsort(contexts[:, STATION], kind="stable")
    ids, starts = np.unique(contexts[order, STATION], return_index=True)
    return {int(station): rows for station, rows in zip(ids, np.split(order, starts[1:]), strict=False)}


def scaled_points(contexts: np.ndarray, lengths: dict[int, float]) -> np.ndarray:
    """Points that are close when contexts are alike, given a length for each column that matters."""
    axes = []
    for column, length in lengths.items():
        values = contexts[:, column]
        axes += [np.cos(values) / length, np.sin(values) / length] if column == ANGLE else [values / length]
    return np.column_stack(axes or [np.zeros(len(contexts))])


def local_blocks(points: np.ndarray, rows: np.ndarray, block_rows: int) -> list[np.ndarray]:
    """Cut ``rows`` along the widest axis of ``points[rows]``, again and again, into blocks of equal size."""
    count = -(-len(rows) // block_rows)
    if count <= 1:
        return [rows]
    own = points[rows]
    cut = len(rows) * (count // 2) // count
    order = rows[np.argpartition(own[:, own.std(axis=0).argmax()], cut)]
    return local_blocks(points, order[:cut], block_rows) + local_blocks(points, order[cut:], block_rows)


def make_buckets(
    contexts: np.ndarray,
    rewards: np.ndarray,
    blocks: Sequence[np.ndarray],
    device: torch.device | str = "cpu",
) -> list[Bucket]:
    """Stack ``blocks`` (row indices, each within one station) by size, with little padding.

    The station column of ``contexts`` must hold indices into the vector of means.
    """
    limit = BUCKET_ENTRIES * (1 if torch.device(device).type == "cpu" else 64)
    groups: list[list[np.ndarray]] = []
    for block in sorted(blocks, key=len, reverse=True):
        if groups and _joins(groups[-1], block, limit):
            groups[-1].append(block)
        else:
            groups.append([block])
    return [_stack(contexts, rewards, group, device) for group in groups]


def _joins(group: list[np.ndarray], block: np.ndarray, limit: int) -> bool:
    width = len(group[0])
    alike = width <= _SMALL_BLOCK or len(block) >= _LEAST_FILL * width
    return alike and (len(group) + 1) * width**2 <= limit


def _stack(
    contexts: np.ndarray, rewards: np.ndarray, group: list[np.ndarray], device: torch.device | str
) -> Bucket:
    width = len(group[0])
    rows = np.stack([np.resize(block, width) for block in group])
    real = np.arange(width) < np.array([len(block) for block in group])[:, None]
    return Bucket(
        contexts=torch.as_tensor(contexts[rows], device=device),
        rewards=torch.as_tensor(rewards[rows], device=device),
        stations=torch.as_tensor(contexts[rows[:, 0], STATION].astype(np.int64), device=device),
        real=None if real.all() else torch.as_tensor(real.astype(rewards.dtype), device=device),
    )

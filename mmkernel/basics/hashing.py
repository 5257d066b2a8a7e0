"""Whole numbers mixed into 64-bit keys. Arithmetic wraps round, and no key is meant to resist an attacker.

Saved states hold these keys, so their values must never change.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from mmkernel.basics.arrays import Floats, Ints

GOLDEN = -0x61C8864680B583EB
MULTIPLIERS = np.array([0x2545F4914F6CDD1D, 0x5851F42D4C957F2D, 0x1C69B3F74AC4AE35, 0x369DEA0F31A53F85])
"""Odd, with well-spread bits: ``rows @ MULTIPLIERS`` hashes rows of four numbers in one product."""


@cache
def multipliers(count: int) -> Ints:
    """:data:`MULTIPLIERS`, with more like them for rows of ``count`` numbers."""
    further = splitmix64(np.arange(len(MULTIPLIERS), count, dtype=np.uint64)).view(np.int64) | 1
    return np.concatenate([MULTIPLIERS, further])


def pair_keys(first: Ints, second: Ints, multiplier: int = GOLDEN) -> Ints:
    """One key for each pair of ids, in two operations. Two pairs share one about once in 2⁶⁴."""
    return first * np.int64(multiplier) + second


def joint_key(*columns: ArrayLike) -> Ints:
    """One key for each row of any number of columns, which are broadcast together."""
    key = np.ones(1, np.uint64)
    for column in columns:
        key = (key + np.asarray(column).astype(np.int64).view(np.uint64)) * int(MULTIPLIERS[0])
        key ^= key >> 29
    return key.view(np.int64)


def hashed_rows(rows: Floats) -> Ints:
    """One key for each row of ``… × d`` float64 values, from all their bits."""
    return joint_key(*np.moveaxis(np.ascontiguousarray(rows).view(np.int64), -1, 0))


def splitmix64(counter: np.ndarray) -> np.ndarray:
    """The output of the SplitMix64 generator at these steps, all as unsigned 64-bit integers."""
    bits = counter * np.uint64(GOLDEN % 2**64)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)

"""How releases 0.2 and 0.3 laid out a bandit's state.

These describe stored files, so they stay as they are whatever today's classes come to do.
"""

import math

import numpy as np

from mmkernel.basics import Floats, Ints

ABSENT = -1
"""The slot of a key that is not there."""
SAMPLE_WIDTH = 6
"""A sample's columns: angle, distance, Doppler, count, reward and time."""
BEARING, RANGE, DEPTH, GAP, HIDDEN, AIM = range(6)
"""What an aware station saw of a vehicle."""

_OWNER_SHIFT = 32
_BEARINGS = 16
_RINGS = 16
_INNERMOST_M = 10.0
_RING_RATIO = 1.35
POLAR_CELLS = _BEARINGS * _RINGS
"""The cells round a station, each of which had a forecast."""


def numbered_keys(owners: Ints, numbers: Ints | int) -> Ints:
    """The keys of rows that are numbered within their owner's slot."""
    return (owners << _OWNER_SHIFT) + numbers


def owners_of(keys: Ints) -> Ints:
    """The owners' slots in :func:`numbered_keys`."""
    return keys >> _OWNER_SHIFT


def polar_cell(angle: Floats, distance_m: Floats) -> Ints:
    """Which of the :data:`POLAR_CELLS` each place lies in."""
    bearing = (angle % math.tau * (_BEARINGS / math.tau)).astype(np.int64) % _BEARINGS
    ring = np.log(np.maximum(distance_m / _INNERMOST_M, 1.0)) / math.log(_RING_RATIO)
    return bearing * _RINGS + np.minimum(ring, _RINGS - 1).astype(np.int64)

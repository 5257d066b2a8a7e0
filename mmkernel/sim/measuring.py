"""What a vehicle finds when it measures a link: the received power, with the radio's error."""

from typing import NoReturn

import numpy as np

from mmkernel.bandit import Links, interference_w
from mmkernel.basics import Floats, Ints
from mmkernel.errors import InputError

_STREAM = 38215  # keeps these draws apart from others made from the same seed
_FAINTEST_W = 1e-30  # stands for no signal at all, which has no value in decibels


def to_dbm(watts: Floats) -> Floats:
    return 10 * np.log10(np.maximum(watts, _FAINTEST_W)) + 30


def to_watts(dbm: Floats) -> Floats:
    return 10 ** (dbm / 10 - 3)


def measurement_errors_db(std_db: float, seed: int, period: int, shape: tuple[int, ...]) -> Floats | float:
    """An independent normal error for each link. They follow from the seed and the period's number alone."""
    if std_db == 0:
        return 0.0
    return np.random.default_rng([seed, _STREAM, period]).normal(0, std_db, shape)


class MeasuredLinks:
    """The ``Links`` of a baseline that knows only the ``V × C`` powers that it measured.

    Its ``signal_w`` is NaN for the other candidates, and it answers nothing that would give them away.
    """

    def __init__(self, links: Links, measured_dbm: Floats) -> None:
        self.stations = links.stations
        self.signal_w = np.where(links.stations >= 0, to_watts(measured_dbm), 0.0)
        self._links = links

    @property
    def noise_w(self) -> float:
        return self._links.noise_w

    def interference_w(self, choice: Ints) -> Floats:
        """``V × C``: the power from all other vehicles, which keep ``choice``, in each link's beam."""
        return interference_w(self._links, choice)

    def rates(self, choice: Ints) -> NoReturn:
        raise InputError("a baseline that measures a share of the links, or with errors, is shown no rates")

    def coupling_w(self) -> NoReturn:
        raise InputError(
            "a baseline that measures a share of the links, or with errors, is shown no coupling"
        )

"""Rates from signal and interference, under the radio's noise, scheduler and cap."""

from abc import ABC, abstractmethod

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.errors import InputError
from mmkernel.sim.channel.settings import RadioSettings


class RadioLinks(ABC):
    """What links have in common, wherever their ``V × C`` signals and interference come from."""

    signal_w: Floats

    def __init__(self, stations: Ints, radio: RadioSettings) -> None:
        self.stations = stations
        self.noise_w = radio.noise_w
        self._radio = radio
        self._rows = np.arange(len(stations))

    @abstractmethod
    def interference_w(self, choice: Ints) -> Floats:
        """``V × C``: the mean power from all other vehicles, which keep ``choice``, in each link's beam."""

    @property
    def additive(self) -> bool:
        """Whether a rate is Shannon's for the plain sum of all other vehicles' ``coupling_w``."""
        radio = self._radio
        return radio.scheduler == "none" and radio.max_bits_per_hz is None and radio.interference == "power"

    def rates(self, choice: Ints) -> Floats:
        """``V × C``: each vehicle's bit/s at each candidate while all others keep ``choice`` (-1: silent).

        rate = bandwidth · min(log₂(1 + SINR), cap) / N, where N vehicles take turns at the station.
        """
        radio = self._radio
        sinr = self.signal_w / (self.interference_w(choice) + self.noise_w)
        rates = radio.bandwidth_hz / np.log(2) * np.log1p(sinr)
        if radio.max_bits_per_hz is not None:
            rates = np.minimum(rates, radio.bandwidth_hz * radio.max_bits_per_hz)
        if radio.scheduler == "round-robin" and rates.size:
            serving = self._serving(np.asarray(choice))
            users = np.bincount(serving[serving >= 0], minlength=self.stations.max() + 2)
            rates /= 1 + users[self.stations] - (serving[:, None] == self.stations)
        return rates

    def _serving(self, choice: Ints) -> Ints:
        """Each vehicle's station. One that is silent gets −2, which is not even padding."""
        stations = self.stations[self._rows, choice]
        return np.where((choice >= 0) & (stations >= 0), stations, -2)

    def _checked(self, choice: Ints) -> Ints:
        choice = np.asarray(choice)
        vehicles, candidates = self.stations.shape
        if choice.shape != (vehicles,) or (vehicles and choice.dtype.kind not in "iu"):
            raise InputError(
                f"expected {vehicles} integer choices, got {choice.dtype} of shape {choice.shape}"
            )
        if vehicles and not -1 <= choice.min() <= choice.max() < candidates:
            raise InputError(f"a choice must be a candidate's index, below {candidates}, or -1")
        return choice

"""Baselines that learn nothing."""

import numpy as np

from mmkernel.bandit.options import NoSettings
from mmkernel.bandit.policy import ChannelPolicy, Links, Policy
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats, Ints
from mmkernel.context import DISTANCE


class Nearest(Stateful, Policy):
    """Always the nearest station."""

    Settings = NoSettings

    def __init__(self, settings: NoSettings | None = None) -> None:
        super().__init__()
        self.settings = settings or NoSettings()

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Floats:
        return -contexts[..., DISTANCE]


class Random(Stateful, Policy):
    """Any station in range, with equal probability."""

    Settings = NoSettings

    _saved = saved("_rng")

    def __init__(self, settings: NoSettings | None = None, *, seed: int = 0) -> None:
        super().__init__()
        self.settings = settings or NoSettings()
        self._rng = np.random.default_rng(seed)

    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Floats:
        draws = np.zeros(mask.shape)
        draws[mask] = self._rng.random(mask.sum())  # padding uses up no draws
        return draws


class MaxSNR(ChannelPolicy):
    """The station with the strongest true signal, whatever the interference."""

    Settings = NoSettings

    def __init__(self, settings: NoSettings | None = None) -> None:
        self.settings = settings or NoSettings()

    def associate(self, links: Links) -> Ints:
        usable = links.stations >= 0
        if not usable.any():
            return np.full(len(usable), -1)
        return np.where(usable.any(axis=1), np.where(usable, links.signal_w, -1).argmax(axis=1), -1)

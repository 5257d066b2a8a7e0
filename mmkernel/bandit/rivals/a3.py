"""Event A3 of 3GPP TS 38.331, the rule on which networks hand over."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from mmkernel.arrays import Bools, Floats, Ints
from mmkernel.bandit.options import PolicySettings
from mmkernel.bandit.policy import ChannelPolicy, Links
from mmkernel.bandit.rivals.tables import Table
from mmkernel.checks import Between, OneOf
from mmkernel.errors import InputError
from mmkernel.hashing import joint_key
from mmkernel.io import State

_MEASUREMENT_S = 0.2  # the interval between measurements that the filter coefficient refers to
_FAINTEST_W = 1e-30
_TABLES = ("links", "floors", "loads")


@dataclass(frozen=True)
class A3Settings(PolicySettings):
    offset_db: Annotated[float, Between(0, 30)] = 1.69
    """How much stronger a neighbour must be: the standard's offset and hysteresis together."""
    time_to_trigger_s: Annotated[float, Between(0)] = 0.16
    """For how long it must be so. A measurement stands for its whole period, so less than one is no delay."""
    filter_coefficient: Annotated[float, Between(0, 19)] = 3.2
    """The standard's k: each 200 ms, the newest measurement gets the weight 2^(−k/4). 0 is no filter."""
    measure: Annotated[str, OneOf(["power", "sinr"])] = field(default="power", kw_only=True)
    """``"power"``, as received; or ``"sinr"``: that over the noise and last period's interference."""
    load_db: Annotated[float, Between(0, 100)] = field(default=0.0, kw_only=True)
    """A station counts this much less for each doubling of its users, going by last period's."""


class A3(ChannelPolicy):
    """Hands over once a neighbour's filtered power has passed the serving station's for long enough.

    It measures this period's power at every candidate, without error and at no cost. A vehicle that is
    new, or whose station has gone out of range, takes the strongest at once.
    """

    Settings = A3Settings

    def __init__(self, settings: A3Settings | None = None) -> None:
        self.settings = settings or A3Settings()
        self._links = Table(4)  # for last period's candidates: 1, filtered dBW, seconds ahead, whether served
        self._floors = Table(2)  # for those too: 1, and interference and noise in dBW
        self._loads = Table(1)  # last period's users of each station
        self._vehicles: Ints = np.empty(0, np.int64)
        self._period_s = 1.0

    def begin_period(self, vehicles: Ints, period_s: float) -> None:
        """Name the ``V`` vehicles whose links come next, and the length of their period."""
        self._vehicles, self._period_s = vehicles, period_s

    def associate(self, links: Links) -> Ints:
        if len(self._vehicles) != len(links.stations):
            raise InputError("A3 follows vehicles over time: call begin_period before each associate")
        usable, keys = links.stations >= 0, joint_key(self._vehicles[:, None], links.stations)
        known, before_db, ahead_s, served = np.moveaxis(self._links.get(keys), -1, 0)
        self._links = Table(4)
        if not usable.any():
            self._floors, self._loads = Table(2), Table(1)
            return np.full(len(usable), -1)

        measured_db = _decibels(links.signal_w)
        if self.settings.measure == "sinr":
            measured_db = measured_db - self._floor_db(keys, usable, links)
        filtered_db = np.where(usable, self._filtered(measured_db, before_db, known), -np.inf)
        others = np.maximum(self._loads.get(links.stations)[..., 0] - served, 0)
        level_db = filtered_db - self.settings.load_db * np.log2(1 + others)
        serving_db = np.where(served > 0, level_db, -np.inf).max(axis=1, keepdims=True)
        entered = level_db > serving_db + self.settings.offset_db  # 5.5.4.4, inequality A3-1
        ahead_s = np.where(entered, ahead_s + self._period_s, 0.0)
        triggered = entered & ((ahead_s > self.settings.time_to_trigger_s + 1e-9) | np.isinf(serving_db))
        moves = triggered.any(axis=1)
        choice = np.where(moves, np.where(triggered, level_db, -np.inf).argmax(axis=1), served.argmax(axis=1))

        ahead_s[moves] = 0.0
        rows = np.stack(
            [usable, filtered_db, ahead_s, np.arange(usable.shape[1]) == choice[:, None]], axis=-1
        )
        self._links.add(keys[usable], rows[usable])
        choice = np.where(usable.any(axis=1), choice, -1)
        self._remember(links, keys, choice)
        return choice

    def state_dict(self) -> State:
        return {name: getattr(self, f"_{name}").state_dict() for name in _TABLES}

    def load_state_dict(self, state: State) -> None:
        for name in state.keys() & _TABLES:
            getattr(self, f"_{name}").load_state_dict(state[name])

    def _floor_db(self, keys: Ints, usable: Bools, links: Links) -> Floats:
        """Last period's interference and noise. A link that is new is taken to have the usual."""
        known, floor_db = np.moveaxis(self._floors.get(keys), -1, 0)
        measured = usable & (known > 0)
        usual_db = np.median(floor_db[measured]) if measured.any() else 10 * np.log10(links.noise_w)
        return np.where(measured, floor_db, usual_db)

    def _remember(self, links: Links, keys: Ints, choice: Ints) -> None:
        self._floors, self._loads, usable = Table(2), Table(1), links.stations >= 0
        if self.settings.load_db:
            used = links.stations[choice >= 0, choice[choice >= 0]]
            self._loads.add(used, np.ones((len(used), 1)))
        if self.settings.measure == "sinr":
            floor_db = _decibels(interference_w(links, choice) + links.noise_w)[usable]
            self._floors.add(keys[usable], np.column_stack([np.ones(len(floor_db)), floor_db]))

    def _filtered(self, measured_db: Floats, before_db: Floats, known: Floats) -> Floats:
        """The layer 3 filter of 5.5.3.2, in decibels, with the same time constant at any period."""
        kept = (1 - 2 ** (-self.settings.filter_coefficient / 4)) ** (self._period_s / _MEASUREMENT_S)
        return measured_db + known * kept * (before_db - measured_db)


def _decibels(watts: Floats) -> Floats:
    return 10 * np.log10(np.maximum(watts, _FAINTEST_W))


def interference_w(links: Links, choice: Ints) -> Floats:
    """``V × C``: as the links tell it, or else the sum of what all that send couple into each beam."""
    if hasattr(links, "interference_w"):
        return links.interference_w(choice)
    return links.coupling_w()[:, :, choice >= 0, choice[choice >= 0]].sum(axis=2, dtype=float)

"""Event A3 of 3GPP TS 38.331, the rule on which networks hand over."""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from mmkernel.bandit.inputs import checked_share
from mmkernel.bandit.options import PolicySettings
from mmkernel.bandit.policy import ChannelPolicy, Links
from mmkernel.bandit.rivals.readings import Budget, UsualLevels, log_urgency
from mmkernel.bandit.rivals.tables import KeyedRows
from mmkernel.basics import Between, Bools, Floats, Ints, OneOf, joint_key
from mmkernel.errors import InputError
from mmkernel.io import State

_FAINTEST_W = 1e-30
_PARTS = ("links", "ages", "floors", "loads", "usual", "budget")


@dataclass(frozen=True)
class A3Settings(PolicySettings):
    offset_db: Annotated[float, Between(0, 30)] = 1.69
    """How much stronger a neighbour must be: the standard's offset and hysteresis together."""
    time_to_trigger_s: Annotated[float, Between(0)] = 0.16
    """For how long it must be so. A measurement stands for its whole period, so less than one is no delay."""
    filter_coefficient: Annotated[float, Between(0, 19)] = 3.2
    """The standard's k: in each ``filter_interval_s``, the newest measurement gets the weight 2^(−k/4).
    0 is no filter."""
    measure: Annotated[str, OneOf(["power", "sinr"])] = field(default="power", kw_only=True)
    """``"power"``, as received; or ``"sinr"``: that over the noise and last period's interference."""
    load_db: Annotated[float, Between(0, 100)] = field(default=0.0, kw_only=True)
    """A station counts this much less for each doubling of its users, going by last period's."""
    filter_interval_s: Annotated[float, Between(1e-3, 3600)] = field(default=0.2, kw_only=True)
    """The measurement period of TS 38.133, 9.2.5.2, to which k refers: at least 0.2 below 7 GHz, and at
    least 0.4 at 28 GHz."""
    stale_s: Annotated[float, Between(1e-3)] = field(default=3.3, kw_only=True)
    """The time constant with which a link that is not measured returns to the level usual for its rank."""


@dataclass(frozen=True)
class _Known:
    """What is known of this period's ``V × C`` links."""

    keys: Ints
    usable: Bools
    ever_measured: Bools
    filtered_db: Floats
    """As of the link's last measurement."""
    age_s: Floats
    """Of that measurement."""
    ahead_s: Floats
    """For how long the link has led the serving one by the offset."""
    served: Bools
    penalty_db: Floats
    """For the station's other users."""


class A3(ChannelPolicy):
    """Hands over once a neighbour's filtered power has passed the serving station's for long enough.

    With a ``measure_share`` of 1 it measures this period's power at every candidate. With less, it measures
    the links that are likeliest to change a choice, and takes the others from their last measurement. A
    vehicle that is new, or whose station has gone out of range, takes the strongest at once.
    """

    Settings = A3Settings
    measure_share = 1.0

    def __init__(self, settings: A3Settings | None = None) -> None:
        self.settings = settings or A3Settings()
        self._links = KeyedRows(
            4
        )  # for last period's candidates: ever measured, filtered dB, s ahead, served
        self._ages = KeyedRows(1)  # for those too: seconds since they were measured
        self._floors = KeyedRows(2)  # for those too: 1, and interference and noise in dBW
        self._loads = KeyedRows(1)  # last period's users of each station
        self._usual = UsualLevels()
        self._budget = Budget()
        self._vehicles: Ints = np.empty(0, np.int64)
        self._period_s = 1.0

    def begin_period(self, vehicles: Ints, period_s: float) -> None:
        """Name the ``V`` vehicles whose links come next, and the length of their period."""
        self._vehicles = vehicles
        self._period_s = period_s

    def to_measure(self, stations: Ints, share: float) -> Bools:
        """Say which of the ``V × C`` candidates to measure in this period, given nearest first.

        Over the periods they come to ``share`` of the candidates, to within one.
        """
        usable = stations >= 0
        if checked_share(share) == 1 or not usable.any():
            return usable
        known = self._recall(stations)
        standing_db = self._levels_db(known) + self.settings.offset_db * known.served
        urgency = log_urgency(standing_db, self._freshness(known), known.served, share)
        return self._budget.spend(urgency, usable, share)

    def associate(self, links: Links) -> Ints:
        """Return ``V`` candidate indices. A link whose ``signal_w`` is NaN was not measured."""
        known = self._recall(links.stations)
        if not known.usable.any():
            self._forget_period()
            return np.full(len(links.stations), -1)
        measured_db = self._measured_db(links, known)
        self._usual.add(measured_db)
        known = self._filtered(known, measured_db)
        choice, ahead_s = self._hand_over(known)
        self._remember(links, replace(known, ahead_s=ahead_s), choice)
        return choice

    def state_dict(self) -> State:
        return {name: getattr(self, f"_{name}").state_dict() for name in _PARTS}

    def load_state_dict(self, state: State) -> None:
        for name in state.keys() & _PARTS:
            getattr(self, f"_{name}").load_state_dict(state[name])

    def _recall(self, stations: Ints) -> _Known:
        if len(self._vehicles) != len(stations):
            raise InputError("A3 follows vehicles over time: call begin_period before each associate")
        keys = joint_key(self._vehicles[:, None], stations)
        ever_measured, filtered_db, ahead_s, served = np.moveaxis(self._links.get(keys), -1, 0)
        other_users = np.maximum(self._loads.get(stations)[..., 0] - served, 0)
        return _Known(
            keys=keys,
            usable=stations >= 0,
            ever_measured=ever_measured > 0,
            filtered_db=filtered_db,
            age_s=self._ages.get(keys)[..., 0] + self._period_s,
            ahead_s=ahead_s,
            served=served > 0,
            penalty_db=self.settings.load_db * np.log2(1 + other_users),
        )

    def _measured_db(self, links: Links, known: _Known) -> Floats:
        """``V × C``: power or SINR, and NaN where nothing was measured."""
        measured_db = np.where(known.usable, _decibels(links.signal_w), np.nan)
        if self.settings.measure == "sinr":
            return measured_db - self._floor_db(known, links)
        return measured_db

    def _floor_db(self, known: _Known, links: Links) -> Floats:
        """Last period's interference and noise. A link that is new is taken to have the usual."""
        present, floor_db = np.moveaxis(self._floors.get(known.keys), -1, 0)
        old = known.usable & (present > 0)
        usual_db = np.median(floor_db[old]) if old.any() else 10 * np.log10(links.noise_w)
        return np.where(old, floor_db, usual_db)

    def _filtered(self, known: _Known, measured_db: Floats) -> _Known:
        """The layer 3 filter of 5.5.3.2, in decibels, with one time constant however seldom it is fed."""
        weight = 2 ** (-self.settings.filter_coefficient / 4)
        kept = known.ever_measured * (1 - weight) ** (known.age_s / self.settings.filter_interval_s)
        filtered_db = measured_db + kept * (known.filtered_db - measured_db)
        measured = np.isfinite(measured_db)
        return replace(
            known,
            ever_measured=known.ever_measured | measured,
            filtered_db=np.where(measured, filtered_db, known.filtered_db),
            age_s=np.where(measured, 0.0, known.age_s),
        )

    def _freshness(self, known: _Known) -> Floats:
        return np.where(known.ever_measured, np.exp(-known.age_s / self.settings.stale_s), 0.0)

    def _levels_db(self, known: _Known) -> Floats:
        """``V × C``: what each link is expected to give now, less its load; −∞ for padding."""
        usual_db = self._usual.levels_db(known.usable.shape[1])
        expected_db = known.filtered_db + (1 - self._freshness(known)) * (usual_db - known.filtered_db)
        return np.where(known.usable, expected_db - known.penalty_db, -np.inf)

    def _hand_over(self, known: _Known) -> tuple[Ints, Floats]:
        """Return each vehicle's choice, and the ``V × C`` timers after it."""
        level_db = self._levels_db(known)
        serving_db = np.where(known.served, level_db, -np.inf).max(axis=1, keepdims=True)
        entered = level_db > serving_db + self.settings.offset_db  # 5.5.4.4, inequality A3-1
        ahead_s = np.where(entered, known.ahead_s + self._period_s, 0.0)
        triggered = entered & ((ahead_s > self.settings.time_to_trigger_s + 1e-9) | np.isinf(serving_db))
        moves = triggered.any(axis=1)
        targets = np.where(triggered, level_db, -np.inf).argmax(axis=1)
        choice = np.where(moves, targets, known.served.argmax(axis=1))
        ahead_s[moves] = 0.0
        return np.where(known.usable.any(axis=1), choice, -1), ahead_s

    def _forget_period(self) -> None:
        self._links = KeyedRows(4)
        self._ages = KeyedRows(1)
        self._floors = KeyedRows(2)
        self._loads = KeyedRows(1)

    def _remember(self, links: Links, known: _Known, choice: Ints) -> None:
        self._forget_period()
        usable = known.usable
        keys = known.keys[usable]
        served = np.arange(usable.shape[1]) == choice[:, None]
        rows = np.stack([known.ever_measured, known.filtered_db, known.ahead_s, served], axis=-1)
        self._links.add(keys, rows[usable])
        stale = usable & (known.age_s > 0)
        self._ages.add(known.keys[stale], known.age_s[stale, None])
        if self.settings.load_db:
            used = links.stations[served]
            self._loads.add(used, np.ones((len(used), 1)))
        if self.settings.measure == "sinr":
            floor_db = _decibels(interference_w(links, choice) + links.noise_w)[usable]
            self._floors.add(keys, np.column_stack([np.ones(len(floor_db)), floor_db]))


def _decibels(watts: Floats) -> Floats:
    return 10 * np.log10(np.maximum(watts, _FAINTEST_W))


def interference_w(links: Links, choice: Ints) -> Floats:
    """``V × C``: as the links tell it, or else the sum of what all that send couple into each beam."""
    if hasattr(links, "interference_w"):
        return links.interference_w(choice)
    return links.coupling_w()[:, :, choice >= 0, choice[choice >= 0]].sum(axis=2, dtype=float)

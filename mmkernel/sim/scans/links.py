"""Signal and interference in one period, from logged powers."""

import numpy as np

from mmkernel.basics import Floats, Ints
from mmkernel.sim.channel import RadioSettings
from mmkernel.sim.channel.radio import RadioLinks


class LoggedLinks(RadioLinks):
    """A vehicle reaches each station that it heard with the logged power, whichever station it sends to.

    Args:
        stations: ``V × C`` candidates, -1 for padding. They are the first of each row of ``heard``.
        heard: ``V × H`` stations, -1 for padding.
        heard_w: ``V × H`` powers, 0 for padding.
        isolation_db: How much weaker than that a vehicle is as an interferer.
    """

    def __init__(
        self, stations: Ints, heard: Ints, heard_w: Floats, radio: RadioSettings, isolation_db: float
    ) -> None:
        super().__init__(stations, radio)
        self.signal_w = np.where(stations >= 0, heard_w[:, : stations.shape[1]], 0.0)
        self._heard = heard
        self._leaked_w = heard_w * 10 ** (-isolation_db / 10)

    def interference_w(self, choice: Ints) -> Floats:
        """``V × C``: the mean power from all other vehicles, which keep ``choice``, at each candidate."""
        choice = self._checked(choice)
        if self.stations.size == 0:
            return np.zeros(self.stations.shape)
        serving = self._serving(choice)
        sent_w = self._leaked_w * (serving >= 0)[:, None]
        if self._radio.scheduler == "round-robin":
            others_w = self._in_turns_w(serving, sent_w)
        else:
            others_w = _totals(self._heard, sent_w) - sent_w
        return np.maximum(others_w[:, : self.stations.shape[1]], 0.0) * (self.stations >= 0)

    def coupling_w(self) -> Floats:
        """At ``[i, c, k, l]``, the watts at the station of ``i, c`` from ``k`` sending to ``l``."""
        vehicles, candidates = self.stations.shape
        by_station_w = np.zeros((self._heard.max(initial=0) + 2, vehicles))  # the last row is padding's
        by_station_w[self._heard, self._rows[:, None]] = self._leaked_w
        from_each_w = by_station_w[self.stations]
        from_each_w[self._rows, :, self._rows] = 0.0
        return from_each_w[..., None] * (self.stations >= 0).reshape(1, 1, vehicles, candidates)

    def _in_turns_w(self, serving: Ints, sent_w: Floats) -> Floats:
        """``V × H``: the interference if each vehicle moved there, when a station's vehicles take turns."""
        users = _totals(serving, np.ones(len(serving)))[:, None]
        outward_w = sent_w * (self._heard != serving[:, None])
        everyone_w = _totals(self._heard, outward_w / users)
        station_pairs = serving[:, None] * (self._heard.max() + 2) + self._heard
        own_cell_w = _totals(station_pairs, outward_w)
        own_cell_after_leaving_w = (own_cell_w - outward_w) / np.maximum(users - 1, 1)
        return everyone_w - own_cell_w / users + own_cell_after_leaving_w


def _totals(keys: Ints, values: Floats) -> Floats:
    """For each value, the sum of all that have its key."""
    groups = np.unique(keys.ravel(), return_inverse=True)[1]
    sums = np.bincount(groups, values.ravel()).astype(float)
    return sums[groups].reshape(keys.shape)

"""What one policy did in each period of a run."""

import copy
from typing import Any

import numpy as np

from mmkernel.bandit import Communication, OfflineLog, Policy, warm_start_from
from mmkernel.basics import Floats
from mmkernel.context import STATION
from mmkernel.io import State
from mmkernel.sim.player import Player
from mmkernel.sim.rates import Rates
from mmkernel.sim.results import LOG_COLUMNS, PolicyResult
from mmkernel.sim.world import Period

_SERIES = np.dtype(
    [
        ("vehicles", np.int64),
        ("rate_sum_bps", float),
        ("regret_bps", float),
        ("syncs", np.int64),
        ("bytes_shared", np.int64),
        ("seconds", float),
        ("handovers", np.int64),
        ("ping_pongs", np.int64),
    ]
)


class History:
    """A player and the record of its periods."""

    def __init__(self, player: Player, periods: int, keep_log: bool) -> None:
        self._player = player
        self._series = np.zeros(periods, _SERIES)
        self._log = [np.empty((0, len(LOG_COLUMNS)))] if keep_log else None
        self._last_stations = np.empty(0, np.int64)
        self._handovers_known = True
        self._rates: Rates | None = Rates()
        self._counted: Communication | None = None

    def warm_start_from(self, log: OfflineLog) -> None:
        """Give the policy a log. What it sends for that counts towards the next period."""
        self._counted = self._player.communication
        if isinstance(self._player.policy, Policy):
            warm_start_from(self._player.policy, log)

    def play(self, index: int, period: Period) -> float:
        """Play and record one period; return the seconds spent inside the policy."""
        before, self._counted = self._counted or self._player.communication, None
        outcome = self._player.step(period)
        after = self._player.communication
        self._series[index] = (
            period.mask.any(axis=1).sum(),
            outcome.rates_bps.sum(),
            outcome.regret_bps,
            after.syncs - before.syncs,
            after.bytes_shared - before.bytes_shared,
            outcome.seconds,
            outcome.handovers,
            outcome.ping_pongs,
        )
        if self._rates is not None:
            self._rates.add(outcome.rates_bps)
        self._last_stations = np.full(len(period.fleet.ids), -1)
        self._last_stations[period.fleet.ids.searchsorted(outcome.vehicles)] = outcome.contexts[:, STATION]
        if self._log is not None:
            times = np.full(len(outcome.vehicles), period.time_s)
            self._log.append(np.column_stack([times, outcome.vehicles, outcome.contexts, outcome.rates_bps]))
        return outcome.seconds

    def result(self, periods: int) -> PolicyResult:
        negatives = getattr(self._player.policy, "negative_variances", None)
        columns = columns_of(self._series[:periods])
        if not self._handovers_known:
            columns.update(handovers=None, ping_pongs=None)
        return PolicyResult(
            **columns,
            communication=self._player.communication,
            rates=copy.deepcopy(self._rates),
            log=self._whole_log(),
            last_stations=self._last_stations,
            negative_variances=None if negatives is None else int(negatives),
            measured_share=self._player.measured_share,
        )

    def state_dict(self, periods: int) -> State:
        record: State = {
            "series": self._series[:periods],
            "log": self._whole_log(),
            "last": self._last_stations,
        }
        record["rates"] = self._rates and self._rates.state_dict()
        return {"player": self._player.state_dict(), "handovers_known": self._handovers_known, **record}

    def load_state_dict(self, state: State) -> None:
        self._player.load_state_dict(state["player"])
        for name in _SERIES.names or ():
            self._series[name][: len(state["series"][name])] = state["series"][name]
        self._handovers_known = state["handovers_known"]
        self._log = None if state["log"] is None else [state["log"]]
        self._rates = state["rates"] and Rates.restored(state["rates"])
        self._last_stations = state["last"]

    def _whole_log(self) -> Floats | None:
        return None if self._log is None else np.concatenate(self._log)


def columns_of(series: Any) -> dict[str, Any]:
    return {name: series[name].copy() for name in series.dtype.names}

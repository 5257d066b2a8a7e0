"""The distribution of a policy's rates over its decisions, in a size that does not grow with the run."""

import numpy as np

from mmkernel.basics import Floats
from mmkernel.io import State

FLOOR_BPS = 1e6
"""In the geometric mean a lower rate counts as this, so that one outage does not make it zero."""
STARVED_BPS = 1e7
_DECADES, _BINS_A_DECADE = 13, 2000  # from 1 bit/s; a rate lies within 0.06% of the middle of its bin


class Rates:
    """A histogram of rates in bit/s. With no decisions, each of its figures is None."""

    def __init__(self) -> None:
        self._counts, self._log_sum = np.zeros(_DECADES * _BINS_A_DECADE, np.int64), 0.0

    def add(self, rates_bps: Floats) -> None:
        bins = np.log10(np.maximum(rates_bps, 1.0)) * _BINS_A_DECADE
        np.add.at(self._counts, np.minimum(bins.astype(np.int64), len(self._counts) - 1), 1)
        self._log_sum += float(np.log(np.maximum(rates_bps, FLOOR_BPS)).sum())

    @property
    def geometric_mean_bps(self) -> float | None:
        return float(np.exp(self._log_sum / count)) if (count := self._counts.sum()) else None

    @property
    def starved_share(self) -> float | None:
        """Of the decisions, those under :data:`STARVED_BPS`."""
        starved = self._counts[: round(np.log10(STARVED_BPS) * _BINS_A_DECADE)].sum()
        return float(starved / count) if (count := self._counts.sum()) else None

    def quantiles_bps(self, shares: Floats) -> Floats | None:
        """As ``numpy.quantile`` gives them, to within a bin. Less than 1 bit/s is 0."""
        if not (count := self._counts.sum()):
            return None
        ranks, weights = np.divmod(shares * (count - 1), 1)
        bins = self._counts.cumsum().searchsorted(np.minimum([ranks, ranks + 1], count - 1), "right")
        below, above = 10 ** ((bins + 0.5) / _BINS_A_DECADE) * (bins > 0)
        return below + weights * (above - below)

    def state_dict(self) -> State:
        (bins,) = self._counts.nonzero()
        return {"bins": bins, "counts": self._counts[bins], "log_sum": self._log_sum}

    @classmethod
    def restored(cls, state: State) -> "Rates":
        """The inverse of :meth:`state_dict`."""
        rates = cls()
        rates._counts[state["bins"]], rates._log_sum = state["counts"], state["log_sum"]
        return rates

"""The one owner of a bandit's rewards: which are garbage, how large they are, and what is sought of them."""

import math
from dataclasses import dataclass

import numpy as np

from mmkernel.bandit.moments import Moments
from mmkernel.bandit.network import Incidents
from mmkernel.bandit.shell.outliers import OutlierFilter, Verdict
from mmkernel.bandit.shell.utility import FairUtility
from mmkernel.bandit.stateful import Stateful, saved
from mmkernel.basics import Bools, Floats

_STRAY_SHARE = 0.02  # of rates that may be negative, beside one, through rounding or a counter's reset


@dataclass
class Tally(Moments):
    """:class:`Moments`, with what tells rates from decibels."""

    lowest: float = math.inf
    negatives: int = 0

    def add(self, rewards: Floats) -> None:
        super().add(rewards)
        self.lowest = min(self.lowest, float(rewards.min()))
        self.negatives += int(np.count_nonzero(rewards < 0))

    @property
    def of_rates(self) -> bool:
        """Whether these rewards start at zero. Those that are often negative are taken for decibels."""
        return self.mean >= 0 and self.negatives <= 1 + _STRAY_SHARE * self.count


class Rewards(Stateful):
    """All that a process knows of its rewards, whatever their station.

    Args:
        utility: ``"fair"`` or ``"sum"``.
        outlier_ratio: See :class:`OutlierFilter`.
    """

    _saved = saved("utility", "tally", "_certain", "_screen")

    def __init__(self, utility: str, outlier_ratio: float, incidents: Incidents) -> None:
        self.utility = utility
        self.tally = Tally()
        self._certain = Tally()  # the tally without the logs whose unit is still in question
        self._screen = OutlierFilter(outlier_ratio)
        self._incidents = incidents

    @property
    def fair(self) -> FairUtility | None:
        """The utility in force, or None if the rewards are their own, as decibels are."""
        wanted = self.utility == "fair" and self.tally.of_rates and self.tally.mean > 0
        return FairUtility(self.tally.mean) if wanted else None

    def utilities(self, rewards: Floats) -> Floats:
        """What is sought of ``n`` rewards."""
        fair = self.fair
        return rewards if fair is None else fair.of(rewards)

    def screen(self, rewards: Floats, *, logged: bool = False) -> Verdict:
        """Judge ``n`` rewards by those before them, and tell the user of any garbage."""
        verdict = self._screen.judge(rewards, logged=logged)
        self._report(rewards[~verdict.admitted])
        return verdict

    def screen_log(self, rewards: Floats, rare: Bools) -> Bools:
        """Which of a log's rewards to learn. Its unit may differ, so it is judged by itself alone.

        A long log repeats its garbage, so the ``rare`` rewards that dwarf all others are refused too.
        """
        ratio = self._screen.ratio
        admitted = OutlierFilter(ratio).judge(rewards, logged=True).admitted
        if ratio < math.inf:
            admitted &= ~rare
        self._report(rewards[~admitted])
        return admitted

    def note(self, rewards: Floats, *, provisional: bool = False) -> None:
        """Count ``n`` rewards that are being learned. ``provisional`` ones can be withdrawn."""
        if not len(rewards):
            return
        was_fair = self.fair is not None
        self.tally.add(rewards)
        if not provisional:
            self._certain.add(rewards)
        if was_fair and self.fair is None:
            self._incidents.warn(
                "decibels",
                f"{self.tally.negatives} of {self.tally.count} rewards are negative, so they are now taken "
                "for decibels, and their sum is sought. Pass utility='sum' to say so, or clip rates at 0",
            )

    def confirm_provisional(self) -> None:
        self._certain = Tally(**vars(self.tally))

    def withdraw_provisional(self) -> None:
        self.tally = Tally(**vars(self._certain))

    def clear(self) -> None:
        """Forget the scale. The screen keeps what it has seen."""
        self.tally = Tally()
        self._certain = Tally()

    def _report(self, garbage: Floats) -> None:
        if len(garbage):
            warning = f"left out a reward of {garbage[0]:.10g} as garbage; outlier_ratio=inf would keep it"
            self._incidents.drop("rewards", len(garbage), warning)

"""What every policy looks like from outside, in a simulation, a replay or a user's own loop."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmkernel.bandit.inputs import (
    Width,
    checked_candidates,
    checked_ids,
    checked_measurements,
    checked_rewards,
    checked_samples,
    checked_scale,
    checked_share,
    checked_time,
)
from mmkernel.bandit.offline import NO_MASTS, OfflineLog, StationIds, WarmStart, offline_log, ticking
from mmkernel.bandit.staying import StayBonus
from mmkernel.basics import Bools, Floats, Ints, Progress, hashed_rows, joint_key
from mmkernel.context import DISTANCE, STATION, WIDTH, Logged
from mmkernel.errors import InputError
from mmkernel.io import State

__all__ = ["Bools", "ChannelPolicy", "Communication", "Decision", "Floats", "Ints", "Links", "Policy"]

_LOTS = 1 << 20  # so a share is met to within a millionth


def highest(index: Any, distances: Any, xp: Any = np) -> Any:
    """Each vehicle's candidate with the highest ``V × C`` index, and of equals the nearest.

    Off the mask the index is −∞ and the distance ∞. ``xp`` is the arrays' module, NumPy or torch.
    """
    return xp.where(index == xp.amax(index, 1)[:, None], distances, math.inf).argmin(1)


@dataclass(frozen=True)
class Decision:
    """The choices of ``V`` vehicles among up to ``C`` candidates each."""

    choice: Ints
    """``V``: index of the chosen candidate; -1 for a vehicle that had none."""
    context: Floats
    """``V × 5``: the chosen candidate's context, to hand to ``update``; NaN where there was none."""
    mean: Floats
    """``V × C``: expected reward; NaN off the mask and for policies with no model."""
    std: Floats
    """``V × C``: standard deviation of that expectation, in the reward's unit; NaN likewise."""
    index: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """``V × C``: what the choice maximised, with every bonus and price in it; NaN off the mask."""

    @property
    def station(self) -> Ints:
        """``V``: id of the chosen station; -1 for a vehicle that had none."""
        return np.where(self.choice >= 0, self.context[:, STATION], -1).astype(np.int64)


def decide(
    vehicles: Ints,
    contexts: Floats,
    mask: Bools,
    scores: Floats | tuple[Floats, Floats, Floats],
    staying: StayBonus,
    policy: str,
) -> Decision:
    """Choose by the ``scores`` of the named ``policy``, plus the bonus for ``staying``."""
    index, mean, std = scores if isinstance(scores, tuple) else (scores, np.nan, np.nan)
    if (np.isnan(index) & mask).any():
        raise InputError(f"{policy}.score returned NaN for a candidate")
    index = staying.favour(vehicles, contexts[..., STATION], index)
    best = highest(np.where(mask, index, -np.inf), np.where(mask, contexts[..., DISTANCE], np.inf))
    served = mask.sum(axis=1) > 0
    decision = Decision(
        choice=np.where(served, best, -1),
        context=np.where(served[:, None], contexts[np.arange(len(best)), best], np.nan),
        mean=np.where(mask, mean, np.nan),
        std=np.where(mask, std, np.nan),
        index=np.where(mask, index, np.nan),
    )
    staying.chose(vehicles, decision.station)
    return decision


def undecided(contexts: Floats) -> Decision:
    """The decision of a period in which none of the ``V × C × 5`` contexts is a candidate."""
    vehicles, candidates, columns = contexts.shape
    mean, std, index = np.full((3, vehicles, candidates), np.nan)
    return Decision(np.full(vehicles, -1), np.full((vehicles, columns), np.nan), mean, std, index)


@dataclass
class Communication:
    """Running totals of what a policy has sent."""

    syncs: int = 0
    """Exchanges that vehicles started, fetches included."""
    bytes_shared: int = 0
    """Encoded size of all messages, both ways."""
    rows_offered: int = 0
    """Other vehicles' samples that stations held, summed over syncs."""
    rows_in_subspace: int = 0
    """Those of them within the subspace. The paper's sharing efficiency is 1 − this / offered."""


class Links(Protocol):
    """The true channel in one period, for ``V`` vehicles with up to ``C`` candidates each."""

    @property
    def stations(self) -> Ints:
        """``V × C``: index of each candidate station, nearest first; -1 for padding."""

    @property
    def signal_w(self) -> Floats:
        """``V × C``: received power through both beams, in watts; 0 for padding."""

    @property
    def noise_w(self) -> float:
        """Noise power over the band, in watts."""

    def rates(self, choice: Ints) -> Floats:
        """``V × C``: each vehicle's bit/s at each candidate while all others keep ``choice``.

        ``choice`` holds ``V`` candidate indices, -1 for a silent vehicle. Padding gets 0.
        """

    def coupling_w(self) -> NDArray[np.floating]:
        """``V × C × V × C``: at ``[i, c, k, l]``, the watts that reach the beam which serves vehicle ``i``
        at its candidate ``c`` from vehicle ``k`` sending to its candidate ``l``; 0 where ``i == k``.
        """


class ChannelPolicy(ABC):
    """A baseline that is shown the true channel. It runs in a simulation only."""

    @abstractmethod
    def associate(self, links: Links) -> Ints:
        """Return ``V`` candidate indices; -1 for a vehicle that has no candidate."""


class Policy(ABC):
    """Chooses stations from contexts, its own rewards, and any measurements that it asks for.

    A subclass writes :meth:`score` and, if it learns, :meth:`learn`. Input is checked before either runs.

    Args:
        stay_bonus: Added to the index of the station that a vehicle chose last, in standard deviations of
            that vehicle's rewards. A subclass that offers it saves ``self.staying.state_dict()``.
    """

    given_time: float | None = None
    """The ``time`` passed to the present call of :meth:`select` or :meth:`update`, if any."""
    given_measurements: Floats | None = None
    """The ``V × C`` powers passed to the latest call of :meth:`select`, if any: dB, or NaN."""
    measure_share: float = 0.0
    """In a run or a replay, the share of the candidates that this policy has measured for it."""

    _PRETRAINING_TICKS = 0
    _width = Width()
    _staying_record = StayBonus()  # keeps nothing, and serves subclasses that skip the constructor

    def __init__(self, stay_bonus: float = 0.0) -> None:
        self.communication = Communication()
        self._staying_record = StayBonus(stay_bonus)

    @cached_property  # which a subclass with an attribute of this name may replace
    def staying(self) -> StayBonus:
        """What the bonus for staying remembers of each vehicle."""
        return self._staying_record

    def select(
        self,
        vehicles: ArrayLike,
        contexts: ArrayLike,
        mask: ArrayLike | None = None,
        measured: ArrayLike | None = None,
        *,
        time: float | None = None,
    ) -> Decision:
        """Choose the candidate with the highest score for each vehicle; a tie goes to the nearest.

        Args:
            vehicles: ``V`` distinct integer ids.
            contexts: ``V × C × 5``, one row for each candidate station. A damaged one, such as a row with
                NaN, is taken off the mask with a warning.
            mask: ``V × C``, false for padding and stations out of range. Default: all true.
            measured: ``V × C`` powers that the vehicles have just measured, in dB with any one offset, and
                NaN where nothing was measured. :meth:`score` finds them in :attr:`given_measurements`.
            time: The present time, for policies that keep a clock.
        """
        vehicles, contexts, mask = checked_candidates(vehicles, contexts, mask, _complain, self._width)
        self.given_time = checked_time(time)
        self.given_measurements = checked_measurements(measured, mask, _complain)
        if not mask.any():
            return undecided(contexts)
        scores = self.score(vehicles, contexts, mask)
        return decide(vehicles, contexts, mask, scores, self._staying_record, type(self).__name__)

    def to_measure(
        self, vehicles: ArrayLike, contexts: ArrayLike, mask: ArrayLike | None = None, share: float = 0.2
    ) -> Bools:
        """Say which ``V × C`` candidates are worth measuring before the next :meth:`select`.

        On average they are that ``share`` of the candidates. The call changes nothing that :meth:`select`
        depends on. Unless a subclass knows better, they are scattered as if by lot, and the same contexts
        draw the same lots.
        """
        vehicles, contexts, mask = checked_candidates(vehicles, contexts, mask, _complain, self._width)
        keys = joint_key(vehicles[:, None], hashed_rows(contexts))
        lots = keys.view(np.uint64) % _LOTS
        return mask & (lots < checked_share(share) * _LOTS)

    def update(
        self, vehicles: ArrayLike, contexts: ArrayLike, rewards: ArrayLike, time: float | None = None
    ) -> None:
        """Learn from ``n`` rewards, which may come late, in any order, or never.

        Args:
            vehicles: ``n`` integer ids; one may appear several times.
            contexts: ``n × 5``, the rows of :attr:`Decision.context` that earned the rewards. Those of
                vehicles that had no candidate, which are all NaN, are skipped with their rewards.
            rewards: ``n`` values, in any one unit. One that is not finite is left out with a warning.
            time: When they were earned, for policies that keep a clock. Default: now.
        """
        vehicles, contexts, rewards = checked_rewards(vehicles, contexts, rewards, _complain, self._width)
        self.given_time = checked_time(time)
        if len(rewards):
            self._staying_record.earned(vehicles, rewards)
            self.learn(vehicles, contexts, rewards)

    def warm_start(
        self,
        contexts: Logged | ArrayLike,
        rewards: ArrayLike | None = None,
        *,
        censoring: float | None = None,
        stations: StationIds | None = None,
        scale: float | None = None,
        progress: Progress | None = None,
    ) -> WarmStart | None:
        """Learn from a ``Log``, and return what was assumed of it; or learn from rows as they are.

        A network logs the station that it chose, so one that was in range and passed over was probably worse.
        That is learned too. A log that is refused leaves the policy as it was.

        Args:
            contexts: A log from ``read_log``, or ``n × 5`` contexts that belong to no present vehicle.
            rewards: The ``n`` rewards of those contexts.
            censoring: The share of the log's choices that were the best in range: 1 for a network's own, and
                0 for random ones. Default: what the log shows.
            stations: The log's names for the ids 0, 1 and so on, or a mapping from name to id. Stations that
                it leaves out have gone. Default: names that are all whole numbers are the ids, and otherwise
                an id is the name's place in ``log.station_names``, as in ``log.contexts``.
            scale: Live rewards are this many times the given ones: 1 for the same unit, or 1e6 from Mbit/s
                to bit/s. Default: the variants of DK-UCB guess it for a log, and say so if they convert it.
            progress: Called with the work done and its total. Default: a bar, in a terminal.
        """
        factor = checked_scale(scale)
        if rewards is not None:
            if not (censoring is None and stations is None):
                raise InputError("censoring and stations go with a Log, not with contexts and rewards")
            rows, values = checked_samples(contexts, rewards, self._width)  # type: ignore[arg-type]
            self._take_in_rows(rows, factor * values)
            return None
        if self._width.columns > WIDTH:
            raise InputError("a log lacks the kernel's own columns: use warm_start(contexts, rewards)")
        with ticking(progress, self._PRETRAINING_TICKS) as tick:
            log = offline_log(contexts, censoring, stations, tick)  # type: ignore[arg-type]
            report = self._pretrain(log if scale is None else log.in_stated_unit(factor), tick)
        if log.masts_estimated:
            warnings.warn(NO_MASTS, UserWarning, stacklevel=2)
        return report

    def _take_in_rows(self, contexts: Floats, rewards: Floats) -> None:
        self.update(np.full(len(rewards), -1), contexts, rewards)
        self.remove_vehicles([-1])

    def _pretrain(self, log: OfflineLog, tick: Callable[[], None]) -> WarmStart:
        rows = log.rows()
        self.warm_start(log.contexts(rows), log.rewards[rows])
        return log.report

    @abstractmethod
    def score(self, vehicles: Ints, contexts: Floats, mask: Bools) -> Floats | tuple[Floats, Floats, Floats]:
        """Return the ``V × C`` index, or ``(index, mean, std)``. Contexts off the mask are zero."""

    def learn(self, vehicles: Ints, contexts: Floats, rewards: Floats) -> None:  # noqa: B027
        """Take in checked samples, shaped as for :meth:`update`."""

    def remove_vehicles(self, vehicles: ArrayLike) -> None:
        """Free what is kept for vehicles that have left."""
        if self._staying_record.remembers:
            self._staying_record.forget(checked_ids(vehicles, "vehicle"))

    def state_dict(self) -> State:
        """All that was learned, as JSON values and NumPy arrays. Needed only to resume a run."""
        raise NotImplementedError(f"{type(self).__name__} has no state_dict, so it cannot be saved")

    def load_state_dict(self, state: State) -> None:
        """Restore :meth:`state_dict` into a policy built with the same options."""
        raise NotImplementedError(f"{type(self).__name__} has no load_state_dict, so it cannot be resumed")


def _complain(what: str, count: int, warning: str) -> None:
    warnings.warn(warning, RuntimeWarning, stacklevel=5)


def warm_start_from(policy: Policy, log: OfflineLog, progress: Progress | None = None) -> WarmStart:
    """:meth:`Policy.warm_start`, for a log that has been worked out once for several policies."""
    with ticking(progress, policy._PRETRAINING_TICKS, read=False) as tick:
        return policy._pretrain(log, tick)

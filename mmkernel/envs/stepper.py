"""What both environments do: begin an episode from a seed, show each period, and play actions in it."""

from dataclasses import dataclass, replace

import numpy as np

from mmkernel.bandit.rivals import Nearest
from mmkernel.basics import Floats, Ints, check_range
from mmkernel.envs.features import Features, Memory
from mmkernel.envs.spaces import choices
from mmkernel.errors import InputError
from mmkernel.sim import Episode, Period, RunSettings, World

_DRAWN_SEEDS = (1000, 2**32)  # clear of the small ones that sweeps use, so that nobody trains on their test
_SPARE_CANDIDATES = 2  # the world counts them on the roads' centre lines, and vehicles drive beside those
_NO_POLICIES = {"nearest": {"kind": "nearest"}}  # settings must name one, and this one costs nothing


@dataclass(frozen=True, eq=False)
class Turn:
    """A period that waits for the actions of its ``V`` vehicles."""

    index: int
    period: Period
    features: Features
    """``V × C × 10``."""

    @property
    def vehicles(self) -> Ints:
        return self.period.fleet.ids


class Stepper:
    """Takes an ``Episode`` through a world. The arguments are the environments'.

    Attributes:
        world: of the present episode.
        candidates: how many an observation shows for each vehicle.
    """

    def __init__(
        self, settings: RunSettings | None, measure_share: float, max_candidates: int | None
    ) -> None:
        if not isinstance(settings, RunSettings | None):
            kind = type(settings).__name__
            raise InputError(f"settings must be a RunSettings, got {kind}; see RunSettings.from_dict")
        check_range("measure_share", measure_share, 0, 1)
        if max_candidates is not None:
            check_range("max_candidates", max_candidates, 1, whole=True)
        settings = (
            replace(settings, policies=_NO_POLICIES) if settings else RunSettings(policies=_NO_POLICIES)
        )
        self.world = World(settings)
        size = self.world.size
        self.candidates = max_candidates or min(size.candidates + _SPARE_CANDIDATES, size.stations)
        self.periods: int = min(settings.periods, getattr(self.world.traffic, "periods", settings.periods))
        self._share = measure_share
        self._measurer = Nearest()  # it draws the lots that any Policy draws by default
        self._seeds: np.random.Generator | None = None
        self._episode = Episode(size.stations)
        self._memory = Memory()
        self._turn: Turn | None = None

    @property
    def turn(self) -> Turn:
        """The present period. After the episode's last, it is the one that would have come next."""
        if self._turn is None:
            raise InputError("call reset before step")
        return self._turn

    @property
    def finished(self) -> bool:
        return self.turn.index >= self.periods

    def reset(self, seed: int | None) -> None:
        """Begin the run that has this seed. With None, take the settings' at first, and later draw one."""
        if seed is None and self._seeds is not None:
            seed = int(self._seeds.integers(*_DRAWN_SEEDS))
        else:
            seed = self.world.settings.seed if seed is None else seed
            check_range("seed", seed, 0, whole=True)
            self._seeds = np.random.default_rng(seed)
        if seed != self.world.settings.seed:
            self.world = World(replace(self.world.settings, seed=int(seed)))
        self._episode = Episode(self.world.size.stations)
        self._memory = Memory()
        self._turn = self._observe(0)

    def step(self, actions: Ints) -> Floats:
        """Play the actions of the present ``V`` vehicles, move on, and return their rates in bit/s."""
        if self.finished:
            raise InputError(f"the episode has ended after its {self.periods:,} periods; call reset")
        turn = self.turn
        outcome = self._episode.act(turn.period, choices(actions, turn.period.mask))
        self._memory.remember(outcome.vehicles, outcome.contexts, outcome.rates_bps)
        self._turn = self._observe(turn.index + 1)
        rates_bps = np.zeros(len(turn.vehicles))
        rates_bps[turn.vehicles.searchsorted(outcome.vehicles)] = outcome.rates_bps
        return rates_bps

    def _observe(self, index: int) -> Turn:
        period = self.world.period(index)
        seen = self._episode.observe(period)
        self._memory.forget(seen.departed)
        measured_dbm = None
        if self._share > 0 and seen.mask.any():
            wanted = self._measurer.to_measure(seen.vehicles, seen.contexts, seen.mask, self._share)
            measured_dbm = self._episode.measure(period, wanted)
        features = self._memory.features(seen.vehicles, seen.contexts, seen.mask, measured_dbm)
        return Turn(index, period, features)

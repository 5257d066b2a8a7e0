"""The whole fitted model, as a parameter file holds it: a weighted average of GPs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mmkernel.basics import Floats, check_choice, check_keys, check_range
from mmkernel.errors import InputError
from mmkernel.fitting.model.buildings import MAP_COLUMNS, Buildings
from mmkernel.fitting.model.covariates import Covariate, CovariateValues
from mmkernel.fitting.model.members import LARGEST, Member

_LEAST_JUDGED = 10


@dataclass(frozen=True)
class Place:
    """Where a station stands, and what was learned of it."""

    name: str
    id: int
    point_m: tuple[float, float]
    """East and north of the first station: the point from which its contexts are measured."""
    site: str
    mast_m: tuple[float, float] | None = None
    """East and north of that point, if the mast's position was learned."""
    floor: float | None = None
    """The least reward that it is likely to report, if it had enough rows to tell."""
    height_m: float | None = None
    """Of its antenna, if the stations file gave it."""

    def __post_init__(self) -> None:
        for value in (*self.point_m, *(self.mast_m or ()), self.floor or 0, self.height_m or 0):
            check_range(f"a value of station {self.name!r}", value, -LARGEST, LARGEST)


@dataclass(frozen=True)
class Blend:
    """Members whose means and variances are averaged with weights that validation found."""

    members: tuple[Member, ...]
    places: tuple[Place, ...]
    on_map: bool
    """Whether the places are known. If not, all stations are taken to stand at one point."""
    clock: str
    """What the members' time scales count: ``seconds``, or ``rows`` for a log without times."""
    limits: tuple[float, float]
    """Measurements beyond these are outliers, and are moved to them. No mean falls below the first."""
    floor: float
    """For a station that has none of its own."""
    floor_width: float = 0.0
    """Means bend towards a station's floor over this range, in the reward's unit; 0 for not at all."""
    variance_factor: float = 1.0
    """Multiplies every variance, so that 95% intervals held 95% of the validation rows."""
    shift_variance: float = 0.0
    """Added to the noise, for the shift between drives that the log had too few of them to show."""
    drive_gap_s: float | None = None
    """A longer pause starts a new drive."""
    covariates: tuple[Covariate, ...] = ()
    buildings: Buildings | None = None
    further: tuple[str, ...] = ()
    """The names of the contexts' columns after the five."""
    unshared_variance: float = 0.0
    """Of the part of a log's only drive that other drives will not share. Its rows cannot teach that away."""

    def __post_init__(self) -> None:
        check_choice("clock", self.clock, ("seconds", "rows"))
        if not math.isclose(sum(member.weight for member in self.members), 1, rel_tol=1e-6):
            raise InputError("the weights of the blend's members must add up to 1")
        check_range("floor", self.floor, -LARGEST, LARGEST)
        check_range("the lower limit", self.limits[0], -LARGEST, LARGEST)
        check_range("the upper limit", self.limits[1], self.limits[0], LARGEST)
        check_range("floor_width", self.floor_width, 0)
        check_range("variance_factor", self.variance_factor, 1 / LARGEST)
        check_range("shift_variance", self.shift_variance, 0)
        check_range("unshared_variance", self.unshared_variance, 0)
        check_range("drive_gap_s", self.drive_gap_s or 0, 0)
        columns = [one.column for one in self.covariates] + [*MAP_COLUMNS] * bool(self.buildings)
        for member in self.members:
            check_keys(member.columns, columns, noun="column")

    @property
    def noise(self) -> float:
        """The variance of one measurement, on a new drive, about its expected value."""
        fitted = sum(member.weight * (member.noise + member.passing_variance) for member in self.members)
        return self.variance_factor * fitted + self.shift_variance

    def numbers(self, values: CovariateValues | None, rows: int) -> Floats:
        """``rows × k``: the covariates' values, which are given by name, as numbers; NaN for any left out."""
        given = dict(values or {})
        check_keys(given, [one.name for one in self.covariates], noun="covariate")
        columns = [one.numbers(given.get(one.name), rows) for one in self.covariates]
        return np.reshape(columns, (len(columns), rows)).T

    def outliers(self, rewards: Floats) -> list[str]:
        """A notice if some rewards lie beyond the limits, and an error if most do."""
        low, high = self.limits
        count = np.sum(rewards != rewards.clip(low, high))
        if len(rewards) >= _LEAST_JUDGED and count > len(rewards) / 2:
            raise InputError(
                f"most rewards lie outside the fit's range, {low:.4g} to {high:.4g}. Was it of another "
                "column or unit? Name the same one with --column rate=NAME, or fit again"
            )
        notice = f"{count:,} rewards lie far outside the range of the fit, and count as less extreme."
        return [notice] if count else []

    def places_by_id(self, station_names: Sequence[str] | None = None) -> dict[int, Place]:
        """The places, by their ids in the fit or their indices in ``station_names``."""
        if station_names is None:
            return {place.id: place for place in self.places}
        known = {place.name: place for place in self.places}
        return {index: known[name] for index, name in enumerate(station_names) if name in known}

    def combine(self, means: Tensor, variances: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
        """The blend's mean and latent variance, from its members', which lie along the last dimension."""
        weights = means.new_tensor([member.weight for member in self.members])
        mean = bend(means @ weights, floors, self.floor_width).clamp_min(self.limits[0])
        variance = self.variance_factor * (variances.clamp_min(0.0) @ weights)
        return mean, variance + self.unshared_deviation(variance).square()

    def unshared_deviation(self, variance: Tensor) -> Tensor:
        """What is added to the members' latent ``variance``. Far from the rows, that holds it already."""
        if not self.unshared_variance:
            return torch.zeros_like(variance)
        return math.sqrt(self.unshared_variance) * torch.exp(-variance / (2 * self.unshared_variance))


def bend(mean: Tensor, floors: Tensor, width: float) -> Tensor:
    """floor + width · log(1 + exp((mean − floor) / width)), which is a smooth maximum of the two.

    Receivers report no power below their noise, and throughput stops at zero.
    """
    return torch.add(floors, softplus((mean - floors) / width), alpha=width) if width else mean

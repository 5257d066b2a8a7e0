"""A log's other columns, such as a transfer's size or a phone's model, as inputs of the model."""

import math
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.special import ndtri

from mmkernel.basics import Floats, check_range
from mmkernel.errors import InputError
from mmkernel.fitting.model.given import as_seconds

APART = 4.0
"""The step between categories: far enough that pooling keeps them apart."""
_BLANK = 1000.0
"""The score of a missing number. Rows that lack one are like each other, and unlike the rest."""
_QUANTILES = np.linspace(0, 1, 11)
_MOST_CATEGORIES = 500


@dataclass(frozen=True)
class Numbered:
    """Values that are already as :meth:`Covariate.numbers` gives them."""

    numbers: Floats


Tidy: TypeAlias = np.ndarray
"""A column as :func:`tidy` gives it: floats, or text in an array of objects."""
CovariateValues: TypeAlias = Mapping[str, ArrayLike | Numbered | None]
"""By name, one value for all rows, or one for each."""


@dataclass(frozen=True)
class Covariate:
    """Numbers, which the model reads as normal scores of their rank, or categories."""

    name: str
    knots: tuple[float, ...] = ()
    """Rising quantiles of the numbers. Beyond the outer ones, a number counts as they do."""
    ranks: tuple[float, ...] = ()
    """The share of the rows that lies below each knot."""
    categories: tuple[str, ...] = ()
    """The commonest first."""
    variance: float = 0.0
    """The mean square of its effect on the reward, against the typical value: what not knowing costs."""

    def __post_init__(self) -> None:
        check_range(f"the variance of {self.name!r}", self.variance, 0)
        for rank in self.ranks:
            check_range(f"a rank of {self.name!r}", rank, 1e-6, 1 - 1e-6)
        steps = np.r_[np.diff(self.knots), np.diff(self.ranks)]
        rising = np.isfinite(self.knots).all() and (steps > 0).all()
        if not self.categories and not (len(self.knots) == len(self.ranks) > 1 and rising):
            raise InputError(
                f"the covariate {self.name!r} needs categories, or rising knots with their ranks"
            )

    @classmethod
    def of(cls, name: str, values: Tidy) -> Self:
        """From a log's values, as :func:`tidy` gives them."""
        filled = values[values != ""] if values.dtype == object else np.sort(values[~np.isnan(values)])
        if len(distinct := Counter(filled.tolist())) < 2:
            raise InputError(f"the covariate {name!r} has {'one value only' if distinct else 'no values'}")
        if values.dtype != object:
            knots = np.unique(np.quantile(filled, _QUANTILES, method="nearest"))
            ranks = (filled.searchsorted(knots) + filled.searchsorted(knots, "right")) / (2 * len(filled))
            return cls(name, tuple(knots.tolist()), tuple(ranks.clip(0.005, 0.995).tolist()))
        if len(distinct) > _MOST_CATEGORIES:
            raise InputError(
                f"the covariate {name!r} is text with {len(distinct):,} different values, such as "
                f"{filled[0]!r}; a category may have up to {_MOST_CATEGORIES}"
            )
        return cls(name, categories=tuple(category for category, _ in distinct.most_common()))

    @property
    def column(self) -> str:
        """Its name among a member's columns."""
        return f"log:{self.name}"

    @property
    def typical(self) -> float | str:
        """The commonest category, or the knot nearest to the median."""
        return (
            self.categories[0]
            if self.categories
            else self.knots[np.abs(np.subtract(self.ranks, 0.5)).argmin()]
        )

    def numbers(self, values: ArrayLike | Numbered | None, rows: int) -> Floats:
        """One value or ``rows`` of them as numbers: a category as its index, and NaN where blank."""
        if isinstance(values, Numbered):
            return values.numbers
        values = tidy(self.name, values, rows, numeric=not self.categories)
        if not self.categories:
            return values
        texts, index = np.unique(values, return_inverse=True)
        known = {"": math.nan} | {category: at for at, category in enumerate(self.categories)}
        new = (len(known) + zlib.crc32(text.encode()) % 2**16 for text in texts)
        return np.array(list(map(known.get, texts, new)), float)[index]

    def encoded(self, numbers: Tensor) -> Tensor:
        """What the kernels read. It is differentiable."""
        if self.categories:
            return APART * numbers.detach().round().nan_to_num(-1.0)
        knots = numbers.new_tensor(self.knots)
        scores = ndtri(numbers.new_tensor(self.ranks))
        inside = numbers.nan_to_num().clamp(self.knots[0], self.knots[-1])
        low = (torch.searchsorted(knots, inside.detach()) - 1).clamp_min(0)
        score = scores[low].lerp(scores[low + 1], (inside - knots[low]) / knots.diff()[low])
        return score.masked_fill(numbers.isnan(), _BLANK)

    def absence(self) -> str:
        """What a user should know about a log without this column."""
        noisier = f", and to be noisier by {self.variance**0.5:.3g}" if self.variance else ""
        return f"The log has no {self.name}, so its rows were taken to have the typical value{noisier}."

    def notices(self, numbers: Floats) -> Iterator[str]:
        """What a user should know about queries with these values."""
        if blank := np.isnan(numbers).sum():
            where = "" if blank == len(numbers) else f" on {blank:,} rows"
            yield f"No {self.name} was given{where}, so its typical value was used: {spell(self.typical)}."
            if self.variance:
                yield f"The deviation there includes {self.variance**0.5:.3g} for the unknown {self.name}."
        if self.categories and (new := np.sum(numbers >= len(self.categories))):
            seen = ", ".join(self.categories[:5]) + ", …" * (len(self.categories) > 5)
            yield f"{new:,} predictions are for a {self.name} that the fit never saw; it saw {seen}."
        if self.knots and (beyond := np.sum((numbers < self.knots[0]) | (numbers > self.knots[-1]))):
            span = f"{self.knots[0]:g} to {self.knots[-1]:g}"
            yield f"{beyond:,} predictions have a {self.name} beyond the fit's {span}; it was clipped."


def tidy(name: str, values: ArrayLike | None, rows: int, numeric: bool | None = None) -> Tidy:
    """One value or ``rows`` of them, as floats with NaN for a blank, or else as text with ``""``.

    Unless ``numeric`` says which, they are numbers if they can be read so and are not :func:`labelled`.
    """
    if numeric is None and labelled(values):
        numeric = False
    given = np.asarray(values.detach().cpu() if torch.is_tensor(values) else as_seconds(values))
    if given.shape not in ((), (rows,), (rows, 1)):
        raise InputError(f"{name} must be one value, or one for each of {rows} rows; got shape {given.shape}")
    given = given.reshape(-1)
    if numeric is False or given.dtype.kind not in "biuf":
        given = np.array([spell(value) for value in given.tolist()], object)
    if numeric is not False:
        try:
            given = (
                np.where(given == "", "nan", given).astype(float) if given.dtype == object else given * 1.0
            )
            given = np.where(np.isfinite(given), given, np.nan).astype(float)
        except ValueError as error:
            if numeric:
                raise InputError(f"{name} was fitted as a number: {error}") from None
    return np.broadcast_to(given, rows).copy()


def labelled(values: ArrayLike | None) -> bool:
    """Whether values are marked as labels: by a categorical type, or as whole numbers held as text."""
    if getattr(getattr(values, "dtype", None), "name", "") == "category":
        return True
    if torch.is_tensor(values) or (given := np.asarray(values)).dtype.kind not in "OU":
        return False
    filled = [value for value in given.reshape(-1).tolist() if spell(value)]
    return bool(filled) and all(isinstance(value, str) and value.strip().isdecimal() for value in filled)


def spell(value: object) -> str:
    """A value as a log would hold it."""
    text = "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value).strip()
    return "" if text in ("nan", "<NA>", "NaT") else text

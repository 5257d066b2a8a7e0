"""What a fit is given, as the rows and the layout that it works on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeGuard

import numpy as np
import torch
from numpy.typing import ArrayLike

from mmkernel.basics import Floats, Ints, as_array, checked_column
from mmkernel.context import COLUMNS, STATION, WIDTH
from mmkernel.errors import InputError
from mmkernel.fitting.holdout import Split, default_split
from mmkernel.fitting.model.blend import Place
from mmkernel.fitting.model.buildings import Buildings
from mmkernel.fitting.model.covariates import Covariate, Tidy, labelled, tidy
from mmkernel.fitting.model.given import (
    checked_times,
    group_numbers,
    named_values,
    read_contexts,
    unit_notices,
)
from mmkernel.fitting.model.layout import Layout, LoggedRows, places_of
from mmkernel.fitting.survey import LEAST_ROWS, limits, survey, time_step
from mmkernel.gp import column_names
from mmkernel.io import PathLike

if TYPE_CHECKING:
    from mmkernel.logs import Log

Covariates = str | Sequence[str] | Mapping[str, ArrayLike]
_GAP_S = 600.0
_GAP_STEPS = 20
"""A pause that is longer than both starts a new drive."""


class Subset(NamedTuple):
    """Some rows, and what they alone say of the stations."""

    known: LoggedRows
    layout: Layout


@dataclass(frozen=True, eq=False)
class Given:
    """The rows of a log or of arrays, once they have been read and checked."""

    contexts: Floats
    rewards: Floats
    time: Floats | None
    drive: Ints
    values: dict[str, Tidy]
    """Of each covariate."""
    log: Log | None = None
    further: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    """What had to be assumed of arrays."""

    @classmethod
    def of_log(cls, source: Any, covariates: Covariates, reading: dict[str, Any]) -> Self:
        """From a path, a DataFrame, a list of those, or a ``Log``."""
        from mmkernel.logs import Log, read_log  # it needs map libraries, which a fit on arrays does not

        if reading and isinstance(source, Log):
            raise InputError(f"the option {next(iter(reading))} is for reading a file or a DataFrame")
        if hasattr(source, "shape") and not hasattr(source, "columns"):
            raise InputError("an array of contexts needs its rewards: fit(contexts, rewards)")
        log = source if isinstance(source, Log) else read_log(source, **reading)
        if _has_values(covariates):
            values = _tidied(covariates, len(log.rewards))
        else:
            values = {name: log.values(name, _numeric(source, name)) for name in _names(covariates)}
        return cls(log.contexts, log.rewards, log.time, log.drive, values, log)

    @classmethod
    def of_arrays(
        cls,
        contexts: Any,
        rewards: ArrayLike,
        time: ArrayLike | None,
        drive: ArrayLike | None,
        covariates: Covariates,
        own_kernel: bool,
    ) -> Self:
        """From contexts and rewards. Only the user's own kernel can read columns after the five."""
        if _has_values(covariates):
            values = covariates
        else:
            values = named_values(contexts, _names(covariates))
            if absent := [name for name in _names(covariates) if name not in values]:
                raise InputError(
                    f"the contexts have no column {absent[0]!r}; pass covariates={{NAME: VALUES}}"
                )
        if not own_kernel and not column_names(contexts):
            _refuse_further_columns(as_array(contexts, "contexts").shape)
        x, further, notices = read_contexts(contexts, None if own_kernel else (), set(values.keys()))
        rows = len(x)
        return cls(
            contexts=x,
            rewards=checked_column(rewards, rows, "rewards"),
            time=checked_times(time, rows),
            drive=np.zeros(rows, int) if drive is None else group_numbers(drive, rows, "drive"),
            values=_tidied(values, rows),
            further=further,
            notices=(*notices, *unit_notices(x)),
        )


@dataclass(frozen=True, eq=False)
class Source:
    """If the rows are not ``timed``, their order stands for time. ``log`` is ``None`` for arrays."""

    data: LoggedRows
    layout: Layout
    timed: bool
    drive_gap_s: float | None
    values: dict[str, Tidy]
    """Of each covariate, as they were given."""
    log: Log | None

    @classmethod
    def of(cls, given: Given, map_: PathLike | None, crs: str | None) -> Self:
        """Place the stations, encode the covariates and buildings, and part the rows into drives."""
        rewards = given.rewards
        log = given.log
        rows = len(rewards)
        if rows < LEAST_ROWS:
            raise InputError(f"a fit needs at least {LEAST_ROWS} rows; there are {rows}")
        for name, values in given.values.items():
            if np.array_equal(values, rewards):
                raise InputError(f"the covariate {name!r} is the reward itself")
        for name, values in zip(given.further, given.contexts[:, WIDTH:].T, strict=True):
            if np.array_equal(values, rewards):
                raise InputError(f"{name!r} is the reward itself, so leave it out of the contexts")
        covariates = [Covariate.of(name, values) for name, values in given.values.items()]
        layout = Layout(
            places=_numbered_places(given.contexts) if log is None else places_of(log),
            on_map=bool(log and log.frame.points),
            covariates=covariates,
            buildings=None if map_ is None else Buildings.around(log, map_, crs),
            further=given.further,
        )
        numbers = [one.numbers(given.values[one.name], rows) for one in covariates]
        inputs = layout.inputs(torch.from_numpy(np.column_stack([given.contexts, *numbers]))).numpy()
        timed = given.time is not None and bool(np.ptp(given.time))
        clock = given.time if given.time is not None and timed else np.arange(rows, dtype=float)
        data = LoggedRows(inputs, rewards, clock, given.drive, np.full(rows, np.nan))
        gap_s = max(_GAP_S, _GAP_STEPS * time_step(data)) if timed else None
        return cls(data.parted(gap_s), layout, timed, gap_s, given.values, log)

    @property
    def contexts(self) -> Floats:
        return self.data.inputs[:, : self.layout.width]

    @property
    def station_names(self) -> tuple[str, ...] | None:
        return None if self.log is None else self.log.station_names

    @property
    def estimated(self) -> bool:
        """Whether the stations' points were estimated from the rows' positions."""
        return self.log is not None and self.log.frame.estimated

    @property
    def drives(self) -> int:
        return len(np.unique(self.data.drive))

    def subset(self, rows: Ints) -> Subset:
        """Some rows, with gross outliers moved in, and what they alone say of the stations."""
        known = self.data[rows]
        known = replace(known, rewards=known.rewards.clip(*limits(known.rewards)))
        return Subset(known, survey(self.layout, known, self.estimated, len(rows) < len(self.data.rewards)))

    def log_of(self, rows: Ints) -> Log | None:
        """The log as if it had only these rows, as far as its :meth:`Log.candidates` go."""
        if self.log is None:
            return None
        log = self.log
        rows = np.sort(rows)
        names = (
            "contexts",
            "rewards",
            "lines",
            "time",
            "propensity",
            "position",
            "velocity_m_s",
            "as_logged",
        )
        kept = {name: getattr(log, name)[rows] for name in names if getattr(log, name) is not None}
        one_drive = log.vehicle is None and not log.drive.any()
        return replace(log, **kept, vehicle=None if one_drive else log.drive[rows], tables=())

    def split(self, by: str | ArrayLike | None, seed: int) -> Split:
        """How rows are held out: as ``holdout_by`` says, or by whichever suits the log."""
        inputs = self.data.inputs
        time = self.data.time
        if not isinstance(by, str | None):
            return Split.by_column("group", group_numbers(by, len(time), "holdout_by"), time)
        if by is None and self.layout.on_map and not self.timed:
            by = default_split(self.layout.positions(inputs), inputs[:, STATION])
        if by is None or by == "time":
            return Split.by_time(time, self.timed)
        if by == "place":
            return Split.by_place(self.layout.positions(inputs), seed)
        return Split.by_column(by, self._column(by), time)

    def _column(self, name: str) -> Tidy:
        """A column of the log comes first, even if it is named ``drive``."""
        try:
            if self.log is None:
                raise InputError(f"arrays have no column {name!r}: pass a group for each row as holdout_by")
            return self.log.column(name)
        except InputError:
            if name != "drive":
                raise
        return self.data.drive


def _has_values(covariates: Covariates) -> TypeGuard[Mapping[str, ArrayLike]]:
    """Whether they are given with their values, as by a dict or a DataFrame, and not by name alone."""
    return hasattr(covariates, "items")


def _names(covariates: Covariates) -> list[str]:
    return [covariates] if isinstance(covariates, str) else list(covariates)


def _tidied(covariates: Mapping[str, ArrayLike], rows: int) -> dict[str, Tidy]:
    return {str(name): tidy(name, values, rows) for name, values in covariates.items()}


def _numeric(source: Any, name: str) -> bool | None:
    """False if a DataFrame's type marks a column as labels, and else None, which leaves it to the values.

    In a table that is all text, numbers are text too, so there only a categorical type says so.
    """
    for table in source if isinstance(source, list | tuple) else [source]:
        if name in column_names(table):
            typed = any(dtype.kind in "iuf" or dtype.name == "category" for dtype in table.dtypes)
            if typed and labelled(table[name]):
                return False
    return None


def _refuse_further_columns(shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and shape[1] > WIDTH:
        raise InputError(
            f"contexts must be n × {WIDTH}, with the columns {', '.join(COLUMNS)}; got {shape}. "
            "Your own columns need a kernel that reads them, or can be passed as covariates"
        )


def _numbered_places(contexts: Floats) -> dict[int, Place]:
    ids = np.unique(contexts[:, STATION]).astype(int).tolist()
    return {id_: Place(str(id_), id_, (0.0, 0.0), str(id_)) for id_ in ids}

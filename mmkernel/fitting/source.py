"""What a fit is given, as the rows and the layout that it works on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from mmkernel.arrays import Ints, checked_column
from mmkernel.context import STATION, checked_rows
from mmkernel.errors import InputError
from mmkernel.fitting.holdout import Split, default_split
from mmkernel.fitting.model.blend import Place
from mmkernel.fitting.model.buildings import Buildings
from mmkernel.fitting.model.covariates import Covariate, tidy
from mmkernel.fitting.model.layout import Layout, Measurements, places_of
from mmkernel.fitting.survey import LEAST_ROWS, limits, survey, time_step
from mmkernel.io import PathLike
from mmkernel.logs import Log, read_log

Covariates = str | Sequence[str] | Mapping[str, ArrayLike]
_GAP_S, _GAP_STEPS = 600.0, 20
"""A pause that is longer than both starts a new drive."""


@dataclass(frozen=True, eq=False)
class Source:
    """If the rows are not ``timed``, their order stands for time. ``log`` is ``None`` for arrays."""

    data: Measurements
    layout: Layout
    timed: bool
    drive_gap_s: float | None
    values: dict[str, NDArray[Any]]
    """Of each covariate, as they were given."""
    log: Log | None

    @classmethod
    def of(
        cls,
        source: Any,
        rewards: ArrayLike | None,
        time: ArrayLike | None,
        covariates: Covariates,
        map_: PathLike | None,
        crs: str | None,
        reading: dict[str, Any],
    ) -> Self:
        """From the arguments of :func:`fit`."""
        if (log := _read(source, rewards, time, reading)) is None:
            x, y = checked_rows(source, rewards)
            stamps = None if time is None else checked_column(time, len(x), "time")
            drive, ids = np.zeros(len(x), int), map(int, np.unique(x[:, STATION]))
            places = {id_: Place(str(id_), id_, (0.0, 0.0), str(id_)) for id_ in ids}
        else:
            x, y, stamps, drive, places = log.contexts, log.rewards, log.time, log.drive, places_of(log)
        if len(y) < LEAST_ROWS:
            raise InputError(f"a fit needs at least {LEAST_ROWS} rows; there are {len(y)}")
        values = _values(covariates, log, y)
        known = [Covariate.of(name, own) for name, own in values.items()]
        buildings = None if map_ is None else Buildings.around(log, map_, crs)
        layout = Layout(places, bool(log and log.frame.points), covariates=known, buildings=buildings)
        numbers = np.column_stack([x, *(one.numbers(values[one.name], len(y)) for one in known)])
        timed = stamps is not None and bool(np.ptp(stamps))
        clock = stamps if stamps is not None and timed else np.arange(len(y), dtype=float)
        data = Measurements(layout.inputs(torch.from_numpy(numbers)).numpy(), y, clock, drive, y * np.nan)
        gap_s = max(_GAP_S, _GAP_STEPS * time_step(data)) if timed else None
        return cls(data.parted(gap_s), layout, timed, gap_s, values, log)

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

    def subset(self, rows: Ints) -> tuple[Measurements, Layout]:
        """Some rows, with gross outliers moved in, and what they alone say of the stations."""
        known = self.data[rows]
        known = replace(known, rewards=known.rewards.clip(*limits(known.rewards)))
        return known, survey(self.layout, known, self.estimated, len(rows) < len(self.data.rewards))

    def split(self, by: str | None, seed: int) -> Split:
        """How rows are held out: by ``time``, ``place`` or a column, or by whichever suits the log."""
        inputs = self.data.inputs
        if by is None and self.layout.on_map and not self.timed:
            by = default_split(self.layout.positions(inputs), inputs[:, STATION])
        if by in (None, "time"):
            return Split.by_time(self.data.time, self.timed)
        if by == "place":
            return Split.by_place(self.layout.positions(inputs), seed)
        if self.log is None:
            raise InputError(f"arrays have no column {by!r}: hold out by time or place, or pass a DataFrame")
        return Split.by_column(str(by), self.log.column(str(by)), self.data.time)


def _read(source: Any, rewards: ArrayLike | None, time: ArrayLike | None, reading: dict) -> Log | None:
    """The log, or ``None`` where the rows are given as arrays."""
    if reading and (rewards is not None or isinstance(source, Log)):
        raise InputError(f"the option {next(iter(reading))} is for reading a file or a DataFrame")
    if rewards is not None:
        return None
    if hasattr(source, "shape") and not hasattr(source, "columns"):
        raise InputError("an array of contexts needs its rewards: fit(contexts, rewards)")
    if time is not None:
        raise InputError("time goes with arrays; name a log's time column with columns={'time': NAME}")
    return source if isinstance(source, Log) else read_log(source, **reading)


def _values(covariates: Covariates, log: Log | None, rewards: NDArray[Any]) -> dict[str, NDArray[Any]]:
    if hasattr(covariates, "items"):
        values = {str(name): tidy(name, own, len(rewards)) for name, own in covariates.items()}
    elif log is not None:
        values = {
            name: log.values(name) for name in ([covariates] if isinstance(covariates, str) else covariates)
        }
    elif len(covariates):
        raise InputError("arrays have no named columns; pass covariates={NAME: VALUES}")
    else:
        values = {}
    for name, own in values.items():
        if np.array_equal(own, rewards):
            raise InputError(f"the covariate {name!r} is the reward itself")
    return values

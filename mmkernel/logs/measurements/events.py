"""Tables of events, in which each row is one report and fills only its own columns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.logs.cells import times
from mmkernel.logs.cells.table import Table
from mmkernel.logs.cells.values import labels, reported
from mmkernel.logs.evidence import nearly_all
from mmkernel.logs.measurements.fields import FieldReader

MAX_GAP_S = 30.0
"""The longest that a report is ever taken to hold, and that a vehicle is followed between two fixes."""


def latest(filled: Bools, time: Floats, group: Ints, hold_s: float) -> Ints:
    """For each row, the row of its group's latest report, if that is at most ``hold_s`` old; else itself.

    A report with a row's own time counts even if it stands below that row, unless one stands above it too.
    """
    order = np.lexsort((time, group))
    time, group, places = time[order], group[order], np.arange(len(order))
    before = np.maximum.accumulate(np.where(filled[order], places, 0))
    after = np.minimum.accumulate(np.where(filled[order], places, places[-1])[::-1])[::-1]

    def age_s(reports: Ints) -> Floats:
        return np.where(filled[order][reports] & (group[reports] == group), time - time[reports], np.nan)

    source = np.where(age_s(before) <= hold_s, before, places)
    source = np.where((age_s(after) == 0) & (age_s(before) != 0), after, source)
    rows = np.empty_like(order)
    rows[order] = order[source]
    return rows


def last_above(filled: Bools, time: Floats, group: Ints, hold_s: float) -> Ints:
    """Like :func:`latest`, but in the order of the file, which is how frames of raw rows find a fix."""
    own = pd.Series(np.arange(len(time)))
    above = own.where(filled).groupby(group).ffill().fillna(own).to_numpy(np.int64)
    return np.where(np.abs(time - time[above]) <= hold_s, above, own)


@dataclass(frozen=True)
class Timeline:
    """When each of a table's rows was written, and by whom."""

    table: Table
    time: Floats
    vehicle: Ints
    radio: np.ndarray
    """Each row's technology; empty where it is not known."""

    def sources(self, column: str, hold_s: float, *, of_radio: bool = False) -> Ints:
        """The row from which each takes a column. A report ``of_radio`` serves only its own technology."""
        group = self.vehicle
        if of_radio and nearly_all(self.radio != ""):
            technology, names = pd.factorize(self.radio)
            group = group * len(names) + technology
        find = last_above if self.table.options.raw_rows else latest
        return find(reported(self.table, column), self.time, group, hold_s)

    def filled(self, hold_s: Mapping[str, float], rows: Bools, *, of_radio: bool = False) -> Table:
        """The table with the latest reports in the blanks of some ``rows``. ``hold_s`` is by column."""
        columns = {}
        for column, seconds in hold_s.items():
            source = np.where(rows, self.sources(column, seconds, of_radio=of_radio), np.arange(len(rows)))
            columns[column] = self.table.cells[column].array.take(source)
        return self.table.with_columns(columns)


def timeline(fields: FieldReader, radio: np.ndarray) -> Timeline | None:
    """That of a table with these roles; ``None`` if it has no times. No row is dropped."""
    if "time" not in fields.roles:
        return None
    time = times.seconds(fields.table, fields.roles["time"], fields.unit("time"))
    vehicle = np.zeros(len(time), np.int64)
    if "vehicle" in fields.roles:
        vehicle = labels(fields.table, fields.roles["vehicle"])[0]
    return Timeline(fields.table, time, vehicle, radio)

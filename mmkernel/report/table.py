"""A run's summary for the terminal."""

import math
from typing import Any, NamedTuple

from rich import box
from rich.table import Table
from rich.text import Text


class Column(NamedTuple):
    """How one of a policy's measures is shown."""

    heading: str
    key: str
    unit: float
    form: str

    def text(self, value: float | None) -> str:
        return "-" if value is None or math.isnan(value) else format(value / self.unit, self.form)


COLUMNS = (
    Column("Rate\nMbit/s", "mean_rate_bps", 1e6, ",.1f"),
    Column("Geom.\nmean", "geometric_mean_rate_bps", 1e6, ",.1f"),
    Column("5th\npct.", "p5_rate_bps", 1e6, ",.1f"),
    Column("Star-\nved", "starved_share", 1, ".1%"),
    Column("Regret\nGbit/s", "cumulative_regret", 1e9, ",.1f"),
    Column("Hand-\novers", "handover_rate", 1, ".1%"),
    Column("Ping-\npongs", "ping_pong_rate", 1, ".1%"),
    Column("Syncs", "sync_rate", 1, ".1%"),
    Column("Data\nsaved", "sharing_efficiency", 1, ".1%"),
    Column("Shared\nMB", "bytes_shared", 1e6, ",.2f"),
    Column("Time\ns", "seconds", 1, ",.1f"),
)
_COSTS = 7  # the columns from here on make a second table


def plain_table(caption: str) -> Table:
    """An empty table with no frame, so that many measures fit in 80 characters."""
    tight: dict[str, Any] = {"show_edge": False, "pad_edge": False, "collapse_padding": True}
    return Table(caption=Text(caption, "dim"), caption_justify="left", box=box.SIMPLE_HEAD, **tight)


def summary_table(summary: dict[str, Any]) -> Table:
    """What each policy earned, from what :func:`summarise` returned."""
    world = summary["world"]
    caption = (
        f"\n{summary['settings']['periods']:,} periods, {world['stations']} stations, "
        f"{world['mean_vehicles']:.1f} vehicles on average, {world['outages']:,} outages.\n"
        "Starved is under 10 Mbit/s. Shares are of the decisions.\n"
        f"Map data {world['map_data']}.\n"
    )
    return _table(summary, COLUMNS[:_COSTS], caption)


def costs_table(summary: dict[str, Any]) -> Table:
    """What each policy sent, and how long it took."""
    return _table(summary, COLUMNS[_COSTS:], "")


def _table(summary: dict[str, Any], columns: tuple[Column, ...], caption: str) -> Table:
    table = plain_table(caption)
    table.add_column("Policy", overflow="fold")
    for column in columns:
        table.add_column(column.heading, justify="right", no_wrap=True)
    for label, metrics in summary["policies"].items():
        table.add_row(Text(label), *(column.text(metrics.get(column.key)) for column in columns))
    return table

"""A run's summary for the terminal."""

import math
from typing import Any, NamedTuple

from rich import box
from rich.table import Table
from rich.text import Text

from mmkernel.io import printable

SettingValue = float | str | bool | None


class Column(NamedTuple):
    """How one of a policy's measures is shown."""

    heading: str
    key: str
    unit: float
    form: str
    title: str = ""
    """For the axis of a figure."""

    @property
    def is_share(self) -> bool:
        return self.form.endswith("%")

    def text(self, value: float | None) -> str:
        return "-" if value is None or math.isnan(value) else format(value / self.unit, self.form)


COLUMNS = (
    Column("Rate\nMbit/s", "mean_rate_bps", 1e6, ",.1f", "Mean rate (Mbit/s)"),
    Column("Geom.\nmean", "geometric_mean_rate_bps", 1e6, ",.1f", "Geometric mean rate (Mbit/s)"),
    Column("5th\npct.", "p5_rate_bps", 1e6, ",.1f", "5th percentile of the rate (Mbit/s)"),
    Column("Star-\nved", "starved_share", 1, ".1%", "Decisions under 10 Mbit/s"),
    Column("Regret\nGbit/s", "cumulative_regret", 1e9, ",.1f", "Cumulative regret (Gbit/s)"),
    Column("Hand-\novers", "handover_rate", 1, ".1%", "Decisions with a handover"),
    Column("Ping-\npongs", "ping_pong_rate", 1, ".1%", "Decisions with a ping-pong"),
    Column("Mea-\nsured", "measured_share", 1, ".1%", "Candidates measured"),
    Column("Syncs", "sync_rate", 1, ".1%", "Decisions with a sync"),
    Column("Data\nsaved", "sharing_efficiency", 1, ".1%", "Sharing efficiency"),
    Column("Shared\nMB", "bytes_shared", 1e6, ",.2f", "Shared (MB)"),
    Column("Time\ns", "seconds", 1, ",.1f", "Time in the policy (s)"),
)
_COSTS = 7  # the columns from here on make a second table


def setting_text(value: SettingValue) -> str:
    """Return a setting's value as a config would spell it, without quotes."""
    if isinstance(value, str):
        return printable(value)
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()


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
    )
    if world["map_data"] is not None:
        caption += f"Map data {world['map_data']}.\n"
    return _table(summary, COLUMNS[:_COSTS], caption)


def costs_table(summary: dict[str, Any]) -> Table:
    """What each policy measured and sent, and how long it took."""
    return _table(summary, COLUMNS[_COSTS:], "")


def _table(summary: dict[str, Any], columns: tuple[Column, ...], caption: str) -> Table:
    table = plain_table(caption)
    table.add_column("Policy", overflow="fold")
    for column in columns:
        table.add_column(column.heading, justify="right", no_wrap=True)
    for label, metrics in summary["policies"].items():
        table.add_row(Text(label), *(column.text(metrics.get(column.key)) for column in columns))
    return table

"""A run's summary for the terminal."""

from typing import Any

from rich.table import Table
from rich.text import Text

_COLUMNS = (
    ("Mean rate\nMbit/s", "mean_rate_bps", 1e6, ",.1f"),
    ("Regret\nGbit/s", "cumulative_regret", 1e9, ",.1f"),
    ("Sync\nrate", "sync_rate", 1, ".1%"),
    ("Sharing\nefficiency", "sharing_efficiency", 1, ".1%"),
    ("Shared\nMB", "bytes_shared", 1e6, ",.2f"),
    ("Time\ns", "seconds", 1, ",.1f"),
)


def summary_table(summary: dict[str, Any]) -> Table:
    """One row for each policy of what :func:`summarise` returned."""
    world = summary["world"]
    caption = (
        f"{summary['settings']['periods']:,} periods, {world['stations']} stations, "
        f"{world['mean_vehicles']:.1f} vehicles on average, {world['outages']:,} outages.\n"
        f"Map data {world['map_data']}."
    )
    table = Table(caption=Text(caption, "dim"), caption_justify="left")
    table.add_column("Policy", overflow="fold")
    for heading, *_ in _COLUMNS:
        table.add_column(heading, justify="right", no_wrap=True)
    for label, metrics in summary["policies"].items():
        cells = (
            "-" if metrics[k] is None else format(metrics[k] / unit, form) for _, k, unit, form in _COLUMNS
        )
        table.add_row(Text(label), *cells)
    return table

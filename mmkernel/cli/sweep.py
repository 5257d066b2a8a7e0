"""``mmkernel sweep``."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from mmkernel import __version__
from mmkernel.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from mmkernel.sweep import Cell, Store

_EXAMPLE = {"policies": ["dk-ucb-compact", "wcs", "nearest"], "grid": {"traffic.arrival_rate": [0.1, 0.3]}}
_MEASURES = (
    "mean_rate_bps",
    "geometric_mean_rate_bps",
    "p5_rate_bps",
    "starved_share",
    "cumulative_regret",
    "handover_rate",
)


def sweep(
    config: Annotated[
        Path | None, Argument(metavar="CONFIG.toml", help="Run settings, with seeds and grids.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Keep the results here.")] = Path("out/sweeps"),
    workers: Annotated[int | None, Option(metavar="N", min=1, help="Default: one for each CPU.")] = None,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this running Ray cluster; auto finds a local one.")
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="One seed, at most 100 periods. With no config, a small example.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print the results as JSON.")] = False,
    refresh: Annotated[
        bool, Option("--refresh", help="Compute again the results that another version of mmkernel left.")
    ] = False,
) -> None:
    """Run a grid of settings and seeds. Repeat the command to resume: finished cells are kept."""
    if config is None and not quick:
        raise InputError("give a CONFIG.toml, or --quick for a small example")
    from mmkernel.logs import write_csv
    from mmkernel.sim import read_config
    from mmkernel.sweep import Store, plan_cells

    with redirect_stdout(sys.stderr):  # a user's policy may print on import
        values, folder = (read_config(config), config.parent) if config else (_EXAMPLE, Path())
        if not values:
            raise InputError(f"{config} holds no settings")
        cells, store = plan_cells(values, folder, quick=quick), Store(out, refresh=refresh)
    failures = _run(cells, store, workers, ray)
    table, csv = store.table(cells), out / f"{config.stem if config else 'example'}{'-quick' * quick}.csv"
    write_csv(csv, table)
    if as_json:
        failed = [{"cell": cell.name, "error": cause} for cell, cause in failures.items()]
        results = json.loads(table.to_json(orient="records", double_precision=15))
        typer.echo(json.dumps({"csv": str(csv), "results": results, "failures": failed}, indent=2))
    elif len(table):
        _print_means(table)
    typer.echo(f"Wrote {len(table):,} results to {csv}", err=True)
    for cell, cause in failures.items():
        typer.echo(f"Failed: {cell.name}: {cause}", err=True)
    if failures:
        raise InputError(f"{len(failures)} of the cells failed; the others are kept")


def _run(cells: list["Cell"], store: "Store", workers: int | None, ray: str | None) -> dict["Cell", str]:
    from mmkernel.sweep import print_progress, run_cells

    try:
        return run_cells(cells, store, workers=workers, ray_address=ray, progress=print_progress)
    except KeyboardInterrupt:
        typer.echo("Stopped. Finished cells are kept; repeat the command to resume.", err=True)
        raise typer.Exit(130) from None


def _print_means(table: "pd.DataFrame") -> None:
    from rich.console import Console
    from rich.text import Text

    from mmkernel.report import COLUMNS, plain_table

    axes = [name for name in table.loc[:, :"mean_rate_bps"].columns[:-1] if name != "seed"]
    if (table["mmkernel"] != __version__).any():  # never average over versions
        axes.append("mmkernel")
    columns = [column for column in COLUMNS if column.key in _MEASURES]
    shown = plain_table("Means over seeds. Map data © OpenStreetMap contributors.")
    for heading in (*axes, "Seeds", *(heading for heading, *_ in columns)):
        shown.add_column(Text(heading), justify="left" if heading in axes else "right", overflow="fold")
    places = table[axes].astype(object).fillna("").astype(str)
    for place, rows in table.groupby([places[name] for name in axes], sort=False):
        means = (column.text(rows[column.key].astype(float).mean()) for column in columns)
        shown.add_row(*map(Text, place), str(len(rows)), *means)
    Console().print(shown)

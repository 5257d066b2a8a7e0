"""``mmkernel sweep``."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from mmkernel.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from mmkernel.sweep import Cell, Store

_EXAMPLE = {"policies": ["dk-ucb-compact", "wcs", "nearest"], "grid": {"traffic.arrival_rate": [0.1, 0.3]}}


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
    baseline: Annotated[
        str | None, Option(metavar="LABEL", help="Also give each policy's paired difference from this one.")
    ] = None,
    measure: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Print and draw this key of the summary; repeat for more. Default: six."),
    ] = None,
) -> None:
    """Run a grid of settings and seeds, and draw the results.

    Repeat the command to resume: finished cells are kept.
    """
    if config is None and not quick:
        raise InputError("give a CONFIG.toml, or --quick for a small example")
    from rich.console import Console

    from mmkernel.logs import write_csv
    from mmkernel.sim import read_config
    from mmkernel.sweep import Comparison, Store, plan_cells

    with redirect_stdout(sys.stderr):  # a user's policy may print on import
        values, folder = (read_config(config), config.parent) if config else (_EXAMPLE, Path())
        if not values:
            raise InputError(f"{config} holds no settings")
        cells = plan_cells(values, folder, quick=quick)
    store = Store(out, refresh=refresh)
    comparison = Comparison(cells, store, baseline=baseline, measures=measure)
    failures = _run(cells, store, workers, ray)

    name = f"{config.stem if config else 'example'}{'-quick' * quick}"
    table = store.table(cells)
    csv = out / f"{name}.csv"
    write_csv(csv, table)
    if len(table) and not as_json:
        Console().print(comparison)
    report = out / f"{name}-report"
    written = comparison.save(report) if len(table) else []
    if as_json:
        document = {
            "csv": str(csv),
            "results": _records(table),
            "failures": [{"cell": cell.name, "error": cause} for cell, cause in failures.items()],
            "means": _records(comparison.means()),
            "differences": _records(comparison.differences()),
            "report": [str(path) for path in written],
        }
        typer.echo(json.dumps(document, indent=2))
    typer.echo(f"Wrote {len(table):,} results to {csv}", err=True)
    if written:
        typer.echo(f"Wrote the means and figures to {report}", err=True)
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


def _records(table: "pd.DataFrame") -> list[dict[str, object]]:
    return json.loads(table.to_json(orient="records", double_precision=15))

"""``mmkernel fit``: hyperparameters from a log, and how far to trust them."""

import io
import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from pathlib import Path
from typing import Annotated, Any

import typer

from mmkernel.cli import reading
from mmkernel.errors import InputError


def fit(
    log: Annotated[Path, typer.Argument(help="A CSV, TSV, Parquet or xlsx log.")],
    out: Annotated[Path, typer.Option(metavar="PARAMS.json", help="Where to write the parameters.")],
    stations: reading.Stations = None,
    column: reading.Columns = None,
    unit: reading.Units = None,
    carrier_ghz: reading.Carrier = None,
    encoding: reading.Encoding = None,
    decimal: reading.Decimal = None,
    date_order: reading.DateOrder = None,
    sheet: reading.Sheet = None,
    angle: Annotated[
        str, typer.Option(metavar="FORM", help="projected, tapered, paper, or auto to choose by validation.")
    ] = "auto",
    holdout: Annotated[float, typer.Option(help="The share of rows, the latest, to report on.")] = 0.3,
    refine: Annotated[
        bool, typer.Option(help="Let validation thin rows, slope the mean and raise the noise.")
    ] = True,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The picture; PARAMS-fit.png if not given.")
    ] = None,
    checkpoints: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save each epoch here; the same command resumes.")
    ] = None,
    max_epochs: Annotated[int, typer.Option(min=1, help="The most epochs in each stage.")] = 50,
    seed: Annotated[int, typer.Option(min=0, help="Draws the minibatches of a large log.")] = 0,
    device: Annotated[str, typer.Option(help="auto, cpu or cuda.")] = "auto",
    processes: Annotated[int, typer.Option(min=1, help="DDP processes, or GPUs, on each machine.")] = 1,
    nodes: Annotated[int, typer.Option(min=1, help="Machines in a DDP fit.")] = 1,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as one JSON object.")] = False,
) -> None:
    """Fit the kernel's hyperparameters on a log, and report on a hold-out by time."""
    from mmkernel import fitting
    from mmkernel.fitting.plots import check_plot_path
    from mmkernel.fitting.tables import print_report
    from mmkernel.fitting.training import process_rank

    check_output(out, [log, stations])
    picture = plot or out.with_name(f"{out.stem}-fit.png")
    check_plot_path(picture)
    check_output(picture, [log, stations, out])
    reader = reading.Reader(stations, column, unit, carrier_ghz, encoding, decimal, date_order, sheet)
    with redirect_stderr(io.StringIO()) if process_rank() else nullcontext():
        rows = reader.log(log)
    parallel = {"strategy": "ddp", "devices": processes, "num_nodes": nodes} if processes * nodes > 1 else {}
    with _progress() as progress:
        result = fitting.fit(
            rows,
            angle=angle,
            holdout=holdout,
            refine=refine,
            settings=fitting.FitSettings(max_epochs=max_epochs, seed=seed),
            device=device,
            checkpoints=checkpoints,
            progress=progress,
            trainer_options=parallel,
        )
    if process_rank():
        return
    result.save(out)
    result.plot(picture, rows.reward_name)
    if as_json:
        report: dict[str, Any] = rows.describe() | result.to_dict()
        typer.echo(json.dumps(report, indent=2, allow_nan=False))
    else:
        print_report(result)
    for notice in result.notices[len(rows.notices) :]:
        reading.say(f"Note: {notice}")
    reading.say(f"Wrote {out} and {picture}")


def check_output(path: Path, inputs: Iterable[Path | None]) -> None:
    """Find out before the work, not after it, that ``path`` cannot be written or is one of the inputs."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if any(other is not None and other.resolve() == path.resolve() for other in inputs):
        raise InputError(f"{path} is already one of this command's files; give the output another name")
    try:
        tempfile.TemporaryFile(dir=next(p for p in path.absolute().parents if p.exists())).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def _progress() -> Iterator[Callable[[str, int, float], None]]:
    """A live line on a terminal; elsewhere, a line as each stage starts."""
    from rich.console import Console

    console, started = Console(stderr=True), set()
    status = console.status("Fitting")

    def show(stage: str, epoch: int, loss: float) -> None:
        if console.is_terminal:
            status.start()
            status.update(f"Fitting ({stage}): epoch {epoch}, loss {loss:.4f}")
        elif stage not in started:
            started.add(stage)
            reading.say(f"Fitting ({stage})")

    try:
        yield show
    finally:
        status.stop()

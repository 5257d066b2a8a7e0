"""``mmkernel fit``: a model from a log, and how far to trust it."""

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
from mmkernel.io import printable, writing


@reading.with_reader
def fit(
    logs: reading.Logs,
    out: Annotated[Path, typer.Option(metavar="PARAMS.json", help="Where to write the parameters.")],
    reader: reading.Reader,
    covariate: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Another column that affects the reward. Repeatable."),
    ] = None,
    map_: Annotated[
        str | None,
        typer.Option("--map", metavar="FILE", help="Buildings: an OpenStreetMap file, or helsinki."),
    ] = None,
    crs: Annotated[
        str | None, typer.Option(metavar="EPSG:N", help="The projection of a log in metres, for --map.")
    ] = None,
    angle: Annotated[
        str, typer.Option(metavar="FORM", help="projected, tapered, paper, or auto to choose by validation.")
    ] = "auto",
    holdout: Annotated[float, typer.Option(help="The share of rows to report on.")] = 0.3,
    holdout_by: Annotated[
        str | None,
        typer.Option(
            metavar="time|place|drive|COLUMN",
            help="Validate on later rows, whole areas, whole drives, or other values of a column such as "
            "the lap. If not given: time, or place if the rows have no times and do not follow a track.",
        ),
    ] = None,
    kernel_only: Annotated[
        bool, typer.Option("--kernel-only", help="Fit the paper's kernel alone, with no blend.")
    ] = False,
    refine: Annotated[
        bool, typer.Option(help="--no-refine gives the paper's kernel alone, at its likelihood's optimum.")
    ] = True,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The picture; PARAMS-fit.png if not given.")
    ] = None,
    checkpoints: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save each epoch here; the same command resumes.")
    ] = None,
    max_epochs: Annotated[int, typer.Option(min=1, help="The most epochs in each stage.")] = 50,
    seed: Annotated[int, typer.Option(min=0, help="Draws blocks of rows, and areas to hold out.")] = 0,
    device: Annotated[str, typer.Option(help="auto, cpu or cuda.")] = "auto",
    processes: Annotated[int, typer.Option(min=1, help="DDP processes, or GPUs, on each machine.")] = 1,
    nodes: Annotated[int, typer.Option(min=1, help="Machines in a DDP fit.")] = 1,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as one JSON object.")] = False,
) -> None:
    """Fit a model on a log, and report how well it predicts rows that were held out."""
    from mmkernel import fitting
    from mmkernel.fitting import check_plot_path, process_rank, report_of

    inputs = [*logs, *reader.files, Path(map_) if map_ else None]
    check_output(out, inputs)
    picture = plot or out.with_name(f"{out.stem}-fit.png")
    check_plot_path(picture)
    check_output(picture, [*inputs, out])
    parallel = {"strategy": "ddp", "devices": processes, "num_nodes": nodes} if processes * nodes > 1 else {}
    with redirect_stderr(io.StringIO()) if parallel and process_rank() else nullcontext():
        rows = reader.log(logs)
    with _progress() as progress:
        result = fitting.fit(
            rows,
            covariates=covariate or (),
            map=map_,
            crs=crs,
            angle=angle,
            holdout=holdout,
            holdout_by=holdout_by,
            refine=refine,
            kernel_only=kernel_only,
            settings=fitting.FitSettings(max_epochs=max_epochs, seed=seed),
            device=device,
            checkpoints=checkpoints,
            progress=progress,
            trainer_options=parallel,
        )
    if parallel and process_rank():
        return
    result.save(out)
    result.plot(picture, rows.reward_name)
    if as_json:
        report: dict[str, Any] = rows.describe() | result.to_dict()
        typer.echo(json.dumps(report, indent=2, allow_nan=False))
    else:
        typer.echo("\n".join(map(printable, report_of(result, notes=False).splitlines())))
    for notice in result.notices[len(rows.notices) :]:
        reading.say(f"Note: {notice}")
    reading.say(f"Wrote {out} and {picture}")


def check_output(path: Path, inputs: Iterable[Path | None]) -> None:
    """Find out before the work, not after it, that ``path`` cannot be written or is one of the inputs."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if any(other is not None and other.resolve() == path.resolve() for other in inputs):
        raise InputError(f"{path} is already one of this command's files; give the output another name")
    with writing(path):
        tempfile.TemporaryFile(dir=next(p for p in path.absolute().parents if p.exists())).close()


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

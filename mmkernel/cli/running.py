"""Play a run in a terminal: a progress bar, and a checkpoint on Ctrl-C."""

import hashlib
import json
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from mmkernel.cli.reading import say
from mmkernel.errors import InputError
from mmkernel.io import cache_dir, check_writable
from mmkernel.sim import Run, RunResult, RunSettings, World, WorldWarning
from mmkernel.sim.traffic import RecordedTraffic

_LOADING = "Loading the map and tracing rays (slow only the first time)"


@contextmanager
def run_to_end(settings: RunSettings, out: Path | None, resume: bool) -> Iterator[RunResult]:
    """Yield the finished run. A checkpoint that it resumed from is deleted once the block succeeds."""
    checkpoint = _checkpoint_path(settings, out)
    if resume and out is None and not checkpoint.is_file():
        from mmkernel.sim import earlier_run_checkpoint

        checkpoint = earlier_run_checkpoint(settings, checkpoint.parent) or checkpoint
    if resume and not checkpoint.is_file():
        where = "for these settings" if out is None else f"in {out}"
        raise InputError(f"there is no checkpoint {where}; repeat the interrupted command, adding --resume")
    console = Console(stderr=True)
    with console.status("Reading the log" if settings.channel_log.file else _LOADING):
        run = _new_run(settings, keep_logs=out is not None)
    if out is not None:
        check_writable(out)
    if resume:
        run.restore(checkpoint)
    elif checkpoint.is_file():
        typer.echo(f"Starting afresh; --resume would continue from {checkpoint}", err=True)
    with warnings.catch_warnings(record=True, action="default", category=UserWarning) as caught:
        run.warm_up()
    for warning in caught:
        say(f"Warning: {warning.message}")
    for notice in run.world.notices:
        say(f"Note: {notice}")
    if run.warm_start:
        say(f"Note: {run.warm_start}")
    _play(run, checkpoint, console)
    yield run.result()
    if resume:
        checkpoint.unlink(missing_ok=True)


def _new_run(settings: RunSettings, keep_logs: bool) -> Run:
    """A run that ends with its traffic file, if that comes first."""
    with warnings.catch_warnings(action="ignore", category=WorldWarning):  # printed later, as plain notes
        world = World(settings)
    if isinstance(world.traffic, RecordedTraffic):
        settings = replace(settings, periods=world.traffic.periods)
    return Run(settings, keep_logs=keep_logs, world=world)


def _play(run: Run, checkpoint: Path, console: Console) -> None:
    columns = (
        TextColumn("Period"),
        MofNCompleteColumn(),
        BarColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    with _deferred_stop() as stops:
        with Progress(*columns, console=console) as bar:
            task = bar.add_task("", total=run.settings.periods, completed=run.periods_done)
            while not (run.finished or stops):
                run.step()
                bar.advance(task)
        if not run.finished:
            run.save(checkpoint)
            done = f"Stopped after {run.periods_done} of {run.settings.periods} periods"
            typer.echo(f"{done}; add --resume to continue from {checkpoint}", err=True)
            raise typer.Exit(128 + stops[0])


@contextmanager
def _deferred_stop() -> Iterator[list[int]]:
    """Note the first SIGINT or SIGTERM in a list, so that the period can end. A second stops at once."""
    stops: list[int] = []

    def note(number: int, _: object) -> None:
        if stops:
            raise KeyboardInterrupt
        stops.append(number)

    handled = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in handled}
    try:
        yield stops
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _checkpoint_path(settings: RunSettings, out: Path | None) -> Path:
    if out is not None:
        return out / "checkpoint.npz"
    key = hashlib.sha256(json.dumps(settings.to_dict(), sort_keys=True).encode()).hexdigest()
    return cache_dir() / "checkpoints" / f"{key[:16]}.npz"

"""The ``mmkernel`` command. Each subcommand imports what it needs when it runs, so help is instant."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from mmkernel import __version__
from mmkernel.cli import coverage, example, fit, inspect, predict, replay, run, sweep
from mmkernel.errors import InputError

_UsageError: Any = [kind for kind in typer.BadParameter.__mro__ if hasattr(kind, "format_message")][-1]
"""The base of the parser's errors: click's in an older typer, and typer's own in a newer one."""

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    example.example,
    run.run,
    inspect.inspect,
    fit.fit,
    predict.predict,
    coverage.coverage,
    replay.replay,
    sweep.sweep,
):
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Learn which mmWave base station a vehicle should use."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"mmkernel {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for a misused option, 1 for other bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a narrow code page must not cost a finished result
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return app(arguments, prog_name="mmkernel", standalone_mode=False) or 0
    except InputError as error:
        return _fail(str(error), 1)
    except _UsageError as error:
        return _fail(error.format_message(), error.exit_code)


def _fail(message: str, status: int) -> int:
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(message.split("\n")))
    typer.echo(f"mmkernel: error: {line}", err=True)
    return status

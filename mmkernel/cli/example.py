"""``mmkernel example``: a simulated drive test to try the other commands on."""

from pathlib import Path
from typing import Annotated

import typer

from mmkernel.cli import reading


def example(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write drive.csv and stations.csv.")],
    seed: Annotated[int, typer.Option(min=0, help="Draws the route and the fading.")] = 0,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace other files of those names.")
    ] = False,
) -> None:
    """Write a simulated 28 GHz drive test in Helsinki, and its stations."""
    from mmkernel.sim import write_example

    reading.say("Simulating a 20-minute drive past six 28 GHz cells in Helsinki")
    drive, stations = write_example(out, seed=seed, overwrite=overwrite)
    reading.say(f"Wrote {drive} and {stations}")
    reading.say("The rates are simulated, not measured. Streets © OpenStreetMap contributors, ODbL.")

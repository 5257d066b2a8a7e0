"""``mmkernel replay``."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from mmkernel.basics import progress_bar
from mmkernel.cli import reading
from mmkernel.errors import InputError
from mmkernel.io import printable

if TYPE_CHECKING:
    from rich.table import Table

    from mmkernel.replay import ReplayResult


@reading.with_reader
def replay(
    logs: reading.Logs,
    reader: reading.Reader,
    policy: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A built-in policy or file.py:Class; repeat for more. "
            "Default: dk-ucb, dk-ucb-compact, nearest, random.",
        ),
    ] = None,
    option: Annotated[
        list[str] | None, Option(metavar="POLICY.KEY=VALUE", help="Such as dk-ucb.alpha=1. Repeatable.")
    ] = None,
    params: Annotated[
        Path | None,
        Option(metavar="FILE", help="Parameters from mmkernel fit. Default: scales from the past."),
    ] = None,
    warm_start: Annotated[
        Path | None, Option(metavar="LOG", help="An earlier log that every policy learns first.")
    ] = None,
    scan_s: Annotated[
        float | None,
        Option(metavar="SECONDS", help="How long a scan may last, if its rows have different times."),
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="For policies and rejection sampling.")] = 0,
    device: Annotated[str, Option(metavar="D", help="auto, cpu or cuda.")] = "cpu",
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
    censoring: reading.Censoring = None,
    power: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The column of received powers in dB, which each policy measures at its measure_share.",
        ),
    ] = None,
    previous_power: Annotated[
        bool, Option("--previous-power", help="A measurement gives the power of the vehicle's previous scan.")
    ] = False,
) -> None:
    """Compare policies on a recorded log of scans, or of choices with their propensities."""
    from rich.console import Console

    from mmkernel.fitting import load_params
    from mmkernel.replay import DEFAULT_POLICIES, replay as play

    policies = _policies(policy or list(DEFAULT_POLICIES), option)
    fitted = None if params is None else load_params(params)
    # A factor that was fitted and that this log lacks is switched off, not required.
    frame = {**fitted.frame, "factors": []} if fitted and fitted.frame else None
    earlier = None if warm_start is None else reader.log(warm_start, frame)
    rows = reader.log(logs, frame if earlier is None else earlier.frame.to_dict())
    with redirect_stdout(sys.stderr), progress_bar("") as show:  # a user's policy may print
        result = play(
            rows,
            policies,
            params=fitted,
            warm_start=earlier,
            censoring=censoring,
            power=power,
            previous_power=previous_power,
            scan_s=scan_s,
            seed=seed,
            device=device,
            progress=lambda policy, done, total: show(done, total, policy),
        )
    for notice in result.notices:
        reading.say(f"Note: {notice}")
    if as_json:
        typer.echo(json.dumps({**result.summary(), "log": rows.describe()}, indent=2, allow_nan=False))
    else:
        Console().print(_table(result, rows.reward_name))


def _policies(names: list[str], options: list[str] | None) -> dict[str, dict[str, Any]]:
    policies: dict[str, dict[str, Any]] = {name: {} for name in names}
    for target, values in reading.pairs(options, "--option", "POLICY.KEY=VALUE").items():
        name, _, key = target.rpartition(".")
        if name not in policies:
            raise InputError(f"--option takes POLICY.KEY=VALUE for one of {', '.join(names)}; got {target!r}")
        try:
            policies[name][key] = json.loads(values[-1])
        except ValueError:
            policies[name][key] = values[-1]
    return policies


def _table(result: "ReplayResult", reward: str) -> "Table":
    from rich.table import Column, Table
    from rich.text import Text

    def add(name: str, mean: float | None, steps: int, style: str = "") -> None:
        shown = "-" if mean is None else format(mean, ",.2f" if abs(mean) >= 1 else ".3g")
        table.add_row(Text(printable(name)), shown, f"{steps:,}", style=style)

    table = Table(
        Column("Policy", overflow="fold"),
        Column(Text(f"Mean {printable(reward)}"), justify="right"),
        Column("Steps", justify="right"),
        caption="Exact replay" if result.method == "exact" else "Rejection sampling",
    )
    for name, outcome in result.policies.items():
        add(name, outcome.mean_reward, outcome.steps)
    table.add_section()
    add(f"Best fixed station ({result.best_station})", result.best_station_reward, result.steps, "dim")
    if result.best_step_reward is not None:
        add("Best station at each step", result.best_step_reward, result.steps, "dim")
    return table

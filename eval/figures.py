"""Run the paper's experiments, draw its figures, and set its numbers beside ours.

Finished runs are kept, so the command can be stopped, repeated, and run in parts.
"""

import argparse
import sys
from pathlib import Path

if not __package__:  # run as a file, not with python -m
    sys.path[0] = str(Path(__file__).parents[1])

from eval.paper import plots, tables
from eval.paper.command import base_settings, exit_plainly, open_store, run, sweep_parser
from eval.paper.experiments import POWERS_DBM, SEEDS, Experiment, experiments, map_source, policy_entry
from eval.paper.results import Results
from eval.tables import write_text
from mmkernel.errors import InputError
from mmkernel.report import save_figure
from mmkernel.sweep import Cell

NAMES = tuple(experiments(("helsinki",), POWERS_DBM))


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = sweep_parser(__doc__, periods=None, out="out/paper")
    add = parser.add_argument
    add("--figure", nargs="+", action="extend", choices=NAMES, help="run only these, in this order")
    add("--policy", nargs="+", action="extend", metavar="KIND", help="run only policies of these kinds")
    add("--add", nargs="+", action="extend", default=[], metavar="FILE.py:CLASS", help="your own policies")
    add(
        "--map",
        nargs="+",
        action="extend",
        help="helsinki, manhattan, yuexiu or files; default: the first two",
    )
    add("--seeds", type=int, metavar="N", default=SEEDS, help="use seeds 1 to N (default: %(default)s)")
    add("--powers", type=float, nargs="+", default=POWERS_DBM, metavar="DBM")
    add("--plot-only", action="store_true", help="run nothing; draw what is finished")
    options = parser.parse_args(arguments)
    if not 1 <= options.seeds < 100:
        parser.error("--seeds must be from 1 to 99; seeds from 100 up are for tuning")
    if options.periods is not None and options.periods < 1:
        parser.error("--periods starts at 1")
    return options


def default_maps() -> tuple[str, ...]:
    if Path(map_source("manhattan")).is_file():
        return "helsinki", "manhattan"
    print("Leaving out Manhattan: MMKERNEL_DATA has no maps/manhattan.osm.bz2", file=sys.stderr)
    return ("helsinki",)


def wanted_cells(results: Results, chosen: list[Experiment], kinds: list[str] | None) -> list[Cell]:
    """Seed by seed, so that a run cut short leaves every point with about as many seeds."""
    known = dict.fromkeys(
        policy_entry(label, results.window)["kind"] for one in chosen for label in one.policies
    )
    if unknown := [kind for kind in kinds or () if kind not in known]:
        raise InputError(f"these figures have no policy {unknown[0]}; choose from {', '.join(known)}")
    cells = [
        cell
        for one in chosen
        for setting in one.settings
        for label in one.policies
        if policy_entry(label, results.window)["kind"] in (kinds or known)
        for cell in results.cells(setting, label, one.seeds)
    ]
    return sorted(cells, key=lambda cell: cell.world["seed"])


def draw(results: Results, plan: dict[str, Experiment], out: Path) -> None:
    for name, figure in plots.FIGURES.items():
        save_figure(figure(results, plan[name]), out, name)
    for name, table in tables.manual_tables(results, plan).items():
        write_text(out / f"{name}.md", table)
    write_text(out / "tables.md", tables.report(results, plan))
    print(f"Wrote the figures and the tables to {out}")


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    results = Results(open_store(options), base_settings(options), options.window)
    maps = tuple(dict.fromkeys(options.map or default_maps()))
    powers = tuple(sorted(set(options.powers)))
    plan = experiments(maps, powers, tuple(options.add), options.seeds, options.periods)
    chosen = [plan[name] for name in options.figure or NAMES]
    failures = 0 if options.plot_only else run(wanted_cells(results, chosen, options.policy), options)
    draw(results, plan, options.out)
    return 1 if failures else 0


if __name__ == "__main__":
    exit_plainly(main)

"""What measurements are worth: the bandits and A3, as ratios to the best tuned A3 that measures everything.

`targets` is the table of long runs, and `shares` the picture against the share measured. Finished runs are
kept, so the command can be stopped and repeated.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from eval.figures import default_maps
from eval.paper.command import base_settings, exit_plainly, open_store, run, sweep_parser
from eval.paper.experiments import AWARE, COMPACT, HANDOVER_S, LONG_PERIODS, SEEDS, Setting
from eval.paper.results import map_title, ratios
from eval.tables import estimate, markdown_table, seeds_text, write_text
from mmkernel.report import Column, Line, draw_against, nth_style, save_figure
from mmkernel.sweep import Cell, Store, plan_cells

TUNED_A3 = "tuned A3"
_A3_OPTIONS = ("offset_db", "filter_coefficient", "load_db", "stale_s")
_A3_TUNINGS = {
    (False, 0.05): (1.87, 4.36, 1.06, 3.6),
    (False, 0.1): (1.36, 3.76, 1.58, 3.52),
    (False, 0.2): (2.17, 4.37, 0.17, 3.28),
    (False, 0.5): (3.55, 3.05, 0.13, 2.76),
    (False, 1.0): (5.23, 4.27, 0.0),
    (True, 0.2): (4.51, 3.49, 9.06, 3.12),
    (True, 1.0): (6.78, 1.33, 12.5),
}
"""By whether stations use round robin, and the share: the best geometric mean on seeds 101 to 103."""

MEASURES = {
    "mean_rate_bps": "Mean rate",
    "geometric_mean_rate_bps": "Geometric mean",
    "p5_rate_bps": "5th percentile",
    "starved_share": "Starved",
}
Entry = tuple[str, float]
"""A policy, and the share that it measures."""
REFERENCE: Entry = TUNED_A3, 1.0
TARGETS = ((AWARE, 1.0), (AWARE, 0.2), (TUNED_A3, 0.2), (COMPACT, 1.0), ("a3", 1.0))
SHARES = (
    *((kind, share) for kind in (AWARE, COMPACT) for share in (0.0, 0.1, 0.2, 0.5, 1.0)),
    *((TUNED_A3, share) for share in (0.05, 0.1, 0.2, 0.5, 1.0)),
)
_PICTURE_PERIODS = 1000
_PICTURE_SEEDS = 3


@dataclass(frozen=True)
class Study:
    """Some policies in some worlds, beside the reference."""

    store: Store
    base: dict[str, object]
    worlds: list[Setting]
    entries: tuple[Entry, ...]
    seeds: range

    def cell(self, world: Setting, entry: Entry, seed: int) -> Cell:
        kind, share = entry
        policy: dict[str, object] = {"kind": kind, "measure_share": share}
        if kind == TUNED_A3:
            tuning = dict(zip(_A3_OPTIONS, _A3_TUNINGS[world.round_robin, share], strict=False))
            policy |= {"kind": "a3-sinr", **tuning}
        choices = {"seed": seed, "policies": {f"{kind}, {share:g}": policy}, "grid": world.grid()}
        (cell,) = plan_cells(self.base | choices)
        return cell

    def cells(self) -> list[Cell]:
        """Seed by seed, so that a run cut short leaves every world with about as many."""
        entries = REFERENCE, *self.entries
        return [
            self.cell(world, one, seed) for seed in self.seeds for world in self.worlds for one in entries
        ]

    def values(self, world: Setting, entry: Entry, measure: str) -> dict[int, float]:
        records = {seed: self.store.load(self.cell(world, entry, seed)) for seed in self.seeds}
        return {seed: record["summary"][measure] for seed, record in records.items() if record}

    def ratios(self, world: Setting, entry: Entry, measure: str) -> list[float]:
        return ratios(self.values(world, entry, measure), self.values(world, REFERENCE, measure))


def table(study: Study) -> str:
    """Return Markdown with the mean over seeds of each ratio, under the reference's own figures."""
    rows = []
    for world in study.worlds:
        name = map_title(world.map) + ", round robin" * world.round_robin
        rows.append((name, TUNED_A3, "100%", *_figures_of_the_reference(study, world)))
        for entry in study.entries:
            shares = list(study.values(world, entry, "measured_share").values())
            if shares and entry != REFERENCE:
                texts = [estimate(study.ratios(world, entry, measure), "{:.3f}") for measure in MEASURES]
                rows.append(("", entry[0], f"{np.mean(shares):.0%}", *texts))
    note = f"The runs have {study.worlds[0].periods:,} periods and {seeds_text(study.seeds)}."
    if missing := sum(study.store.load(cell) is None for cell in study.cells()):
        note += f" Of these, {missing} are not finished."
    return markdown_table(("World", "Policy", "Measured", *MEASURES.values()), rows, note)


def _figures_of_the_reference(study: Study, world: Setting) -> list[str]:
    *rates, starved = (study.values(world, REFERENCE, measure).values() for measure in MEASURES)
    texts = [estimate((one / 1e6 for one in values), "{:.1f}") for values in rates]
    return [*texts, estimate(starved, "{:.1%}")]


def picture(study: Study) -> Figure:
    """A row for each world, and a panel for each measure of the rate."""
    figure = Figure(figsize=(10, 0.6 + 2.7 * len(study.worlds)), layout="constrained")
    rows = figure.subplots(len(study.worlds), 3, squeeze=False)
    kinds = list(dict.fromkeys(kind for kind, _ in study.entries))
    shares = sorted({share for _, share in study.entries})
    for world, row in zip(study.worlds, rows, strict=True):
        for axes, (measure, title) in zip(row, MEASURES.items(), strict=False):
            lines = []
            for index, kind in enumerate(kinds):
                own = [entry for entry in study.entries if entry[0] == kind]
                points = {entry[1]: study.ratios(world, entry, measure) for entry in own}
                lines.append(Line(kind, nth_style(index), points))
            axes.axhline(1.0, color="0.4", linestyle=":", linewidth=1)
            column = Column(title, measure, unit=1, form=".2f", title=f"{title} ÷ full A3's")
            draw_against(axes, lines, column, "measure_share", shares)
            axes.set_title(map_title(world.map), loc="left", fontsize=10)
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("Bars are 95% intervals over seeds. Map data © OpenStreetMap contributors.", fontsize=8)
    return figure


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = sweep_parser(__doc__, periods=None, out="out/measuring")
    add = parser.add_argument
    add("--part", choices=("targets", "shares"), help="default: both")
    add("--map", nargs="+", help="default: helsinki and manhattan")
    add(
        "--seeds",
        type=int,
        metavar="N",
        help=f"default: {SEEDS} for the table, {_PICTURE_SEEDS} for the picture",
    )
    add("--plot-only", action="store_true", help="run nothing; show what is finished")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    maps = options.map or default_maps()

    def study(entries: tuple[Entry, ...], periods: int, seeds: int, radios: list[bool]) -> Study:
        worlds = [
            Setting(name, options.periods or periods, handover_s=HANDOVER_S, round_robin=round_robin)
            for round_robin in radios
            for name in maps
        ]
        seeds = options.seeds or seeds
        return Study(open_store(options), base_settings(options), worlds, entries, range(1, 1 + seeds))

    studies = {
        "targets": study(TARGETS, LONG_PERIODS, SEEDS, [False, True]),
        "shares": study(SHARES, _PICTURE_PERIODS, _PICTURE_SEEDS, [False]),
    }
    failures = 0
    for name in [options.part] if options.part else studies:
        if not options.plot_only:
            failures += run(studies[name].cells(), options)
        text = table(studies[name])
        print(text)
        write_text(Path(options.out, f"{name}.md"), text)
        if name == "shares":
            save_figure(picture(studies[name]), options.out, "measured-share")
    return int(failures > 0)


if __name__ == "__main__":
    exit_plainly(main)

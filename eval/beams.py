"""Choose among 64 beams in two scenarios of DeepSense 6G, with the methods of ``models/beams.py``."""

from eval.data import public
from eval.tables import table_parser, write_table
from models.beams import TUNING_PASSES, compare, read_passes

SCENARIOS = (1, 5)
METHODS = {
    "DK-UCB": (
        "Compact DK-UCB, with the beam as a column",
        "The bearing, and the power of the one beam that it tries",
    ),
    "table": ("A table, with UCB among every fourth beam in each sector of bearings", "The same"),
    "neighbours": (
        "The five nearest neighbours",
        "The position, and all 64 powers at every step of the earlier passes",
    ),
}


def main() -> None:
    options = table_parser(__doc__).parse_args()
    losses = []
    for number in SCENARIOS:
        passes = read_passes(public(f"logs/deepsense/scenario{number}.csv.gz"))
        losses.append(compare(passes[:2], 1) if options.tiny else compare(passes, TUNING_PASSES))
    rows = [(*texts, *(f"{found[name]:.2f}" for found in losses)) for name, texts in METHODS.items()]
    headings = "Method", "What it sees", *(f"Scenario {number}" for number in SCENARIOS)
    write_table(options.out, "beams", headings, rows)


if __name__ == "__main__":
    main()

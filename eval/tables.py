"""How a script writes its Markdown tables, and the options that every such script takes."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from mmkernel.io import atomic_path
from mmkernel.report import interval

Row = Sequence[str]
_MINUS = re.compile(r"(?<!= )(?<![\w=`-])-(?=\d)")
"""A hyphen that starts a number, unless it is part of a name or of a setting."""


def table_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with ``--out`` and ``--tiny``."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/tables"), metavar="DIR", help="default: %(default)s")
    add("--tiny", action="store_true", help="only show that the script runs; its figures mean nothing")
    return parser


def markdown_table(headings: Row, rows: Iterable[Row], note: str = "") -> str:
    """Return a table, with its ``note`` as a paragraph below it."""
    lines = [_line(headings), "|---" * len(headings) + "|", *map(_line, rows)]
    return "\n".join([*lines, "", note]).rstrip() + "\n"


def write_table(folder: Path, name: str, headings: Row, rows: Iterable[Row], note: str = "") -> None:
    """Print a table, and write it to ``folder/name.md``. The ``note`` gives its sizes and seeds."""
    text = markdown_table(headings, rows, note)
    print(text, flush=True)
    write_text(folder / f"{name}.md", text)


def write_text(path: Path, text: str) -> None:
    """Replace a file whole or not at all."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def estimate(samples: Iterable[float], form: str) -> str:
    """Return the mean with its 95% interval, or a dash for no samples."""
    values = list(samples)
    if not values:
        return "–"
    mean, half = interval(values)
    spread = f" ± {form.format(half).strip('+×')}" if len(values) > 1 else ""
    return form.format(mean) + spread


def seeds_text(seeds: Sequence[int]) -> str:
    """Return such words as "seed 1" and "seeds 1, 2, 3"."""
    return f"seed{'s' * (len(seeds) > 1)} {', '.join(map(str, seeds))}"


def _line(cells: Row) -> str:
    texts = (_MINUS.sub("−", cell).replace("|", r"\|") for cell in cells)
    return f"| {' | '.join(texts)} |"

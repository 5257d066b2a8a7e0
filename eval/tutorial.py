"""Run the tutorial, and write the page with what it now prints, and its pictures.

A ``text`` block that follows a ``sh`` or ``python`` block holds that block's standard output.
"""

import io
import os
import re
import shlex
import subprocess
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from PIL import Image

from eval.tables import table_parser, write_text
from mmkernel import cli

DOCS = Path(__file__).parents[1] / "docs"
PICTURES = {"map/coverage.png": "coverage.png", "regret.png": "warm.png"}
"""Files that the tutorial writes, and their names in ``docs/images``."""
_STEP = re.compile(
    r"^```(?P<language>sh|python)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_QUICKER = {
    "fit": " --max-epochs 1 --where 'speed_kmh > 40'",
    "coverage": " --cell-m 30 --where 'speed_kmh > 40'",
    "replay": " --policy dk-ucb-compact",
}
_FEWER_ROWS = ("slice(0, 2520, 5)", "slice(0, 2520, 13)")  # for BoTorch, whose time grows with their square


def shortened(text: str) -> str:
    """Return a page whose steps are the same, but quicker."""
    text = text.replace(*_FEWER_ROWS)
    return re.sub(r"^mmkernel (\w+).*", lambda line: line[0] + _QUICKER.get(line[1], ""), text, flags=re.M)


def run_page(text: str, namespace: dict[str, object]) -> str:
    """Run a page's blocks in the current folder, and return the page with their present output."""

    def refreshed(step: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            if step["language"] == "python":
                exec(step["code"], namespace)
            else:
                for line in step["code"].replace("\\\n", " ").splitlines():
                    _run_command(shlex.split(line, comments=True))
        if step["output"] is None:
            return step[0]
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        output = re.sub(r"\n{3,}", "\n\n", output).strip("\n")
        return f"{text[step.start() : step.start('output')]}{output}\n```\n"

    return _STEP.sub(refreshed, text)


def _run_command(words: list[str]) -> None:
    if words[0] != "mmkernel":
        print(subprocess.run(words, check=True, capture_output=True, text=True).stdout, end="")
    elif status := cli.main(words[1:]):
        raise RuntimeError(f"{shlex.join(words)} exited with {status}")


def main() -> None:
    options = table_parser(__doc__).parse_args()
    out = options.out.resolve()
    os.environ["COLUMNS"] = "90"
    text = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_text(out / "pages" / "tutorial.md", run_page(shortened(text) if options.tiny else text, {}))
        for written, name in PICTURES.items():
            with Image.open(written) as picture:  # a palette makes the file several times smaller
                small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
                small.save(out / name, optimize=True)
    write_text(out / "tutorial.md", "")  # it has no table, so the page shows only what made its figures
    print(f"Wrote the page and its pictures to {out}")


if __name__ == "__main__":
    main()

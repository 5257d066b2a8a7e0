"""Run the tutorial, and put what it prints and draws into the manual.

    python -m eval.tutorial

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

from mmkernel import cli

DOCS = Path(__file__).parents[1] / "docs"
PICTURES = {"map/coverage.png": "coverage.png", "regret.png": "warm.png"}
"""Files that the tutorial writes, and their names in ``docs/images``."""
_STEP = re.compile(
    r"^```(?P<language>sh|python)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)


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
    os.environ["COLUMNS"] = "90"
    page = DOCS / "tutorial.md"
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        page.write_text(run_page(page.read_text(encoding="utf-8"), {}), encoding="utf-8")
        for written, name in PICTURES.items():
            with Image.open(written) as picture:  # a palette makes the file several times smaller
                small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
                small.save(DOCS / "images" / name, optimize=True)
    print(f"Refreshed {page} and its pictures")


if __name__ == "__main__":
    main()

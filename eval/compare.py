"""Run the study of the page "Comparing your own idea", as that page gives it."""

import re
import shlex
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import pandas as pd

from eval.processes import ROOT
from eval.tables import Row, table_parser, write_table
from mmkernel import cli

MEASURES = {
    "mean_rate_bps": "Mean",
    "geometric_mean_rate_bps": "Geometric mean",
    "p5_rate_bps": "5th percentile",
}
PICTURES = {"measure_share": "compare", "measure_share-difference": "compare-difference"}
REPORT = Path("out/sweeps/study-report")


def first_block(language: str, start: str = "") -> str:
    page = (ROOT / "docs" / "compare.md").read_text("utf-8")
    return re.findall(rf"^```{language}\n({start}.*?)^```", page, re.DOTALL | re.MULTILINE)[0]


def differences() -> list[Row]:
    """Return a row for each share that the page's policy measures."""
    table = pd.read_csv(REPORT / "differences.csv").query("policy == 'mine'")
    rows = []
    for share, found in table.groupby("policy.measure_share"):
        megabits = found.set_index("measure").loc[list(MEASURES), ["mean", "high"]] / 1e6
        cells = (f"{mean:.1f} ± {high - mean:.1f}" for mean, high in megabits.to_numpy())
        rows.append((f"{share:g}", *cells))
    return rows


def main() -> None:
    options = table_parser(__doc__).parse_args()
    out = options.out.resolve()
    study = first_block("toml")
    if options.tiny:
        study = study.replace("periods = 200", "periods = 3").replace(", 3, 4, 5]", "]")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("strongest.py").write_text(first_block("python"))
        Path("study.toml").write_text(study)
        _, *arguments = shlex.split(first_block("sh", "mmkernel sweep"))
        if status := cli.main([*arguments, "--workers", "1"]):
            raise SystemExit(status)
        write_table(out, "compare", ("Share measured", *MEASURES.values()), differences())
        for written, name in PICTURES.items():
            shutil.copyfile(REPORT / f"{written}.png", out / f"{name}.png")


if __name__ == "__main__":
    main()

"""The files that a run writes."""

import re
from collections.abc import Iterable
from pathlib import Path

from mmkernel.io import PathLike, atomic_path, write_json, writing
from mmkernel.report.summary import summarise
from mmkernel.sim import LOG_COLUMNS, RunResult


def write_outputs(result: RunResult, folder: PathLike) -> None:
    """Write ``summary.json``, each policy's log as CSV, and pictures of the map, regret and rates."""
    folder = Path(folder)
    with writing(f"to {folder}"):
        write_json(folder / "summary.json", summarise(result))
        _write_logs(result, folder)
        _write_pictures(result, folder)


def _write_logs(result: RunResult, folder: Path) -> None:
    import pandas as pd

    from mmkernel.logs import write_csv

    for stem, policy in zip(file_stems(result.policies), result.policies.values(), strict=True):
        if policy.log is not None:
            frame = pd.DataFrame(policy.log, columns=list(LOG_COLUMNS))
            write_csv(folder / f"{stem}.csv", frame.astype({"vehicle": int, "station": int, "count": int}))


def _write_pictures(result: RunResult, folder: Path) -> None:
    from mmkernel.report import plots

    figures = {
        "map": plots.map_figure(result, next(iter(result.policies))),
        "regret": plots.regret_figure(result),
        "rate": plots.rate_figure(result),
        "distribution": plots.distribution_figure(result),
    }
    for name, figure in figures.items():
        with atomic_path(folder / f"{name}.png") as scratch:
            figure.savefig(scratch, dpi=150)


def file_stems(labels: Iterable[str], length: int = 50) -> list[str]:
    """Names that stay inside the folder and differ even where the file system ignores case."""
    stems: dict[str, str] = {}
    for label in labels:
        stem = re.sub(r"[^\w.=+-]+", "_", label)[-length:].strip("._") or "policy"
        while stem.casefold() in stems:
            stem += "_"
        stems[stem.casefold()] = stem
    return list(stems.values())

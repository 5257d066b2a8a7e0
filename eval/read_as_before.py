"""Compare the rows that today's reader and each release's give: ``python -m eval.read_as_before [LOG...]``.

With no arguments it takes the public logs in ``MMKERNEL_DATA``. A ``stations.csv`` beside a log, or a
``NAME-stations.csv``, is used with it.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from eval.releases import RELEASES, ROOT, checked_out, run_on

PARTS = ("names", "contexts", "rewards", "lines", "time")


def dump(out: str, *logs: str) -> None:
    """Save what the imported package makes of each log."""
    from mmkernel.errors import InputError
    from mmkernel.logs import read_log

    arrays = {}
    for at, path in enumerate(map(Path, logs)):
        beside = (path.with_name("stations.csv"), path.with_name(f"{path.stem}-stations.csv"))
        try:
            log = read_log(path, stations=next(filter(Path.exists, beside), None))
        except InputError:
            continue
        parts = (
            log.station_names,
            log.contexts,
            log.rewards,
            log.lines,
            () if log.time is None else log.time,
        )
        arrays |= {f"{at} {name}": np.array(part) for name, part in zip(PARTS, parts, strict=True)}
    np.savez(out, **arrays)


def verdict(at: int, then: dict[str, np.ndarray], now: dict[str, np.ndarray]) -> str:
    if f"{at} lines" not in then or f"{at} lines" not in now:
        return " and ".join(
            f"refused {when}" for when, own in (("then", then), ("now", now)) if f"{at} lines" not in own
        )
    changed = [part for part in PARTS if not np.array_equal(then[f"{at} {part}"], now[f"{at} {part}"])]
    return f"other {', '.join(changed)}" if changed else "the same"


def main() -> None:
    data = Path(os.environ.get("MMKERNEL_DATA", ROOT.parent / "shared" / "data"))
    public = (path for path in sorted(data.glob("logs/*/*")) if path.suffix in (".csv", ".txt"))
    logs = [Path(path).resolve() for path in sys.argv[1:] or public if Path(path).name != "stations.csv"]
    if not logs:
        sys.exit(f"no logs in {data}; set MMKERNEL_DATA, or name some")
    with tempfile.TemporaryDirectory() as scratch:
        read = {}
        for name in ("today", *RELEASES):
            package, out = (
                ROOT if name == "today" else checked_out(name, Path(scratch)),
                f"{scratch}/{name}.npz",
            )
            run_on(
                package,
                "-c",
                "import sys; from eval.read_as_before import dump; dump(*sys.argv[1:])",
                out,
                *logs,
            )
            with np.load(out) as arrays:
                read[name] = dict(arrays)
    for at, log in enumerate(logs):
        verdicts = (f"{release}: {verdict(at, read[release], read['today'])}" for release in RELEASES)
        print(f"{log.parent.name}/{log.name}: {'; '.join(verdicts)}")


if __name__ == "__main__":
    main()

"""Replay policies on the public FEUP and POWDER logs."""

from collections.abc import Iterator, Sequence

import pandas as pd

from eval.data import public
from eval.tables import Row, table_parser, write_table
from mmkernel import read_log
from mmkernel.logs import Log
from mmkernel.replay import replay

VARIANTS = ("dk-ucb", "dk-ucb-compact", "dk-ucb-aware")
POLICIES = (*VARIANTS, "gauss", "gauss-ard", "linucb", "sd-cc-ucb", "nearest", "random")
MEASURING = ("a3", *VARIANTS)
SHARES = {"Nothing measured": 0.0, "A fifth": 0.2, "Everything": 1.0}
TINY_ROWS = 40


def scans(rows: int | None) -> dict[str, Log]:
    """Return the first ``rows`` of each log, by the heading of its column."""
    drive = pd.read_csv(public("logs/powder/drive.csv"), nrows=rows)
    stations = public("logs/powder/stations.csv")
    heard = drive.groupby("time").rss_db.rank(method="first", ascending=False) <= 3
    return {
        "FEUP, Mbit/s": read_log(pd.read_csv(public("logs/feup/contexts.csv"), nrows=rows)),
        "POWDER, dB": read_log(drive, stations=stations),
        "Three heard, dB": read_log(drive[heard], stations=stations),
    }


def feup_with_powers(rows: int | None) -> Log:
    """The derived contexts, each with the mean power of its own second. −100 means that nothing was heard."""
    names = {"systime": "time", "senderId": "station", "rssiMean": "rssi"}
    powers = pd.read_csv(public("logs/feup/final-exp-log.csv"), usecols=list(names)).rename(columns=names)
    contexts = pd.read_csv(public("logs/feup/contexts.csv"), nrows=rows)
    return read_log(contexts.merge(powers, how="left", validate="one_to_one"), columns={"rate": "rate"})


def mean_rewards(logs: Sequence[Log], policies: Sequence[str]) -> Iterator[Row]:
    runs = [replay(log, policies) for log in logs]
    for name in policies:
        yield f"`{name}`", *(f"{run.policies[name].mean_reward:.2f}" for run in runs)
    yield "Best fixed station", *(f"{run.best_station_reward:.2f}" for run in runs)
    yield "Best at each step", *(f"{run.best_step_reward:.2f}" for run in runs)


def with_powers(log: Log, policies: Sequence[str]) -> Iterator[Row]:
    """Mean throughputs, when policies measure the power of the second before."""
    for name in policies:
        runs = [
            replay(log, {name: {"measure_share": share}}, power="rssi", previous_power=True)
            for share in SHARES.values()
        ]
        yield f"`{name}`", *(f"{run.policies[name].mean_reward:.2f}" for run in runs)


def main() -> None:
    parser = table_parser(__doc__)
    parser.add_argument("policies", nargs="*", metavar="POLICY", help="default: all that can be replayed")
    options = parser.parse_args()
    rows = TINY_ROWS if options.tiny else None
    logs = scans(rows)
    policies = [name for name in options.policies or POLICIES if name != "a3"]  # which needs powers
    write_table(options.out, "replay", ("Policy", *logs), mean_rewards([*logs.values()], policies))
    measuring = [name for name in MEASURING if name in (options.policies or MEASURING)]
    write_table(
        options.out, "replay-powers", ("Policy", *SHARES), with_powers(feup_with_powers(rows), measuring)
    )


if __name__ == "__main__":
    main()

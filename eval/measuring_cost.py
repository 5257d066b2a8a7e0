"""How much longer a bandit's period takes when it measures, choosing what to measure included.

The policies take turns in one process, period by period, so that a slow moment costs them alike.
"""

import time

import numpy as np

from eval.benchmarks.fleet import City
from eval.paper.experiments import AWARE, COMPACT, HANDOVER_S
from eval.tables import Row, table_parser, write_table
from mmkernel.bandit import Policy
from mmkernel.bandit.registry import make_policy
from mmkernel.basics import Floats
from mmkernel.report import summarise
from mmkernel.sim import RunSettings, simulate

SHARES = {"Nothing measured": 0.0, "A fifth": 0.2, "Everything": 1.0}
HELSINKI_PERIODS = 600
FLEET_PERIODS = 120
FLEET_VEHICLES = 1000


def in_helsinki(kind: str, periods: int) -> list[float]:
    """Return the seconds that a period spends in the policy, for each share."""
    policies = {f"at-{share:g}": {"kind": kind, "measure_share": share} for share in SHARES.values()}
    settings = RunSettings.from_dict({"periods": periods, "handover_s": HANDOVER_S, "policies": policies})
    results = summarise(simulate(settings))["policies"]
    return [results[label]["seconds"] / periods for label in policies]


def in_a_large_fleet(kind: str, vehicles: int, periods: int) -> list[float]:
    """Return the same for the synthetic city."""
    city = City(vehicles)
    bandits = {share: make_policy(kind, device="cpu") for share in SHARES.values()}
    seconds = []
    for index in range(periods):
        contexts, rates = city.period(index)
        seconds.append([_play(bandit, share, contexts, rates) for share, bandit in bandits.items()])
    return list(np.mean(seconds[1:], axis=0))  # the first period loads code


def _play(bandit: Policy, share: float, contexts: Floats, rates: Floats) -> float:
    vehicles = np.arange(len(contexts))
    snr_db = 10 * np.log10(2 ** (rates / 1e8) - 1)  # the city's rates are Shannon's, over 100 MHz
    start = time.perf_counter()
    measured = None
    if share:
        measured = np.where(bandit.to_measure(vehicles, contexts, share=share), snr_db, np.nan)
    decision = bandit.select(vehicles, contexts, measured=measured)
    bandit.update(vehicles, decision.context, rates[vehicles, decision.choice])
    return time.perf_counter() - start


def row(kind: str, world: str, seconds: list[float]) -> Row:
    unmeasured, *measured = seconds
    return f"`{kind}`", world, f"{unmeasured * 1e3:.1f} ms", *(f"{one / unmeasured:.2f}×" for one in measured)


def main() -> None:
    options = table_parser(__doc__).parse_args()
    helsinki_periods = 3 if options.tiny else HELSINKI_PERIODS
    fleet_periods = 3 if options.tiny else FLEET_PERIODS
    vehicles = 8 if options.tiny else FLEET_VEHICLES
    rows = []
    for kind in (AWARE, COMPACT):
        fleet = in_a_large_fleet(kind, vehicles, fleet_periods)
        rows.append(row(kind, "Helsinki", in_helsinki(kind, helsinki_periods)))
        rows.append(row(kind, f"Synthetic, {vehicles:,} vehicles", fleet))
    note = f"Each is the mean of {helsinki_periods} periods in Helsinki, or {fleet_periods} in the other."
    write_table(options.out, "speed-measuring", ("Variant", "City", *SHARES), rows, note)


if __name__ == "__main__":
    main()

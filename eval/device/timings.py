"""The seconds that one step of each workload takes, after a warm-up."""

import statistics
import warnings

from eval.benchmarks.fleet import CANDIDATES, VEHICLES_A_STATION, City
from eval.device import stock, workloads
from eval.device.machine import Place, running_on
from eval.device.workloads import Step

ENOUGH_SECONDS = 1.0
"""A step is repeated no further once it has been timed for this long."""


def timed(place: Place, step: Step) -> float:
    start = place.clock()
    step()
    return place.clock() - start


def model(work: str, size: tuple[int, ...], laps: int, ours: bool, *where: object) -> float:
    """The median of at most ``laps`` steps. ``where`` holds the arguments of ``running_on``."""
    warnings.filterwarnings("ignore", "Data .* is not|The model inputs are of type")  # BoTorch's advice
    build = getattr(workloads if ours else stock, work)
    with running_on(*where) as place:
        step = build(place, *size)
        warm_up = build(place, 2, 20) if work == "fit" else step  # a whole fit is too long to do twice
        warm_up()
        times: list[float] = []
        while len(times) < laps and sum(times) < ENOUGH_SECONDS:
            times.append(timed(place, step))
    return statistics.median(times)


def period(kind: str | None, vehicles: int, periods: int, *where: object) -> float:
    """The mean of the later half of ``periods``, since some work falls in only a few of them.

    Args:
        kind: A variant's name, or ``None`` for the stock bandit.
    """
    city = City(vehicles)
    with running_on(*where) as place:
        if kind is None:
            stations = max(vehicles // VEHICLES_A_STATION, CANDIDATES)
            bandit = stock.CentralUCB(place, stations, reward_scale=city.period(0)[1].mean())
        else:
            bandit = workloads.bandit(place, kind)
        times = [
            timed(place, lambda given=given: workloads.play(bandit, city, given))
            for given in map(city.period, range(periods))
        ]
    return statistics.mean(times[periods // 2 :])

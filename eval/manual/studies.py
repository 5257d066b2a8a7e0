"""The scripts behind the manual's figures: what each makes, needs and costs."""

import shutil
from dataclasses import dataclass
from importlib.util import find_spec

from eval.data import DATA

_NOT_IN_A_SIMULATION = ("cli", "coverage", "envs", "fitting", "replay")
_NOT_IN_A_FIT = ("bandit", "envs", "replay", "sweep")
_MANHATTAN = "maps/manhattan.osm.bz2"
_SCANS = "logs/feup", "logs/powder"
_TINY_SWEEP = "--periods 3 --seeds 1 --map helsinki"


@dataclass(frozen=True)
class Study:
    """One run of a script. It is given ``--out FOLDER``, and leaves its files there."""

    command: str
    """What follows ``python -m``."""
    minutes: float
    """An estimate of its time on one core of an AMD EPYC."""
    tables: tuple[str, ...]
    """It writes ``NAME.md`` for each."""
    pictures: tuple[str, ...] = ()
    """It writes ``NAME.png`` for each."""
    tiny: str = "--tiny"
    """The options that make it a smoke test."""
    data: tuple[str, ...] = ()
    """The public files that it reads."""
    unused: tuple[str, ...] = ()
    """Rooms of the package that cannot change its figures."""
    page: str = ""
    """A page of the manual whose code it runs. If it writes ``pages/PAGE``, that replaces the page."""
    package: str = ""
    """An optional package that it imports."""
    gpu: bool = False
    sweep: bool = False
    """It runs on several processes, and keeps its runs in the store that all sweeps share."""
    timed: bool = False
    """It measures times, so nothing runs beside it."""
    prints: bool = False
    """Its table is its standard output, and its ``--out`` names a JSON file."""

    @property
    def module(self) -> str:
        return self.command.split()[0]

    def lacks(self) -> list[str]:
        """Return what it needs that this machine does not have."""
        missing = [f"{name} in MMKERNEL_DATA" for name in self.data if not (DATA / name).exists()]
        if self.package and not _is_installed(self.package):
            missing.append(f"the package {self.package}")
        if self.gpu and not shutil.which("nvidia-smi"):
            missing.append("an NVIDIA GPU")
        return missing


def _is_installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except ModuleNotFoundError:  # of its parent
        return False


def _sweep(command: str, minutes: float, tables: tuple[str, ...], pictures: tuple[str, ...] = ()) -> Study:
    return Study(
        command,
        minutes,
        tables,
        pictures,
        _TINY_SWEEP,
        (_MANHATTAN,),
        unused=_NOT_IN_A_SIMULATION,
        sweep=True,
    )


STUDIES = {
    "tutorial": Study("eval.tutorial", 2, ("tutorial",), ("coverage", "warm"), page="tutorial.md"),
    "compare": Study("eval.compare", 2, ("compare",), ("compare", "compare-difference"), page="compare.md"),
    "worlds": Study("eval.worlds", 8, ("small-worlds",), unused=_NOT_IN_A_SIMULATION),
    "aware": Study(
        "eval.aware",
        9,
        ("other-worlds", "wrong-inputs"),
        data=("maps/austin.osm.bz2",),
        unused=_NOT_IN_A_SIMULATION,
    ),
    "replay": Study("eval.replay_logs", 6, ("replay", "replay-powers"), data=_SCANS),
    "beams": Study("eval.beams", 1, ("beams",), data=("logs/deepsense",), unused=_NOT_IN_A_SIMULATION),
    "warm-start": Study(
        "eval.warm_start", 18, ("warm-start", "warm-start-logs", "serving-cells"), data=(_MANHATTAN, *_SCANS)
    ),
    "fit-drives": Study(
        "eval.fit_drives",
        3,
        ("later-drives", "later-walks"),
        data=("logs/dortmund", "logs/feup"),
        unused=_NOT_IN_A_FIT,
    ),
    "fit-intervals": Study("eval.fit_intervals", 6, ("scale-intervals",), unused=_NOT_IN_A_FIT),
    "fit-maps": Study(
        "eval.fit_maps", 4, ("buildings",), data=("logs/duke", "maps/duke.osm.bz2"), unused=_NOT_IN_A_FIT
    ),
    "sionna-channel": Study("eval.validate_channel", 2, ("sionna-channel",), package="sionna.phy"),
    "sionna-rays": Study("eval.validate_rays", 15, ("sionna-rays",), data=(_MANHATTAN,), package="sionna.rt"),
    "fit-logs": Study(
        "eval.fit_logs",
        5,
        ("accuracy",),
        data=(*_SCANS, "logs/purdue", "logs/duke", "logs/dortmund"),
        unused=_NOT_IN_A_FIT,
        timed=True,
    ),
    "models": Study("eval.benchmark", 1, ("speed-models",), unused=_NOT_IN_A_FIT, timed=True),
    "fleet": Study("eval.benchmarks.fleet", 5, ("speed-fleet",), unused=_NOT_IN_A_SIMULATION, timed=True),
    "measuring-cost": Study(
        "eval.measuring_cost", 2, ("speed-measuring",), unused=_NOT_IN_A_SIMULATION, timed=True
    ),
    "reading": Study("eval.read_speed", 6, ("speed-reading",), unused=_NOT_IN_A_FIT, timed=True),
    "fit-scale": Study("eval.fit_scale", 4, ("speed-fitting",), unused=_NOT_IN_A_FIT, timed=True),
    "coverage": Study("eval.coverage_speed", 2, ("speed-coverage",), unused=_NOT_IN_A_FIT, timed=True),
    "channel": Study("eval.channel_cost", 1, ("speed-channel", "channel-settings"), timed=True),
    "rays": Study("eval.ray_coverage", 2, ("rays",), data=(_MANHATTAN,), timed=True),
    "traffic": Study("eval.traffic_memory", 2, ("speed-traffic",), timed=True),
    "channel-log": Study(
        "eval.channel_log", 2, ("channel-log", "speed-channel-log"), data=("logs/powder",), timed=True
    ),
    "device": Study("eval.device", 5, ("device",), gpu=True, timed=True, prints=True),
    "shares": _sweep("eval.measuring --part shares", 15, ("shares",), ("measured-share",)),
    "targets": _sweep("eval.measuring --part targets", 70, ("targets",)),
    "figures": _sweep(
        "eval.figures",
        90,
        ("policies", "fairness", "claims", "printed"),
        ("bytes", "arrival", "regret", "power", "sharing"),
    ),
}

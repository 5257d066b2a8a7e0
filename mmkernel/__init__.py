"""Learn which mmWave base station a vehicle should use, with no channel measurements.

A context is a row ``(station, angle, distance, doppler, count)``: id, radians, metres, hertz, users.
Names load on first use, so importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mmkernel.bandit.aware import AwareUCB
    from mmkernel.bandit.dkucb.policy import DKUCB
    from mmkernel.coverage import coverage_map
    from mmkernel.fitting import fit, load_params
    from mmkernel.gp import CompactGP, StationGP
    from mmkernel.kernels import MmWaveKernel
    from mmkernel.logs import read_log

__version__ = "0.3.0.dev0"
__all__ = [
    "DKUCB",
    "AwareUCB",
    "CompactGP",
    "MmWaveKernel",
    "StationGP",
    "coverage_map",
    "fit",
    "load_params",
    "read_log",
]

_HOMES = {
    "DKUCB": "bandit.dkucb",
    "AwareUCB": "bandit.aware",
    "CompactGP": "gp",
    "MmWaveKernel": "kernels",
    "StationGP": "gp",
    "coverage_map": "coverage",
    "fit": "fitting",
    "load_params": "fitting",
    "read_log": "logs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mmkernel' has no attribute {name!r}")
    return getattr(import_module(f"mmkernel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""Learn which mmWave base station a vehicle should use, with no channel measurements.

A context is a row ``(station, angle, distance, doppler, count)``: id, radians, metres, hertz, users.
Names load on first use, so importing the package costs nothing.
"""

import sys
from typing import TYPE_CHECKING, Any

from mmkernel.basics import on_first_use

if TYPE_CHECKING:
    from mmkernel.bandit import DKUCB, make_contexts
    from mmkernel.bandit.aware import AwareUCB
    from mmkernel.coverage import coverage_map
    from mmkernel.fitting import fit, load_params
    from mmkernel.gp import CompactGP, StationGP
    from mmkernel.kernels import MmWaveKernel
    from mmkernel.logs import read_log
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "bandit": ["DKUCB", "make_contexts"],
            "bandit.aware": ["AwareUCB"],
            "coverage": ["coverage_map"],
            "fitting": ["fit", "load_params"],
            "gp": ["CompactGP", "StationGP"],
            "kernels": ["MmWaveKernel"],
            "logs": ["read_log"],
        },
    )

__version__ = "0.4.0.dev0"
__all__ = [
    "DKUCB",
    "AwareUCB",
    "CompactGP",
    "MmWaveKernel",
    "StationGP",
    "coverage_map",
    "fit",
    "load_params",
    "make_contexts",
    "read_log",
]


class _OldPaths:
    """Python's last resort, for a module of ours that it did not find: a release may have had it."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> Any:
        if not name.startswith("mmkernel."):
            return None
        from mmkernel.compat import old_module

        return old_module(name)


sys.meta_path.append(_OldPaths)

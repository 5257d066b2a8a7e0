"""Learn which mmWave base station a vehicle should use, with few or no channel measurements.

A context is a row ``(station, angle, distance, doppler, count)``: id, radians, metres, hertz, users.
Names load on first use, so importing the package costs nothing.
"""

import sys
from typing import TYPE_CHECKING, Any

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.bandit import DKUCB as DKUCB, make_contexts as make_contexts
    from mmkernel.bandit.aware import AwareUCB as AwareUCB
    from mmkernel.coverage import coverage_map as coverage_map
    from mmkernel.fitting import fit as fit, load_params as load_params
    from mmkernel.gp import CompactGP as CompactGP, StationGP as StationGP
    from mmkernel.kernels import MmWaveKernel as MmWaveKernel
    from mmkernel.logs import read_log as read_log

open_door(__name__)

__version__ = "0.4.0"


class _OldPaths:
    """Python's last resort, for a module of ours that it did not find: a release may have had it."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> Any:
        if not name.startswith("mmkernel."):
            return None
        from mmkernel.compat import old_module

        return old_module(name)


sys.meta_path.append(_OldPaths)

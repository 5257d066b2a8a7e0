"""Refuse, before it starts, a run that this machine's memory cannot hold.

The bytes for each item are peaks measured with ``python -m eval.traffic_memory``, rounded up.
"""

import ctypes
import math
import os
import re
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from mmkernel.errors import InputError
from mmkernel.sim.channel import RadioSettings

_USABLE_SHARE = 0.8
_LINK_BYTES = {"ray": 500, "umi": 10_000}
"""For each vehicle and each station."""
_LOGGED_LINK_BYTES = 400
"""For each vehicle and each station that it heard: a context, and the arrays that its rate passes through."""
_POSTERIOR_BYTES = 300_000
"""For each vehicle and candidate of an exact bandit, early in a run. It watches its later growth itself."""
_EXACT_KINDS = ("dk-ucb", "gauss", "gauss-ard")
_TRACE_BYTES = 2 * 2**20
"""For each station."""
_SERIES_BYTES = 200
"""For each period and policy."""
_LOG_BYTES = 200
"""For each decision."""


@dataclass(frozen=True)
class RunSize:
    """The numbers that decide how much memory a run takes."""

    vehicles: int
    stations: int
    candidates: int
    """The most stations in range of one spot."""
    radio: RadioSettings
    kinds: tuple[str, ...]
    """Of the policies."""
    logged: bool = False
    """Whether the channel is a log's, which has no beams and no rays."""

    @property
    def couples_links(self) -> bool:
        """Whether a policy asks for the interference between every two candidate links."""
        return "wcs" in self.kinds

    def period_bytes(self) -> int:
        """The peak while one period is played. Interference makes it grow with the square of the fleet."""
        if self.logged:
            return self._logged_period_bytes()
        elements = self.radio.vehicle_rows * self.radio.vehicle_columns
        pair_bytes = 8 * elements + 16 + (20 * self.candidates if self.couples_links else 0)
        links = self.vehicles * self.stations * _LINK_BYTES[self.radio.model]
        posteriors = self._posterior_bytes()
        return self.vehicles * self.candidates * (self.vehicles * pair_bytes + posteriors) + links

    def trace_bytes(self) -> int:
        return self.stations * _TRACE_BYTES if self.radio.model == "ray" and not self.logged else 0

    def _logged_period_bytes(self) -> int:
        links = self.vehicles * self.candidates
        coupling = 20 * links**2 if self.couples_links else 0
        counts = 16 * self.vehicles * self.stations * len(self.kinds)
        return links * (_LOGGED_LINK_BYTES + self._posterior_bytes()) + coupling + counts

    def _posterior_bytes(self) -> int:
        return sum(kind in _EXACT_KINDS for kind in self.kinds) * _POSTERIOR_BYTES


def check_world(size: RunSize, arrival_rate: float | None) -> None:
    """Refuse a world of which one period does not fit. Random trips pass their ``arrival_rate``."""
    room = usable_bytes()
    fewer = f"place at most {int(room / 2 / _TRACE_BYTES):,} with --stations, or set radio.model = 'umi'"
    require_memory(size.trace_bytes(), f"tracing rays for {size.stations:,} stations", fewer)
    fitting = size
    while fitting.vehicles > 1 and fitting.period_bytes() + size.trace_bytes() > room:
        fitting = replace(fitting, vehicles=int(0.9 * fitting.vehicles))
    if size.logged:
        thin = f"keep {fitting.vehicles:,} vehicles at a time with --where"
    elif arrival_rate is None:
        thin = f"thin the traffic to {fitting.vehicles:,} vehicles at a time or choose a smaller map"
    else:
        thin = f"lower --arrival-rate to {0.8 * arrival_rate * fitting.vehicles / size.vehicles:.2g}"
    others = "use fewer --stations or a shorter max_distance_m" + ", or leave out wcs" * size.couples_links
    what = f"a period of {size.vehicles:,} vehicles with up to {size.candidates:,} stations in range"
    require_memory(size.period_bytes() + size.trace_bytes(), what, f"{thin}, or {others}")


def check_record(size: RunSize, periods: int, policies: int, keep_logs: bool) -> None:
    """Refuse a run whose results do not fit beside its world."""
    each = policies * (_SERIES_BYTES + keep_logs * size.vehicles * _LOG_BYTES) + 1
    world = size.period_bytes() + size.trace_bytes()
    remedy = f"run at most {int(max(usable_bytes() - world, 0) // each):,} --periods"
    remedy += ", or keep no logs (leave out --out, or pass keep_logs=False)" * keep_logs
    require_memory(world + periods * each, f"recording {periods:,} periods of {policies} policies", remedy)


def require_memory(size_bytes: float, what: str, remedy: str) -> None:
    """Raise if ``what`` takes more memory than there is."""
    if size_bytes > (room := usable_bytes()):
        raise InputError(
            f"{what} needs about {size_bytes / 2**30:,.1f} GiB of memory, and {room / 2**30:,.1f} GiB can be "
            f"used; {remedy} (MMKERNEL_MEMORY_GIB sets another limit)"
        )


def usable_bytes() -> float:
    """``$MMKERNEL_MEMORY_GIB``, or most of what the machine, the container and the process's limit allow."""
    stated = os.environ.get("MMKERNEL_MEMORY_GIB")
    if not stated:
        return _USABLE_SHARE * min([_installed_bytes(), *_linux_limits()])
    with suppress(ValueError):
        if 0 < float(stated) < math.inf:
            return float(stated) * 2**30
    raise InputError(f"MMKERNEL_MEMORY_GIB must be a positive number, got {stated!r}")


def _installed_bytes() -> int:
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong(2**24)  # stays at 16 GiB where the firmware does not tell
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
        return 1024 * (kibibytes.value or 2**24)
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _linux_limits() -> list[int]:
    """Those of ``ulimit -v`` and of the control groups that containers and job schedulers use."""
    limits = re.findall(r"Max address space\s+(\d+)", _text(Path("/proc/self/limits")))
    for controller, group in re.findall(r"(?m)^\d+:(memory|):(/.*)$", _text(Path("/proc/self/cgroup"))):
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for level in (Path(group), *Path(group).parents):
            limits.append(_text(Path("/sys/fs/cgroup", controller, *level.parts[1:], name)).strip())
    return [int(limit) for limit in limits if limit.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""

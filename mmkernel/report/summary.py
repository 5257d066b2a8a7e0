"""A run in a few numbers."""

from typing import Any

import numpy as np

from mmkernel import __version__
from mmkernel.sim import SUMMARY_FORMAT, SUMMARY_VERSION, PolicyResult, Rates, RunResult


def summarise(result: RunResult) -> dict[str, Any]:
    """The content of ``summary.json``, as strict JSON values. A ratio with nothing to divide by is None."""
    outages = int(result.outages.sum())
    decisions = max((int(policy.vehicles.sum()) for policy in result.policies.values()), default=0)
    return {
        "format": SUMMARY_FORMAT,
        "version": SUMMARY_VERSION,
        "mmkernel": __version__,
        "policies": {label: _metrics(policy) for label, policy in result.policies.items()},
        "world": {
            "stations": len(result.scene.stations_m),
            "buildings": len(result.scene.buildings),
            "mean_vehicles": _ratio(decisions + outages, len(result.outages)),
            "decisions": decisions,
            "outages": outages,
            "outage_rate": _ratio(outages, decisions + outages),
            "simulator_seconds": float(result.simulator_seconds.sum()),
            **result.report,
            "map_data": "© OpenStreetMap contributors, ODbL" if result.scene.roads else None,
        },
        "settings": result.settings.to_dict(),
    }


def _metrics(policy: PolicyResult) -> dict[str, Any]:
    decisions, sent = policy.vehicles.sum(), policy.communication
    rates = policy.rates or Rates()
    lowest = rates.quantiles_bps(np.array([0.05]))
    return {
        "mean_rate_bps": _ratio(policy.rate_sum_bps.sum(), decisions),
        "geometric_mean_rate_bps": rates.geometric_mean_bps,
        "p5_rate_bps": None if lowest is None else float(lowest[0]),
        "starved_share": rates.starved_share,
        "measured_share": policy.measured_share,
        "cumulative_regret": float(policy.regret_bps.sum()),
        "sync_rate": _ratio(policy.syncs.sum(), decisions),
        "sharing_efficiency": _ratio(sent.rows_offered - sent.rows_in_subspace, sent.rows_offered),
        "bytes_shared": int(policy.bytes_shared.sum()),
        "seconds": float(policy.seconds.sum()),
        "negative_variances": policy.negative_variances,
        "handover_rate": None if policy.handovers is None else _ratio(policy.handovers.sum(), decisions),
        "ping_pong_rate": None if policy.ping_pongs is None else _ratio(policy.ping_pongs.sum(), decisions),
    }


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None

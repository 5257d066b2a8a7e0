"""A made-up export in the manner of XCAL, in which each row is one report."""

import numpy as np
import pandas as pd

from tests.logs.drives import on_earth

NR_PCI, LTE_PCI = "5G KPI PCell RF Serving PCI", "LTE KPI PCell Serving PCI"
NR_RATE = "5G KPI PCell Layer2 MAC DL Throughput [Mbps]"
PHONE_RATE = "Smart Phone Smart Throughput Mobile Network DL Throughput [Mbps]"
SPEED_M_S, SECONDS = 10.0, 120
ON_LTE_ALONE, NO_SERVICE = (50, 70), (90, 105)


def during(time, span):
    return (time >= span[0]) & (time < span[1])


def nr_cell(time):
    return np.where(time < 25, 610, 611)


def export(rate=NR_RATE):
    """A drive north that loses 5G for a while, and later loses all service. Only the fixes never pause."""
    rng, start = np.random.default_rng(0), pd.Timestamp("2025-03-04 11:00")

    def reports(first_s, step_s, *gaps):
        time = np.arange(first_s, SECONDS, step_s)
        return time[~np.any([during(time, gap) for gap in gaps] or [time < 0], axis=0)]

    fixes, lte, nr = reports(0, 1), reports(0.05, 0.5, NO_SERVICE), reports(0.1, 1, ON_LTE_ALONE, NO_SERVICE)
    rates = reports(0.23, 0.7, NO_SERVICE, *[ON_LTE_ALONE] * (rate == NR_RATE))
    place = on_earth(1j * SPEED_M_S * fixes)
    clock = (start + pd.to_timedelta(fixes, "s")).strftime("%H:%M:%S")
    parts = [
        {"t": fixes, "Lon": place["lon"], "Lat": place["lat"], "GPS Time": clock},
        {"t": lte, LTE_PCI: 41, "LTE KPI PCell Serving EARFCN(DL)": 1300}
        | {"LTE KPI PCell Serving RSRP[dBm]": rng.normal(-67, 2, len(lte)).round(1)},
        {"t": nr, NR_PCI: nr_cell(nr), "5G KPI PCell RF Frequency [MHz]": 28000}
        | {"5G KPI PCell RF Serving SS-RSRP [dBm]": rng.normal(-90, 4, len(nr)).round(1)},
        {"t": rates, rate: rng.uniform(100, 900, len(rates)).round(1)},
    ]
    rows = pd.concat(map(pd.DataFrame, parts)).sort_values("t", kind="stable").reset_index(drop=True)
    stamps = start + pd.to_timedelta(rows.pop("t").round(3), "s")
    return rows.assign(TIME_STAMP=stamps.dt.strftime("%Y-%m-%d %H:%M:%S.%f"))


def seconds_in(log):
    """The time of each of a log's rows since the drive began."""
    return log.time - pd.Timestamp("2025-03-04 11:00").timestamp()

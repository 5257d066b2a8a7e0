"""The colours and the wording that the pictures and the page share."""

import re
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.ticker import EngFormatter, MaxNLocator

from mmkernel.arrays import Floats
from mmkernel.coverage.regions import colour_numbers
from mmkernel.io import printable

if TYPE_CHECKING:
    from mmkernel.coverage.result import CoverageMap

PAPER, INK, NO_SERVICE, OUTAGE = "#f7f6f2", "#222222", "#4d4d4d", "#ff2d2d"
CREDIT = "Streets © OpenStreetMap contributors, openstreetmap.org/copyright"
PROBABILITY = ScalarMappable(Normalize(0, 1), colormaps["RdYlBu"])
_PALETTE = to_rgba_array(
    [
        *("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00", "#9a8fd8"),
        *("#a6d854", "#a6761d", "#8dd3c7", "#fb9a99"),
    ]
)
"""Okabe and Ito's seven colours, which stay distinct under colour blindness, come first."""


def reward_scale(coverage: "CoverageMap") -> ScalarMappable:
    """The colours of the expected reward, and of the measurements."""
    return _scale(coverage, coverage.cells.mean, "viridis")


def std_scale(coverage: "CoverageMap") -> ScalarMappable:
    """The colours of the uncertainty."""
    return _scale(coverage, coverage.cells.std, "YlOrRd")


def best_stations(coverage: "CoverageMap") -> tuple[Floats, Floats]:
    """A raster of each cell's best station, and an RGBA colour for each station."""
    cells = coverage.cells
    stations = coverage.grid.raster(cells.number[cells.served], cells.station[cells.served])
    return stations, _PALETTE[colour_numbers(stations, len(coverage.station_names), len(_PALETTE))]


def ticks(scale: ScalarMappable) -> dict[float, str]:
    """Round values on a colour scale, with labels such as ``−105`` or ``30 M``."""
    low, high = scale.get_clim()
    values = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    values = values[(low <= values) & (values <= high)]
    plain = 1e-2 <= max(abs(low), abs(high)) < 1e5
    spell = (lambda value: f"{round(value, 12) + 0.0:,.10g}") if plain else EngFormatter()
    return {float(value): spell(value).replace("-", "−") for value in values}


def quantity(coverage: "CoverageMap") -> str:
    """The reward's name, without the unit at its end: ``"Rx power"`` for ``"Rx power (W)"``."""
    name = printable(coverage.reward_name)
    if name.isdecimal():
        return f"column {name}"
    if name == "rate" and coverage.reward_unit == "dBm":  # the role's name, whatever is measured
        return "power"
    units = r"dbm?|[kmg]?(bps|b(it)?s?/s)|[munp]?w|asu"
    bare = re.sub(rf"(?i)[\s_]*([(\[]({units})[)\]]|[\s_]({units}))$", "", name)
    return bare if bare and coverage.reward_unit else name


def with_unit(text: str, unit: str) -> str:
    """``"Expected RSRP (dBm)"``."""
    return f"{text} ({unit})" if unit else text


def level(coverage: "CoverageMap", threshold: float) -> str:
    """``"≥ −100 dBm"``."""
    return f"≥ {f'{threshold:,.10g}'.replace('-', '−')} {coverage.reward_unit}".rstrip()


def fading(coverage: "CoverageMap") -> str:
    """What the fading of cells means, as a sentence."""
    cell_m, reach_m = coverage.grid.cell_m, coverage.reach_m
    return f"Cells of {cell_m:g} m fade out {reach_m:g} m from any measurement; the ground beyond is unknown."


def _scale(coverage: "CoverageMap", values: Floats, shades: str) -> ScalarMappable:
    """For the cells that can be seen. A few extreme ones do not stretch it."""
    served = coverage.cells.served
    opacity = coverage.cells.opacity(coverage.reach_m)[served]
    low, high = np.quantile(values[served][opacity >= np.quantile(opacity, 0.25)], (0.01, 0.99))
    flat = high - low <= 1e-6 * abs(high)
    return ScalarMappable(
        Normalize(low - flat * max(1, abs(low) / 100), high + flat * max(1, abs(low) / 100)),
        colormaps[shades],
    )

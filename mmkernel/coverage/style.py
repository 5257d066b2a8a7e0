"""The colours and the wording that the pictures and the page share."""

import re
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.ticker import EngFormatter, MaxNLocator
from numpy.typing import ArrayLike

from mmkernel.basics import Floats
from mmkernel.coverage.regions import colour_numbers
from mmkernel.io import printable

if TYPE_CHECKING:
    from mmkernel.coverage.result import CoverageMap

PAPER, INK, NO_SERVICE, OUTAGE = "#f7f6f2", "#222222", "#4d4d4d", "#ff2d2d"
CREDIT = "Streets © OpenStreetMap contributors, openstreetmap.org/copyright"
PROBABILITY = ScalarMappable(Normalize(0, 1), colormaps["RdYlBu"])
_END_ROOM = 0.17
"""The share of a colour scale that the label of a clipped end keeps free of others."""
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


def ticks(scale: ScalarMappable, shown: ArrayLike = ()) -> dict[float, str]:
    """Round values on a colour scale, with labels such as ``−105`` or ``30 M``.

    An end that any of the ``shown`` values lie beyond has a label such as ``≤ 20``.
    """
    low, high = scale.get_clim()
    plain = 1e-2 <= max(abs(low), abs(high)) < 1e5
    spell = (lambda value: f"{round(value, 12) + 0.0:,.10g}") if plain else EngFormatter()
    below, above = clipped(scale, shown)
    room = _END_ROOM * (high - low)
    values = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    values = values[(low + below * room <= values) & (values <= high - above * room)]
    labels = {float(value): spell(value) for value in values}
    if below:
        labels[float(low)] = f"≤ {spell(low)}"
    if above:
        labels[float(high)] = f"≥ {spell(high)}"
    return {value: labels[value].replace("-", "−") for value in sorted(labels)}


def clipped(scale: ScalarMappable, shown: ArrayLike) -> tuple[bool, bool]:
    """Whether any of the ``shown`` values lie below a colour scale, and whether any lie above it."""
    low, high = scale.get_clim()
    return bool(np.less(shown, low).any()), bool(np.greater(shown, high).any())


def opacity(coverage: "CoverageMap") -> Floats:
    """That of each cell, from 0 to 1. No service does not fade, or it would pass for unknown ground."""
    cells = coverage.cells
    return np.where(cells.served, cells.opacity(coverage.reach_m), 1.0)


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
    """For the cells that can be seen. A few extreme ones do not stretch it. Its ends are rounded."""
    served = coverage.cells.served
    seen = opacity(coverage)[served]
    low, high = np.quantile(values[served][seen >= np.quantile(seen, 0.25)], (0.01, 0.99))
    if high - low <= 1e-6 * abs(high):
        margin = max(1, abs(low) / 100)
        low, high = low - margin, high + margin
    step = 10.0 ** (np.floor(np.log10(high - low)) - 1)
    return ScalarMappable(
        Normalize(step * np.floor(low / step), step * np.ceil(high / step)), colormaps[shades]
    )

"""What can be set about the radio."""

import math
from dataclasses import dataclass
from typing import Annotated

from scipy.constants import speed_of_light

from mmkernel.basics import Between, OneOf, check_fields, check_range

THERMAL_NOISE_DBM_PER_HZ = -174.0


@dataclass(frozen=True)
class RadioSettings:
    """The uplink from vehicles to stations, all in one band."""

    model: Annotated[str, OneOf(["ray", "umi"])] = "ray"
    """``"ray"``: clusters from traced paths. ``"umi"``: clusters drawn as in TR 38.901's street canyon."""
    tracer: Annotated[str, OneOf(["builtin", "sionna"])] = "builtin"
    """``"builtin"`` or ``"sionna"``; only the ray model traces."""
    carrier_hz: Annotated[float, Between(0.5e9, 100e9)] = 28e9
    """TR 38.901 holds from 0.5 to 100 GHz; tracing needs at least 1 GHz."""
    bandwidth_hz: Annotated[float, Between(1e3, 10e9)] = 100e6
    power_dbm: Annotated[float, Between(-100, 100)] = 30.0
    """Each vehicle's transmit power, over all its elements."""
    noise_figure_db: Annotated[float, Between(0, 50)] = 7.0
    """Added to thermal noise of −174 dBm/Hz. The paper names none: set 0 for thermal noise alone."""
    interference: Annotated[str, OneOf(["power", "paper"])] = "power"
    """``"power"``: ``Σ P |h|²``. ``"paper"``: ``|Σ P h|²`` with ``P`` in watts, as printed."""
    station_rows: Annotated[int, Between(1, 32)] = 8
    station_columns: Annotated[int, Between(1, 32)] = 8
    station_panels: Annotated[int, Between(1, 8)] = 3
    """Upright panels of rows × columns elements, evenly spread in azimuth from east."""
    vehicle_rows: Annotated[int, Between(1, 8)] = 2
    vehicle_columns: Annotated[int, Between(1, 8)] = 2
    """The array lies flat on the roof: rows follow each other along the vehicle, columns across it."""
    beam_age_s: Annotated[float, Between(0, 1)] = 0.5e-3
    """Age of the channel that the beams were set on: four slots at 120 kHz subcarrier spacing."""
    max_clusters: Annotated[int, Between(1, 64)] = 6
    """A link keeps this many of its strongest clusters."""
    no_path_loss_db: Annotated[float, Between(0, 100)] = 18.0
    """Loss of a link with no traced path, on top of UMi's loss without line of sight."""
    cross_floor_db: Annotated[float, Between(-300, 0)] = -40.0
    """A link that can only interfere is dropped below this mean power over noise, before antenna gains.
    The default arrays add at most 32 dB; lower the floor if you enlarge them."""
    scheduler: Annotated[str, OneOf(["none", "round-robin"])] = "none"
    """``"none"``, the paper's: every vehicle sends all the time. ``"round-robin"``: a station's vehicles
    take equal turns, so they do not interfere with each other, and each disturbs others only in its turn."""
    max_bits_per_hz: float | None = None
    """The highest spectral efficiency; NR's is 7.4. Default: no cap."""
    measurement_error_db: Annotated[float, Between(0, 30)] = 0.0
    """The standard deviation of a normal error in each power that a policy measures."""

    def __post_init__(self) -> None:
        check_fields(self, "radio.")
        if self.max_bits_per_hz is not None:
            check_range("radio.max_bits_per_hz", self.max_bits_per_hz, 0.01, math.inf)

    @property
    def wavelength_m(self) -> float:
        return speed_of_light / self.carrier_hz

    @property
    def power_w(self) -> float:
        return 10 ** (self.power_dbm / 10 - 3)

    @property
    def noise_w(self) -> float:
        """Thermal noise over the band, raised by the noise figure."""
        dbm = THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(self.bandwidth_hz) + self.noise_figure_db
        return 10 ** (dbm / 10 - 3)

"""What can be set about the traffic."""

from dataclasses import dataclass

from mmkernel.basics import check_range
from mmkernel.errors import InputError


@dataclass(frozen=True)
class TrafficSettings:
    """Random trips, or the vehicles in ``file``.

    The defaults keep 30 vehicles on the road, on average, on any map with room for the trips.
    """

    arrival_rate: float = 0.3
    """Vehicles a second."""
    min_speed_kmh: float = 20.0
    max_speed_kmh: float = 80.0
    """Each trip has one speed, uniform between the two."""
    trip_m: float = 1200.0
    """Mean length of a trip. Lengths are uniform within a third of it either way."""
    file: str | None = None
    """SUMO's floating-car data or GPS traces. The four settings above then play no part."""
    net: str | None = None
    """The SUMO net in whose coordinates ``file`` is, unless that holds longitude and latitude."""
    start_s: float = 0.0
    """The run begins this long after the first vehicle in ``file``."""

    def __post_init__(self) -> None:
        check_range("traffic.arrival_rate", self.arrival_rate, 1e-6, 100)
        check_range("traffic.min_speed_kmh", self.min_speed_kmh, 1, 1000)
        check_range("traffic.max_speed_kmh", self.max_speed_kmh, self.min_speed_kmh, 1000)
        check_range("traffic.trip_m", self.trip_m, 10, 100_000)
        check_range("traffic.start_s", self.start_s, 0)
        if any(name is not None and not str(name).strip() for name in (self.file, self.net)):
            raise InputError("the name of the traffic or net file is empty")
        if self.file is None and (self.net is not None or self.start_s):
            raise InputError("a net and traffic.start_s go with a traffic file; add --traffic FILE")

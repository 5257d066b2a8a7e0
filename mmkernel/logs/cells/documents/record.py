"""What every kind of document is turned into."""

from functools import lru_cache
from typing import NamedTuple

import shapely

from mmkernel.logs.names import buried, rank
from mmkernel.logs.vocabulary import ALIASES

NOT_A_POINT = "a line or an area with no measurement"


class Record(NamedTuple):
    """One row of a table."""

    line: int
    """Its line in JSON Lines; elsewhere, the number of its feature, placemark or record, from 1."""
    values: dict[str, str]
    fault: str = ""
    """Why it is not data, if it is not."""


@lru_cache(4096)
def is_reward(name: str) -> bool:
    """Whether a value of this name may be a measurement."""
    return bool(rank(name, ALIASES["rate"]) or buried(name))


def at_point(line: int, values: dict[str, str], lon: str, lat: str) -> Record:
    """A record at its geometry's point, which goes before any values that have the same names."""
    clashing = {f"{name} (property)": values[name] for name in ("lon", "lat") if name in values}
    return Record(line, values | clashing | {"lon": lon, "lat": lat})


def at_centre(line: int, values: dict[str, str], shape: shapely.Geometry) -> Record:
    """A measured stretch or square stands at its centroid. Other shapes only decorate the map."""
    if shape.is_empty or not any(map(is_reward, values)):
        return Record(line, values, NOT_A_POINT)
    return at_point(line, values, repr(shape.centroid.x), repr(shape.centroid.y))

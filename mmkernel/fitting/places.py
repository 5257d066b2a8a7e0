"""Put a log's stations on one plane."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mmkernel.fitting.blend import Place
from mmkernel.geo import offsets_m

if TYPE_CHECKING:
    from mmkernel.logs import Reading


def places_of(reading: Reading, fitted: Sequence[Place] = ()) -> dict[int, Place]:
    """A place for each station id of a log or query. The ``fitted`` are kept, and anchor the rest."""
    frame, names, known = reading.frame, reading.station_names, {place.name: place for place in fitted}
    points = np.zeros((len(names), 2))
    if frame.points:
        origins = frame.origins(names)
        anchor = next((at for at, name in enumerate(names) if name in known), 0)
        points = offsets_m(origins[anchor], origins, frame.geographic)
        points += known[names[anchor]].point_m if names[anchor] in known else 0.0
    sites = reading.sites.tolist()
    site_names = {site: known[name].site for site, name in zip(sites, names, strict=True) if name in known}
    places = {}
    for id_, (name, site, (east, north)) in enumerate(zip(names, sites, points.tolist(), strict=True)):
        if name in known:
            places[id_] = replace(known[name], id=id_)
        elif np.isfinite([east, north]).all():
            places[id_] = Place(name, id_, (east, north), site_names.setdefault(site, name))
    return places

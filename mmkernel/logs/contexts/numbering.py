"""The frame that a log's files share: a number for each station, and the point that it is measured from."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmkernel import geo
from mmkernel.errors import InputError
from mmkernel.logs.cells.table import TEXT
from mmkernel.logs.cells.values import natural_order, tidy
from mmkernel.logs.contexts.masts import with_own_masts
from mmkernel.logs.contexts.placing import with_stations
from mmkernel.logs.contexts.stations import StationTable
from mmkernel.logs.frame import Frame
from mmkernel.logs.measurements.fields import require_rows
from mmkernel.logs.measurements.ids import Ids
from mmkernel.logs.measurements.places import FAR_M
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.request import Request


@dataclass(frozen=True)
class Placed:
    """The files of a log, in one frame."""

    files: list[Measurements]
    frame: Frame
    notices: list[str]
    """Those about the whole log, and not one file."""

    @property
    def usable(self) -> list[Measurements]:
        """The files that have a usable row."""
        return [own for own in self.files if own.fields.usable.any()]


def place_stations(files: list[Measurements], request: Request, sites: StationTable | None) -> Placed:
    """Add the files' stations to the frame, and drop the rows of those that cannot be placed."""
    require_rows([own.fields for own in files])
    notices: list[str] = []
    if sites is None:
        frame = with_own_masts(request.frame, files)
    else:
        frame = with_stations(request.frame, sites, files, notices)
    files = [_named(own, frame) if own.fields.usable.any() else own for own in files]
    frame = _with_coordinates([own for own in files if own.fields.usable.any()], frame, notices)
    heard = {own.stations.names[code] for own in files for code in np.unique(own.kept(own.stations.codes))}
    new = sorted(heard.difference(frame.station_names), key=natural_order)
    return Placed(files, replace(frame, station_names=(*frame.station_names, *new)), notices)


def _named(records: Measurements, frame: Frame) -> Measurements:
    """With stations spelled as the frame spells them, and a name for the only one if there are no ids."""
    known = list(frame.station_names or frame.points)
    if "station" in records.fields.roles:
        spelled = dict(zip(tidy(pd.Series(known, dtype=TEXT)), known, strict=True))
        names = [spelled.get(name, name) for name in records.stations.names]
    elif len(known) > 1:
        raise InputError(
            f"{records.fields.table.name} does not say which of {len(known)} stations each row is for; "
            "pass --column station=NAME"
        )
    else:
        names = known or ["0"]
    return replace(records, stations=Ids(records.stations.codes, names))


def _with_coordinates(files: list[Measurements], frame: Frame, notices: list[str]) -> Frame:
    """The frame, set to estimate points if it needs them. Rows that it cannot place are dropped."""
    forms = {_coordinates(records): records.fields.table.name for records in files}
    if len(forms) > 1:
        found = ", and ".join(f"{name} has {form}" for form, name in forms.items())
        raise InputError(f"the files must give positions in one way, but {found}")
    name, geographic = files[0].fields.table.name, "lat" in files[0].fields.roles
    if files[0].position is None:
        return frame
    if frame.points:
        files[0].check_coordinates(frame.geographic)
    if not frame.points:
        logged = np.concatenate([r.kept(r.position) for r in files if r.position is not None])
        if not (geographic or files[0].fields.table.wide) and np.median(geo.polar(logged)[1]) < FAR_M:
            notices.append(
                "x and y were read as metres east and north of each row's station; if they are places on "
                "a map, pass --stations."
            )
            return frame
        if frame.station_names:
            raise InputError(f"{name} has map positions, but no station's position is known; pass --stations")
        return replace(frame, geographic=geographic, estimated=True)
    for records in files if not frame.estimated else ():
        names, codes = records.stations.names, records.stations.codes
        if (unplaced := np.isnan(frame.origins(names)[codes, 0]) & records.fields.usable).any():
            lost = [repr(names[code]) for code in np.unique(codes[unplaced])]
            records.fields.drop(
                unplaced, f"no position for station {', '.join(lost[:3])}{', …' * (len(lost) > 3)}"
            )
    require_rows([records.fields for records in files])
    return frame


def _coordinates(records: Measurements) -> str:
    if records.position is None:
        return "no positions"
    return "lat, lon" if "lat" in records.fields.roles else "x, y"

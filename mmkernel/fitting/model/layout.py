"""From a log's rows to the wider ones that a blend's members read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from mmkernel.basics import Floats, Ints, as_array
from mmkernel.context import COLUMNS, NEAREST_M, STATION, WIDTH, offsets_xy
from mmkernel.fitting.model.blend import Place
from mmkernel.fitting.model.buildings import MAP_COLUMNS, Buildings
from mmkernel.fitting.model.covariates import Covariate
from mmkernel.fitting.model.members import FURTHER, ROW, Member
from mmkernel.geo import offsets_m

if TYPE_CHECKING:
    from mmkernel.logs import Reading

NEW_DRIVE = -1
_NOWHERE_M = 1e8


@dataclass(frozen=True)
class LoggedRows:
    """``n`` rows of a log."""

    inputs: Floats
    """Contexts, and any further columns that :meth:`Layout.inputs` adds."""
    rewards: Floats
    time: Floats
    drive: Ints
    noise: Floats
    """A row's own variance, or NaN."""

    def __getitem__(self, rows: Ints) -> Self:
        return type(self)(*(getattr(self, part.name)[rows] for part in fields(self)))

    def __add__(self, more: Self) -> Self:
        return type(self)(
            *(np.concatenate([getattr(own, f.name) for own in (self, more)]) for f in fields(self))
        )

    def parted(self, gap: float | None) -> Self:
        """These rows, with a new drive after every pause longer than ``gap``. Later rows renumber none."""
        if gap is None or not len(self.time):
            return self
        order = np.lexsort((self.time, self.drive))
        drive = np.empty_like(self.drive)
        starts = np.r_[True, (np.diff(self.drive[order]) != 0) | (np.diff(self.time[order]) > gap)]
        drive[order] = order[starts][starts.cumsum() - 1]
        return replace(self, drive=np.where(self.drive < 0, self.drive, drive))


def clock_columns(clock: str, numbers: Ints, time: Floats | None, drive: Ints | None) -> tuple[Floats, Ints]:
    """Times and drives for rows with these ``numbers``. If times are missing, each is a drive alone."""
    if clock == "seconds" and time is None:
        return np.zeros(len(numbers)), NEW_DRIVE - 1 - numbers
    stamps = numbers.astype(float) if time is None or clock == "rows" else time
    return stamps, np.zeros_like(numbers) if drive is None else drive


@dataclass(frozen=True)
class Layout:
    """The places of a log's stations, by id. On a map, any other station is far from all the rest."""

    places: Mapping[int, Place]
    on_map: bool
    floor: float = 0.0
    covariates: Sequence[Covariate] = ()
    buildings: Buildings | None = None
    middles: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    """Offsets that move estimated points, so that validation does not owe them to the rows it scores."""
    further: Sequence[str] = ()
    """The names of the contexts' columns after the five."""

    @property
    def width(self) -> int:
        """The number of columns in a context."""
        return WIDTH + len(self.further)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns of :meth:`rows`."""
        further = [FURTHER + name for name in self.further]
        covariates = [one.column for one in self.covariates]
        return (*ROW, *further, *covariates, *(MAP_COLUMNS if self.buildings else ()))

    @property
    def input_columns(self) -> tuple[str, ...]:
        """The names of the columns of :meth:`inputs`."""
        return (*COLUMNS, *self.columns[len(ROW) :])

    def points(self, contexts: Floats) -> Floats:
        """``n × 2``: where each row's station stands."""
        return self._look_up(contexts)[:, :2]

    def positions(self, contexts: Floats) -> Floats:
        """``n × 2``: where each row was measured."""
        return self.points(contexts) + offsets_xy(contexts)

    def floors(self, contexts: Tensor) -> Tensor:
        """The floor of each row's station."""
        return contexts.new_tensor(self._look_up(as_array(contexts, "contexts"))[..., -1])

    def inputs(self, x: Tensor) -> Tensor:
        """Contexts followed by covariates, with those encoded, and the buildings' columns added."""
        parts = [one.encoded(x[..., at, None]) for at, one in enumerate(self.covariates, self.width)]
        if self.buildings is not None:
            flat = as_array(x, "contexts").reshape(-1, x.shape[-1])
            found = self.buildings.between(self._look_up(flat)[:, :3], self.positions(flat))
            parts.append(x.new_tensor(found).view(*x.shape[:-1], len(MAP_COLUMNS)))
        return torch.cat([x[..., : self.width], *parts], dim=-1)

    def rows(
        self, member: Member, inputs: Tensor, time: Floats | float = 0.0, drive: Ints | int = NEW_DRIVE
    ) -> Tensor:
        """A member's rows for ``… × d`` inputs, differentiable in them."""
        table = inputs.new_tensor(self._look_up(as_array(inputs, "contexts"), member.masts))
        point_east, point_north, _, site, centre_east, centre_north, _ = table.unbind(-1)
        station, angle, distance, doppler, count = inputs[..., :WIDTH].unbind(-1)
        east = distance * angle.cos()
        north = distance * angle.sin()
        across = east - centre_east
        along = north - centre_north
        moved = ((centre_east != 0) | (centre_north != 0)) & ((across != 0) | (along != 0))
        angle = torch.where(moved, torch.atan2(along, torch.where(moved, across, 1.0)), angle)
        if member.rise:
            distance = (across.square() + along.square() + (member.rise * member.reference_m) ** 2).sqrt()
        decades = (distance.clamp_min(NEAREST_M) / member.reference_m).log10()
        when = (inputs.new_tensor(values).expand_as(station) for values in (drive, time))
        ground = (point_east + east, point_north + north)
        more = inputs[..., WIDTH:].unbind(-1)
        return torch.stack(
            [station, angle, distance, doppler, count, *ground, site, *when, decades, *more], -1
        )

    def _look_up(self, contexts: Floats, masts: bool = False) -> Floats:
        """``… × 7``: the station's point and height, its site's id, the offset to measure from, its floor."""
        ids, index = np.unique(contexts[..., STATION], return_inverse=True)
        sites: dict[str, int] = {}
        for id_, place in self.places.items():
            sites.setdefault(place.site, id_)
        table = []
        for id_ in map(int, ids):
            place = self.places.get(id_) or Place("", id_, (_NOWHERE_M * self.on_map, 0.0), "")
            centre = (masts and place.mast_m) or self.middles.get(id_, (0.0, 0.0))
            site = sites[place.site] if id_ in self.places else id_
            floor = self.floor if place.floor is None else place.floor
            table.append([*place.point_m, place.height_m or np.nan, site, *centre, floor])
        return np.array(table, dtype=float).reshape(-1, 7)[index.reshape(contexts.shape[:-1])]


def places_of(reading: Reading, fitted: Sequence[Place] = ()) -> dict[int, Place]:
    """A place for each station id of a log or query. The ``fitted`` are kept, and anchor the rest."""
    frame = reading.frame
    names = reading.station_names
    known = {place.name: place for place in fitted}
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
            site_name = site_names.setdefault(site, name)
            places[id_] = Place(name, id_, (east, north), site_name, height_m=frame.heights_m.get(name))
    return places

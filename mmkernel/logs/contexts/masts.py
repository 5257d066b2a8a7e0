"""The masts' positions, where the log's own columns give them."""

from dataclasses import replace

import numpy as np

from mmkernel.basics import Bools, Floats
from mmkernel.geo import distances_m
from mmkernel.logs.frame import Frame, middle_points
from mmkernel.logs.measurements.places import FAR_M, SAME_MAST_M, mast_places
from mmkernel.logs.measurements.record import Measurements
from mmkernel.logs.roles import MAST_ROLES


def with_own_masts(frame: Frame, files: list[Measurements]) -> Frame:
    """The frame with the positions that the files' own columns give. Those of an earlier log stay."""
    points: dict[str, tuple[float, float]] = {}
    geographic = frame.geographic
    for records in files:
        fields = records.fields
        if not (columns := [fields.roles[role][0] for role in MAST_ROLES if role in fields.roles]):
            continue
        spelled, places = " and ".join(map(repr, columns)), mast_places(fields)
        known = fields.usable & np.isfinite(places[:, 0])
        codes = records.stations.codes[known]
        names = records.stations.names or list(frame.points)[:1] or ["0"]
        middles = middle_points(codes, places[known])
        usual = np.array([middles.get(at, (np.nan, np.nan)) for at in range(len(names))])[codes]
        moved = (usual != places[known]).any(axis=1)
        away = distances_m(usual[moved], places[known][moved], "mast_lat" in fields.roles) > SAME_MAST_M
        if fault := _fault(records, places, known, away):
            fields.table.notices.append(f"{spelled} {fault}, so they were not taken for the masts.")
            fields.roles = {role: own for role, own in fields.roles.items() if role not in MAST_ROLES}
            continue
        if frame.points or points:
            records.check_coordinates(geographic)
        geographic = "mast_lat" in fields.roles
        points |= {names[at]: point for at, point in middles.items()}
        role = "mast_lat" if geographic else "mast_x"
        fields.table.notices.append(
            f"The masts' positions come from {spelled}; --column {role}= switches that off."
        )
    return replace(frame, points=points | frame.points, geographic=geographic)


def _fault(records: Measurements, places: Floats, known: Bools, away: Bools) -> str:
    if not known.any() or away.sum() > 0.1 * known.sum():
        return "give no one place for each station"
    assert records.position is not None
    some = np.flatnonzero(known)[:: 1 + known.sum() // 1000]
    links_m = distances_m(places[some], records.position[some], "mast_lat" in records.fields.roles)
    return f"lie over {FAR_M / 1e3:g} km from the rows" if np.median(links_m) > FAR_M else ""

"""A traffic file of any kind, as samples in the map's metres and in order of time."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from mmkernel.basics import Bools, Points
from mmkernel.errors import InputError
from mmkernel.io import first_text
from mmkernel.sim.memory import require_memory
from mmkernel.sim.traffic import frames
from mmkernel.sim.traffic.samples import PIECE_ROWS, SAME_MOMENT_S, TrafficFile, TrafficSamples
from mmkernel.sim.traffic.xml_files import read_xml

_GAPS_S = (10.0, 120.0)
"""A trace is bridged over five times its usual interval, within these limits."""
_MOVING_MPS = 2.0
_STRETCH_S = 10.0
_SORTING_BYTES = 250
"""For each row, with the copies that sorting makes."""

Piece = tuple[TrafficSamples, float]
"""Samples, none earlier than those before, and the longest gap in seconds that a vehicle drives through."""


def read_pieces(
    reading: TrafficFile, net: str | None, origin: frames.Origin, span_s: float
) -> Iterator[Piece]:
    """At least the first ``span_s`` of a file. SUMO's output is read only as far as the caller goes."""
    if first_text(reading.path).startswith("<"):
        pieces = read_xml(reading)
    else:
        from mmkernel.sim.traffic.tables import read_tables  # loads pandas

        pieces = read_tables(reading)
    first = next(pieces, None)
    if first is None:
        causes = "".join(f"; skipped {count:,} rows ({why})" for why, count in (+reading.skipped).items())
        raise InputError(f"{reading.path} holds no vehicles{causes}")
    frame = _frame(reading, first.place, net, origin)
    pieces = map(frame.convert, chain([first], pieces))
    if not reading.is_sumo:
        return _traces(reading, _gathered(reading, pieces, span_s))
    if (np.diff(first.time_s) < 0).any() or not np.ptp(first.vehicle):  # perhaps sorted by vehicle since
        pieces = _by_time(_gathered(reading, pieces, span_s))
    return _steps(reading, pieces)


def _frame(
    reading: TrafficFile, places: Points, net_file: str | None, origin: frames.Origin
) -> frames.TrafficFrame:
    net = None if net_file is None else frames.read_net(Path(net_file).expanduser())
    turn = (net or frames.utm_net(origin)).turn(origin) if reading.is_sumo else 0.0
    if frames.are_degrees_near(places, origin):
        return frames.in_degrees(origin, turn=turn)
    if not reading.is_sumo and frames.are_degrees_near(frames.swap(places), origin):
        reading.notices.append(f"{reading.path} has latitude and longitude swapped; they were swapped back.")
        return frames.in_degrees(origin, swapped=True)
    spread = np.ptp(places.real) + np.ptp(places.imag)
    if reading.in_degrees or (0 < spread < 1 and np.abs(places).max() < 202):
        raise InputError(
            f"the vehicles in {reading.path} are around latitude {np.median(places.imag):.3f}, longitude "
            f"{np.median(places.real):.3f}, and the map is at {origin[1]:.3f}, {origin[0]:.3f}; "
            "pass their area with --map or --bbox"
        )
    if net is not None:
        return frames.in_net(net, origin)
    if reading.is_sumo:
        raise InputError(
            f"{reading.path} is in the coordinates of a SUMO net; pass that net with --net FILE, "
            "or run SUMO with --fcd-output.geo"
        )
    reading.notices.append(f"x and y in {reading.path} were read as metres from the map's centre; see --net.")
    return frames.TrafficFrame(np.copy)


def _steps(reading: TrafficFile, pieces: Iterator[TrafficSamples]) -> Iterator[Piece]:
    """SUMO lists every vehicle at every step, so one that misses a step is not on the road."""
    last_s, step_s = -np.inf, np.inf
    for samples in pieces:
        gaps_s = np.diff(samples.time_s, prepend=last_s)
        if (gaps_s < -SAME_MOMENT_S).any():
            moment = samples.time_s[gaps_s.argmin()]
            raise InputError(f"{reading.path} goes back in time, to {moment:g} s; give one run of SUMO")
        last_s, step_s = samples.time_s[-1], gaps_s[gaps_s > SAME_MOMENT_S].min(initial=step_s)
        yield samples, 1.5 * step_s if step_s < np.inf else 0.0


def _gathered(reading: TrafficFile, pieces: Iterator[TrafficSamples], span_s: float) -> TrafficSamples:
    """The first ``span_s`` of a file whose rows come in any order, by vehicle."""
    kept: list[TrafficSamples] = []
    end_s, latest_s = np.inf, -np.inf
    for samples in pieces:
        if (earlier_s := samples.time_s.min() + span_s + 2 * _GAPS_S[1]) < end_s:
            end_s = earlier_s
            kept = [part[part.time_s <= end_s] for part in kept]
        kept.append(samples[samples.time_s <= end_s])
        latest_s = max(latest_s, samples.time_s.max())
        remedy = "run fewer --periods, or cut the file to the map's area"
        require_memory(sum(map(len, kept)) * _SORTING_BYTES, f"sorting {reading.path}", remedy)
    reading.goes_on = bool(latest_s > end_s)
    rows = TrafficSamples.joined(kept)
    tracks = rows.by_vehicle()
    if len(tracks) < len(rows):
        _check_repeats(reading, rows)
    return tracks


def _check_repeats(reading: TrafficFile, rows: TrafficSamples) -> None:
    """A log may list a fix once for each cell heard. Far apart at one moment, they are several vehicles."""
    rows = rows[np.lexsort((rows.time_s, rows.vehicle))]
    repeated = (np.diff(rows.vehicle) == 0) & (np.diff(rows.time_s) == 0)
    if (repeated & (np.abs(np.diff(rows.place)) > 50)).mean() > 0.05:
        raise InputError(
            f"{reading.path} has a vehicle in several places at once; "
            "add a column named vehicle that tells them apart, and give times to the second or finer"
        )


def _by_time(tracks: TrafficSamples) -> Iterator[TrafficSamples]:
    order = np.argsort(tracks.time_s, kind="stable")
    return (tracks[order[start : start + PIECE_ROWS]] for start in range(0, len(order), PIECE_ROWS))


def _traces(reading: TrafficFile, tracks: TrafficSamples) -> Iterator[Piece]:
    # A receiver that has no new fix repeats the last one, though it reports a speed.
    same = (np.diff(tracks.vehicle, prepend=-1) == 0) & (np.diff(tracks.place, prepend=0) == 0)
    tracks = tracks[~(same & (tracks.speed_mps > _MOVING_MPS))]
    joined = np.diff(tracks.vehicle) == 0
    if not joined.any():
        raise InputError(
            f"no vehicle in {reading.path} has two fixes during the run; check that the column named vehicle "
            "or id does not just number the rows, and that no row has a stray, early time"
        )
    gaps_s = np.diff(tracks.time_s)[joined]
    interval_s = float(np.median(gaps_s))
    longest_s = float(np.clip(5 * interval_s, *_GAPS_S))
    if breaks := int((gaps_s > longest_s).sum()):
        reading.notices.append(
            f"Vehicles in {reading.path} are absent during {breaks:,} gaps of over {longest_s:g} s."
        )
    if not _motion_agrees(tracks, joined, interval_s):
        reading.notices.append(
            f"The speeds or headings in {reading.path} do not fit its positions as m/s and degrees from "
            "north, so velocities were taken from the positions."
        )
        tracks = replace(tracks, speed_mps=tracks.speed_mps * np.nan, heading=tracks.heading * np.nan)
    return ((samples, longest_s) for samples in _by_time(tracks))


def _motion_agrees(tracks: TrafficSamples, joined: Bools, interval_s: float) -> bool:
    """Whether the stated motion adds up to the way covered, over stretches that outlast the noise."""
    moved = np.diff(tracks.place)
    stated = np.zeros_like(moved)
    for end in (tracks[:-1], tracks[1:]):
        heading = np.where(np.isnan(end.heading), np.angle(moved), end.heading)
        stated += end.speed_mps * np.exp(1j * heading) * np.diff(tracks.time_s) / 2
    known = joined & np.isfinite(stated)
    starts = np.arange(0, known.sum(), max(1, round(_STRETCH_S / interval_s)))
    moved, stated = (np.add.reduceat(legs[known], starts) for legs in (moved, stated))
    far = np.abs(moved) > _MOVING_MPS * _STRETCH_S
    # On a grid of streets a wrong convention can be right for half the way.
    return not far.any() or bool(np.mean(np.abs(stated[far] / moved[far] - 1) < 0.3) > 0.75)

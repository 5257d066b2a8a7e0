"""What the user asks for, together with what an earlier log has settled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from mmkernel.context import FACTORS
from mmkernel.errors import InputError
from mmkernel.logs.cells.files import listed
from mmkernel.logs.cells.lookup import present
from mmkernel.logs.cells.table import Source, Table
from mmkernel.logs.frame import Frame
from mmkernel.logs.options import REPAIRS, ReadOptions, Rules
from mmkernel.logs.roles import Columns, Roles, requested

Texts: TypeAlias = str | float | Sequence[str | float]
Stored: TypeAlias = Frame | Mapping[str, Any]
"""A frame, or the JSON values of one that a parameter file holds."""


@dataclass(frozen=True)
class Request:
    """The arguments of one reading, checked."""

    earlier: Frame | None
    """The frame that was given."""
    frame: Frame
    """That frame or a new one, with the options that will hold for later files."""
    rules: Rules
    named: Roles
    """The columns that this call names. So are ``marks`` and ``patterns`` its own."""
    marks: tuple[str, ...] = ()
    patterns: tuple[str, ...] = ()
    stations: Source | None = None
    tracks: tuple[Source, ...] = ()
    carrier_hz: float | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the columns that the user has named, now or earlier."""
        return sum(self.frame.columns.values(), ())

    @property
    def fixed_carrier(self) -> bool:
        """Whether Doppler is derived at the frame's one carrier, whatever a column may say."""
        return self.carrier_hz is not None or (self.earlier is not None and not self.earlier.carriers)

    def within(self, tables: Sequence[Table]) -> "Request":
        """Without those of an earlier log's columns that none of these tables has."""
        found = {
            role: names for table in tables for role, names in present(table, self.frame.columns).items()
        }
        return replace(self, frame=replace(self.frame, columns=found | self.named))


def log_request(
    stations: Source | None,
    columns: Columns | None,
    carrier_hz: float | None,
    frame: Stored | None,
    options: ReadOptions | None,
    where: str | None,
    missing: Texts,
    wide: Texts,
    track: Source | Sequence[Source] | None,
    guess: bool,
) -> Request:
    """From the arguments of :func:`read_log`."""
    earlier = None if frame is None else _as_frame(frame)
    merged = _with_carrier(earlier, carrier_hz)
    named, marks, patterns = requested(columns), _texts(missing), _texts(wide)
    rules = _rules(options, merged, guess=guess and merged.guess)
    merged = replace(
        merged,
        columns=merged.columns | named,
        where=(where or "").strip(),
        missing=tuple(dict.fromkeys((*merged.missing, *marks))),
        wide=patterns or merged.wide,
        raw_fixes=rules.raw_fixes,
        guess=rules.guess,
        hold_s=dict(rules.hold_s),
        repairs=dict(rules.repairs),
    )
    tracks = () if track is None else tuple(listed(track))
    return Request(earlier, merged, rules, named, marks, patterns, stations, tracks, carrier_hz)


def query_request(
    frame: Stored, columns: Columns | None, options: ReadOptions | None, guess: bool
) -> Request:
    """From the arguments of :func:`read_query`. Its columns may be guessed though the log's were not."""
    earlier = _as_frame(frame)
    rules = _rules(options, earlier, guess=guess and earlier.guess)
    rules = replace(rules, guess=guess, repairs={name: rules.allows(name) for name in REPAIRS})
    unread = dict.fromkeys(("rate", "propensity", "service", *(set(FACTORS) - earlier.factors)), ())
    return Request(
        earlier, replace(earlier, columns=earlier.columns | requested(columns) | unread), rules, {}
    )


def _as_frame(frame: Stored) -> Frame:
    if isinstance(frame, Frame):
        return frame
    if not isinstance(frame, Mapping):
        raise InputError(f"frame takes log.frame or params.frame, got a {type(frame).__name__}")
    return Frame.from_dict(dict(frame))


def _rules(options: ReadOptions | None, frame: Frame, *, guess: bool) -> Rules:
    rules = Rules.of(options)
    return replace(
        rules,
        guess=guess,
        raw_fixes=rules.raw_fixes or frame.raw_fixes,
        hold_s=frame.hold_s | dict(rules.hold_s),
        repairs=frame.repairs | dict(rules.repairs),
        raw_rows=frame.raw_rows,
        raw_rewards=frame.raw_rewards,
    )


def _texts(values: Texts) -> tuple[str, ...]:
    return tuple(map(str, [values] if isinstance(values, str | int | float) else values or ()))


def _with_carrier(frame: Frame | None, carrier_hz: float | None) -> Frame:
    if frame is None:
        return Frame() if carrier_hz is None else Frame(carrier_hz=float(carrier_hz))
    if carrier_hz is not None and (frame.carriers or carrier_hz != frame.carrier_hz):
        used = "the log's own carriers" if frame.carriers else f"a carrier of {frame.carrier_hz / 1e9:g} GHz"
        raise InputError(f"the fit used {used}; leave out --carrier-ghz")
    return frame

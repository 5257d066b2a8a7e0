"""Fitted hyperparameters, and the JSON file that holds them."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mmkernel.errors import InputError
from mmkernel.files import PathLike, check_format, read_bytes, write_json
from mmkernel.kernels import MmWaveKernel
from mmkernel.kernels.formulas import ANGLE_FORMS

if TYPE_CHECKING:
    from mmkernel.gp import StationGP

FORMAT, VERSION = "mmkernel-params", 1
MAX_FILE_BYTES = 64 * 2**20
_KERNEL_FIELDS = ("angle", "angle_width", "distance_scale", "doppler_scale", "count_scale")


@dataclass(frozen=True)
class StationMean:
    """A station's name in the log, its id in the fitted contexts, and its mean reward."""

    name: str
    id: int
    mean: float

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or type(self.id) is not int:
            raise InputError(f"a station needs a text name and a whole id, not {self.name!r} and {self.id!r}")
        _check_number(f"the mean of station {self.name!r}", self.mean)


@dataclass(frozen=True, kw_only=True)
class Params:
    """Everything that a fit learns. ``None`` for ``angle`` or a scale switches that factor off.

    ``angle_width`` is in radians, and the scales are in metres, hertz and users. ``outputscale`` and
    ``noise`` are variances in the reward's unit squared. The prior mean is a station's own, or ``mean``
    for any that is not among ``stations``, plus ``distance_slope × log10(distance)``.
    ``frame`` says how the log was read, so that later files are read alike.
    """

    angle: str | None
    angle_width: float | None = None
    distance_scale: float | None
    doppler_scale: float | None
    count_scale: float | None
    station_mask: bool = True
    outputscale: float
    noise: float
    distance_slope: float = 0.0
    mean: float = 0.0
    stations: tuple[StationMean, ...] = ()
    frame: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.angle is not None and self.angle not in ANGLE_FORMS:
            raise InputError(f"angle must be one of {', '.join(ANGLE_FORMS)} or null, not {self.angle!r}")
        if self.angle == "tapered":
            _check_number("angle_width", self.angle_width, above=0, at_most=math.pi)
        elif self.angle_width is not None:
            raise InputError("angle_width belongs to the tapered angle form alone")
        for name, floor in (("distance_scale", 0), ("doppler_scale", 0), ("count_scale", 1)):
            if getattr(self, name) is not None:
                _check_number(name, getattr(self, name), above=floor)
        if not isinstance(self.station_mask, bool):
            raise InputError(f"station_mask must be true or false, not {self.station_mask!r}")
        _check_number("outputscale", self.outputscale, above=0)
        _check_number("noise", self.noise, above=0)
        _check_number("distance_slope", self.distance_slope)
        _check_number("mean", self.mean)
        if not isinstance(self.frame, dict | None):
            raise InputError("frame must be an object or null")
        for key in ("name", "id"):
            if len({getattr(station, key) for station in self.stations}) < len(self.stations):
                raise InputError(f"two stations have the same {key}")

    def kernel(self) -> MmWaveKernel:
        """A new float64 kernel with these scales and unit variance."""
        return MmWaveKernel(**self._kernel_options(), station_mask=self.station_mask).double()

    def gp(self, station_names: Sequence[str] | None = None) -> StationGP:
        """A new, empty ``StationGP`` in the reward's own unit.

        Station ids are those of the fitted contexts. For another log, pass its ``station_names``:
        means are then matched by name.
        """
        from mmkernel.fitting.slope import SlopedGP

        kernel, means = self.kernel(), self.station_means(station_names)
        if station_names is not None:
            means = dict.fromkeys(range(len(station_names)), self.mean) | means
            kernel.station_mask |= len(station_names) > 1
        return SlopedGP(kernel, self.noise, means or self.mean, self.outputscale, self.distance_slope)

    def station_means(self, station_names: Sequence[str] | None = None) -> dict[int, float]:
        """The mean of each station that the fit saw, by its id there or its index in ``station_names``."""
        if station_names is None:
            return {station.id: station.mean for station in self.stations}
        known = {station.name: station.mean for station in self.stations}
        return {index: known[name] for index, name in enumerate(station_names) if name in known}

    def policy_options(self) -> dict[str, Any]:
        """Options for ``dk-ucb`` and ``dk-ucb-compact``, whose noise is relative to unit prior variance."""
        return {**self._kernel_options(), "noise": self.noise / self.outputscale}

    def to_dict(self) -> dict[str, Any]:
        """The content of the parameter file, as plain values."""
        values = {**asdict(self), "stations": [asdict(station) for station in self.stations]}
        return {"format": FORMAT, "version": VERSION, **values}

    def save(self, path: PathLike) -> None:
        """Write the parameter file atomically."""
        try:
            write_json(path, self.to_dict())
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from error

    def _kernel_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _KERNEL_FIELDS}


def load_params(path: PathLike) -> Params:
    """Read a parameter file written by ``mmkernel fit`` or :meth:`Params.save`."""
    document = _read_json(Path(path))
    check_format(document, path, FORMAT, VERSION)
    values = {key: value for key, value in document.items() if key not in ("format", "version")}
    try:
        _check_keys(values, Params, "the file")
        if not isinstance(values["stations"], list):
            raise InputError("stations must be a list")
        for station in values["stations"]:
            _check_keys(station, StationMean, "a station")
        return Params(**{**values, "stations": tuple(StationMean(**row) for row in values["stations"])})
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read_json(path: Path) -> Any:
    content = read_bytes(path, MAX_FILE_BYTES, "a parameter file")
    try:
        return json.loads(content)  # given bytes, json detects byte-order marks and UTF-16
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON parameter file: {error}") from error


def _check_keys(values: Any, record: type, what: str) -> None:
    expected = [field.name for field in fields(record)]
    if not isinstance(values, dict):
        raise InputError(f"{what} must be an object with the keys {', '.join(expected)}")
    if unknown := [key for key in values if key not in expected]:
        raise InputError(f"{what} has the unknown key {unknown[0]!r}; the keys are {', '.join(expected)}")
    if missing := [key for key in expected if key not in values]:
        raise InputError(f"{what} lacks the key {missing[0]!r}")


def _check_number(name: str, value: Any, above: float = -math.inf, at_most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not above < value <= at_most:
        limit = "" if at_most == math.inf else f" and at most {at_most:g}"
        raise InputError(f"{name} must be above {above:g}{limit}, not {value!r}")

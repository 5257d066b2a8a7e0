"""Fitted hyperparameters, and the JSON file that holds them."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from gpytorch.kernels import Kernel

from mmkernel.basics import check_choice, check_keys, check_range, from_plain, to_plain
from mmkernel.errors import InputError
from mmkernel.fitting.blocks import SCALE_COLUMNS
from mmkernel.fitting.model.blend import Blend
from mmkernel.fitting.model.covariates import spell
from mmkernel.fitting.model.given import warn
from mmkernel.fitting.model.members import Term
from mmkernel.fitting.model.stored_kernel import UserKernel
from mmkernel.geo import displaced
from mmkernel.gp import StationMeans
from mmkernel.io import PathLike, check_format, read_bytes, write_json, writing
from mmkernel.kernels import ANGLE_FORMS, MmWaveKernel

if TYPE_CHECKING:
    from mmkernel.fitting.model.blended import BlendedGP
    from mmkernel.gp import StationGP

FORMAT = "mmkernel-params"
VERSION = 4
MAX_FILE_BYTES = 256 * 2**20

_KEYS_SINCE = {"blend": 2, "user_kernel": 3, "effects_variance": 4}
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
    """All that a fit learns: the paper's kernel or the user's, alone, and in ``blend`` the whole model.

    ``None`` for ``angle`` or a scale switches that factor off.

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
    blend: Blend | None = None
    """If there is one, `predict` and :meth:`model` use it, and none of the values above."""
    user_kernel: UserKernel | None = None
    effects_variance: float = 0.0
    """What the covariates and buildings explain. The kernel and ``noise`` are fitted net of it, so to a model
    that is not told of them, such as :meth:`gp` or a bandit, it is more noise."""

    def __post_init__(self) -> None:
        if self.angle is not None:
            check_choice("angle", self.angle, ANGLE_FORMS)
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
        check_range("effects_variance", self.effects_variance, 0)
        _check_number("distance_slope", self.distance_slope)
        _check_number("mean", self.mean)
        if not isinstance(self.frame, dict | None):
            raise InputError("frame must be an object or null")
        for key in ("name", "id"):
            if len({getattr(station, key) for station in self.stations}) < len(self.stations):
                raise InputError(f"two stations have the same {key}")

    def kernel(self) -> Kernel:
        """A new float64 ``MmWaveKernel`` with these scales and unit variance, or a copy of the user's.

        Either way, ``outputscale`` times this kernel is the fitted covariance, in the reward's unit squared.
        """
        if (own := self.user_kernel) is None or own.described:
            return MmWaveKernel(**self._kernel_options(), station_mask=self.station_mask).double()
        if own.instance is None:
            raise InputError(
                f"this fit is of a {own.name} that only your code can build; in Python, open it with "
                "load_params(path, kernel=your_kernel)"
            )
        return copy.deepcopy(own.instance)

    def term(self) -> Term:
        """The kernel and its output scale, as a term of a blend's member."""
        if self.user_kernel is not None:
            return Term("all", self.outputscale, own=True)
        scales = {name: scale for name in SCALE_COLUMNS if (scale := getattr(self, name)) is not None}
        return Term("station", self.outputscale, scales, self.angle)

    def gp(self, station_names: Sequence[str] | None = None) -> StationGP:
        """A new, empty ``StationGP`` in the reward's own unit.

        Station ids are those of the fitted contexts. For another log, pass its ``station_names``:
        means are then matched by name.
        """
        from mmkernel.gp import StationGP

        kernel = self.kernel()
        means = self.station_means(station_names)
        if self.user_kernel is None:
            kernel.station_mask |= len(station_names or ()) > 1
        warn(self._unused_effects())
        mean = StationMeans(means, self.mean, self.distance_slope)
        return StationGP(kernel, self._whole_noise, mean, self.outputscale)

    def model(self, station_names: Sequence[str] | None = None, **options: Any) -> BlendedGP | StationGP:
        """The whole fitted model, as a new, empty BoTorch model; :meth:`gp` if only the kernel was fitted.

        Give it a log's rows with ``update(contexts, rewards)``. ``station_names`` is as for :meth:`gp`,
        and ``options`` are those of :class:`BlendedGP`, such as ``covariates``.
        """
        from mmkernel.fitting.model.blended import BlendedGP

        if self.blend is None:
            check_keys(options, (), noun="option")
            return self.gp(station_names)
        return BlendedGP(self.blend, station_names, kernel=self.user_kernel and self.kernel(), **options)

    def covariate_values(self, given: Mapping[str, object] | None = None) -> dict[str, str]:
        """A value for each of the fit's covariates, as text: the one ``given``, or the typical one."""
        values: dict[str, object] = (
            {one.name: one.typical for one in self.blend.covariates} if self.blend else {}
        )
        check_keys(given or (), values, noun="covariate")
        return {name: spell(value) for name, value in (values | dict(given or {})).items()}

    def masts(self) -> dict[str, tuple[float, float]]:
        """The learned masts by station name, in the log's coordinates: longitude and latitude, or x and y."""
        found = {}
        frame = self.frame or {}
        for place in self.blend.places if self.blend else ():
            if place.mast_m and (point := frame.get("points", {}).get(place.name)):
                ((east, north),) = displaced(np.array([point]), np.array([place.mast_m]), frame["geographic"])
                found[place.name] = float(east), float(north)
        return found

    def station_means(self, station_names: Sequence[str] | None = None) -> dict[int, float]:
        """The mean of each station that the fit saw, by its id there or its index in ``station_names``."""
        if station_names is None:
            return {station.id: station.mean for station in self.stations}
        known = {station.name: station.mean for station in self.stations}
        return {index: known[name] for index, name in enumerate(station_names) if name in known}

    @property
    def relative_slope(self) -> float:
        """``distance_slope`` as a bandit takes it: in standard deviations, and by the natural logarithm."""
        return self.distance_slope / math.log(10) / math.sqrt(self.outputscale + self._whole_noise)

    def policy_options(self) -> dict[str, Any]:
        """Options for ``dk-ucb`` and ``dk-ucb-compact``, whose noise is relative to unit prior variance."""
        if (own := self.user_kernel) is not None and not own.described:
            raise InputError(
                f"options cannot describe a {own.name}; in Python, use DKUCB(kernel=params.kernel())"
            )
        return {**self._kernel_options(), "noise": self._whole_noise / self.outputscale}

    def to_dict(self) -> dict[str, Any]:
        """The content of the parameter file, as plain values."""
        return {"format": FORMAT, "version": VERSION, **to_plain(self)}

    def save(self, path: PathLike) -> None:
        """Write the parameter file atomically."""
        with writing(path):
            write_json(path, self.to_dict())

    @property
    def _whole_noise(self) -> float:
        return self.noise + self.effects_variance

    def _unused_effects(self) -> list[str]:
        """A notice, if the fit knew of more than a context holds."""
        if self.blend is None:
            return []
        names = [one.name for one in self.blend.covariates] + ["the buildings"] * bool(self.blend.buildings)
        notice = (
            f"This GP is not told of {' or '.join(names)}, whose effect counts as noise; model() uses it."
        )
        return [notice] if names else []

    def _kernel_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _KERNEL_FIELDS}


def load_params(path: PathLike, kernel: Kernel | None = None) -> Params:
    """Read a parameter file written by ``mmkernel fit`` or :meth:`Params.save`.

    If the fit had a ``kernel`` of your own, pass one that is built alike. It gets the fitted values.
    """
    document = _read_json(Path(path))
    check_format(document, path, FORMAT, VERSION)
    values = {key: value for key, value in document.items() if key not in ("format", "version")}
    later = {key for key, version in _KEYS_SINCE.items() if version > document["version"]}
    required = {field.name for field in fields(Params)} - later
    try:
        params = from_plain(Params, values, noun="key")
        if missing := required - values.keys():
            raise InputError(f"the key {min(missing)} is missing")
        if kernel is not None:
            if params.user_kernel is None:
                raise InputError("this fit had no kernel of your own; params.kernel() builds the paper's")
            params.user_kernel.load_into(kernel)
        return params
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read_json(path: Path) -> Any:
    content = read_bytes(path, MAX_FILE_BYTES, "a parameter file")
    try:
        return json.loads(content)  # given bytes, json detects byte-order marks and UTF-16
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON parameter file: {error}") from error


def _check_number(name: str, value: object, above: float = -math.inf, at_most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not above < value <= at_most:
        limit = "" if at_most == math.inf else f" and at most {at_most:g}"
        raise InputError(f"{name} must be above {above:g}{limit}, not {value!r}")

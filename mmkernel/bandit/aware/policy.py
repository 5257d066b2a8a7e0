"""The aware variant as users build, save and load it. The algorithm itself is in ``algorithm.py``."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy.typing import ArrayLike

from mmkernel.bandit.aware.algorithm import Aware
from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.pacing import LOG_PASSES
from mmkernel.bandit.aware.settings import FACTORS_OFF, AwareSettings, starting_scales
from mmkernel.bandit.fitted import FitSource, own_kernel, params_of, with_params
from mmkernel.bandit.inputs import Width
from mmkernel.bandit.layout import checked_stations
from mmkernel.bandit.network import Transport
from mmkernel.bandit.options import blamed_on, build_settings, check_names
from mmkernel.bandit.settings import AWARE_KERNEL
from mmkernel.bandit.shell.calls import Shell, in_turn
from mmkernel.bandit.shell.kernel_record import KernelRecord, stored_kernel
from mmkernel.basics import one_thread
from mmkernel.context import DISTANCE, STATION, WIDTH
from mmkernel.errors import InputError
from mmkernel.geo import Depths
from mmkernel.gp import Placement
from mmkernel.io import PathLike, State
from mmkernel.kernels import MmWaveKernel, kernel_scales

_KIND = "dk-ucb-aware"


class AwareUCB(Shell[Aware]):
    """``dk-ucb-aware``: learns how a link's reward depends on where the other vehicles are.

    Call :meth:`select` once a period for all vehicles, and :meth:`update` whenever rewards arrive. Any
    thread may call it; calls take turns.

    Args:
        settings: Default: ``AwareSettings()``.
        kernel: Any GPyTorch kernel on contexts, for each station's map of its gain. It is evaluated in angle
            and distance, with the other columns at 0, and its output scale does not matter. Its present
            hyperparameters are copied. Default: a ``MmWaveKernel`` in angle and log distance,
            which tunes itself.
        device: Where the models live: ``"cpu"``, ``"cuda"`` or ``"auto"``.
        dtype: ``"float64"`` or ``"float32"``, for the models and messages.
        transport: Given the encoded messages being sent between vehicles and stations, returns those that
            arrive now; others may be passed to :meth:`deliver` later. By default all arrive at once.
        options: Fields of ``AwareSettings``, such as ``utility``, which overrule ``settings``. Also
            ``angle``, ``angle_width`` and ``distance_scale`` (metres, at 100 m), where the default kernel
            starts.
    """

    Settings = AwareSettings
    _FORMAT = "mmkernel-aware"
    _VERSION = 3
    _PRETRAINING_TICKS = LOG_PASSES
    _width = Width(WIDTH, "The aware variant maps places alone; for columns of your own, use DKUCB")

    def __init__(
        self,
        settings: AwareSettings | None = None,
        *,
        kernel: Kernel | str | None = None,
        device: str | torch.device = "cpu",
        dtype: str | torch.dtype = "float64",
        transport: Transport | None = None,
        **options: Any,
    ) -> None:
        if isinstance(kernel, str):  # the setting of that name
            options["kernel"] = kernel
            kernel = None
        start = {name: options.pop(name) for name in AWARE_KERNEL if name in options}
        if start and kernel is not None:
            raise InputError(f"{next(iter(start))} is for the default kernel; set it on your own instead")
        self.settings = _checked_settings(settings, options)
        self._start = _checked_start(start) if kernel is None else None
        scales = None if self._start is None else starting_scales(self._start)
        reach = np.full(4, np.inf)  # a kernel in log distance suits any, and no field has the other factors
        if kernel is None:
            kernel = MmWaveKernel(**scales or {})
        record = KernelRecord(kernel)
        if record.width > WIDTH:
            raise InputError(f"the kernel reads {record.width} columns. {self._width.remedy}")
        if scales is None:
            reach[DISTANCE - 1 - STATION] = kernel_scales(kernel)[DISTANCE - 1 - STATION]

        placement = Placement.named(device, dtype)
        with one_thread(), torch.inference_mode():
            fields = Fields(None if self.settings.kernel == "none" else kernel, scales, placement)
            algorithm = Aware(self.settings, fields, placement, transport)
        super().__init__(algorithm, record, reach, inference=True)

    @classmethod
    def from_fit(cls, fitted: FitSource, **keywords: Any) -> "AwareUCB":
        """A policy whose kernel starts from a fit's scales, or is the kernel of your own that was fitted.

        It gets none of the fit's rows; :meth:`warm_start` gives it those.

        Args:
            fitted: What ``fit`` returned, its ``params``, or the path of their file.
            keywords: The constructor's.
        """
        params = params_of(fitted)
        kernel = own_kernel(params)
        start = with_params(_KIND, {}, params) if kernel is None else {"kernel": kernel}
        return cls(**start | keywords)

    @in_turn
    def set_layout(self, stations_m: ArrayLike | Mapping[int, ArrayLike], footprints: Any = None) -> None:
        """Say where the stations and buildings are. It is optional, and best done before the first period.

        Args:
            stations_m: Metres east and north: a row for each station id from 0, or a mapping from id.
                A third column is ignored. Stations that are left out are placed from the contexts.
            footprints: Shapely polygons or ``n × 2`` outlines, in the same frame. They are used only with
                the setting ``footprints``.
        """
        stations, places = checked_stations(stations_m)
        buildings = None
        if self.settings.footprints and footprints is not None:
            from mmkernel.bandit.aware.footprints import checked_footprints  # which needs shapely

            outlines = checked_footprints(footprints)
            if len(outlines):
                buildings = Depths.around(places, outlines, self.settings.earshot_m)
        self._algorithm.set_layout(stations, places, buildings)

    @property
    def has_layout(self) -> bool:
        """Whether it knows where any station stands. A ``Player`` then leaves its layout alone."""
        stations, _ = self._algorithm.layout()
        return len(stations) > 0

    @property
    def learned(self) -> dict[str, float]:
        """What it has learned of the rewards, with the scales of its kernel if that is a ``MmWaveKernel``.

        The field's prior ``std`` and the ``noise_std`` are in the rewards' unit. ``handover_share`` is what a
        change of station loses. ``time_sharing`` runs from 0 to 1, where a station's vehicles take turns.
        The default kernel's ``distance_scale`` is in log distance. ``measurement_trust`` is the weight of a
        fresh measurement against the map, and is there once anything has been measured.
        """
        learner = self._algorithm.station_side.learner
        options = self._algorithm.stations.scales or self._kernel.options or {}
        gain, time = self._algorithm.station_side.tracking.best
        return {
            **{name: value for name, value in options.items() if isinstance(value, float)},
            "std": learner.scale.unit * learner.fields.prior_variance**0.5,
            "noise_std": learner.scale.unit * learner.tuner.noise**0.5,
            "tracking_gain": gain,
            "tracking_time": time,
            "handover_share": learner.radio.handover.item(),
            "time_sharing": learner.radio.time_sharing.item(),
            **({"measurement_trust": learner.meter.fresh_trust.item()} if learner.meter.in_use else {}),
        }

    @classmethod
    def load(
        cls,
        path: PathLike,
        kernel: Kernel | None = None,
        *,
        device: str | torch.device = "cpu",
        transport: Transport | None = None,
    ) -> "AwareUCB":
        """The policy that :meth:`save` wrote, which goes on as if it had never stopped.

        Args:
            kernel: The kernel that it was built with, if the file could not hold it.
        """
        with cls._opened(path) as document:
            if "start" not in document:
                from mmkernel.compat import upgraded_aware_document

                document = upgraded_aware_document(document, AWARE_KERNEL)
            options = dict(document["options"])
            dtype = options.pop("dtype")
            settings = build_settings(_KIND, AwareSettings, options)
            if kernel is None and document["start"] is None:
                kernel = stored_kernel(document["kernel"], path)
            start = document["start"] if kernel is None else {}
            policy = cls(settings, kernel=kernel, device=device, dtype=dtype, transport=transport, **start)
            policy.load_state_dict(document["state"])
        return policy

    def _document(self) -> State:
        return super()._document() | {"start": self._start}

    def _check_model(self, state: State) -> None:
        if self._start is not None and state["station_columns"]["scales"] is None:
            self._keep_kernel_in_metres(self._start, state)
        super()._check_model(state)

    def _keep_kernel_in_metres(self, start: State, state: State) -> None:
        """In release 0.3 these options made a fixed kernel in metres. A run that began so goes on with it."""
        kernel = MmWaveKernel(**start | FACTORS_OFF)
        record = KernelRecord(kernel)
        if "fingerprint" in state and record.matches(state["fingerprint"]):
            self._kernel = record
            self._start = None
            self._algorithm.stations.fix_kernel(kernel)

    def _adopt(self, state: State) -> None:
        self.settings = replace(self.settings, utility=self._algorithm.rewards.utility)

    def _options(self) -> State:
        return asdict(self.settings)

    def _model(self) -> State:
        return {"interferers": self.settings.interferers}

    def _upgraded(self, state: State) -> State:
        from mmkernel.bandit.aware.legacy import upgraded_state

        return upgraded_state(state, self._algorithm)


def _checked_settings(settings: AwareSettings | None, options: State) -> AwareSettings:
    if not isinstance(settings, AwareSettings | None):
        raise InputError(f"settings must be an AwareSettings, and a kernel goes in kernel=; got {settings!r}")
    if settings is not None and not options:
        return settings
    check_names(_KIND, options, [*asdict(AwareSettings()), *AWARE_KERNEL])
    return build_settings(_KIND, AwareSettings, (asdict(settings) if settings else {}) | options)


def _checked_start(given: State) -> State:
    """All the options of the default kernel, as plain values."""
    start = AWARE_KERNEL | given
    if start["angle"] != "tapered" and "angle_width" not in given:
        start["angle_width"] = None
    with blamed_on(_KIND):
        MmWaveKernel(**start)
    return {
        name: value if value is None or name == "angle" else float(value) for name, value in start.items()
    }

"""The aware variant as users build, save and load it. The algorithm itself is in ``algorithm.py``."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from numpy.typing import ArrayLike

from mmkernel.bandit.aware.algorithm import Aware
from mmkernel.bandit.aware.field import Fields
from mmkernel.bandit.aware.layout import checked_footprints, checked_stations
from mmkernel.bandit.aware.learner import LOG_PASSES
from mmkernel.bandit.aware.settings import STARTING_KERNEL, AwareSettings
from mmkernel.bandit.network import Transport
from mmkernel.bandit.options import build_settings
from mmkernel.bandit.shell.calls import Shell, in_turn
from mmkernel.bandit.shell.kernel_record import KernelRecord, stored_kernel
from mmkernel.errors import InputError
from mmkernel.geo import Depths
from mmkernel.gp import Placement
from mmkernel.io import PathLike, State
from mmkernel.kernels import MmWaveKernel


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
    """

    Settings = AwareSettings
    _FORMAT, _VERSION = "mmkernel-aware", 2
    _PRETRAINING_TICKS = LOG_PASSES

    def __init__(
        self,
        settings: AwareSettings | None = None,
        *,
        kernel: Kernel | None = None,
        device: str | torch.device = "cpu",
        dtype: str | torch.dtype = "float64",
        transport: Transport | None = None,
    ) -> None:
        self.settings = settings = AwareSettings() if settings is None else settings
        if not isinstance(settings, AwareSettings):
            raise InputError(
                f"settings must be an AwareSettings, and a kernel goes in kernel=; got {settings!r}"
            )
        scales = STARTING_KERNEL if kernel is None else None
        kernel = MmWaveKernel(**STARTING_KERNEL) if kernel is None else kernel
        record, placement = KernelRecord(kernel), Placement.named(device, dtype)
        with self._computing():
            fields = Fields(None if settings.kernel == "none" else kernel, scales, placement)
            algorithm = Aware(settings, fields, placement, transport)
        super().__init__(algorithm, record)

    @in_turn
    def set_layout(self, stations_m: ArrayLike | Mapping[int, ArrayLike], footprints: Any = None) -> None:
        """Say where the stations and buildings are. It is optional, and best done before the first period.

        Args:
            stations_m: Metres east and north: a row for each station id from 0, or a mapping from id.
                A third column is ignored. Stations that are left out are placed from the contexts.
            footprints: Shapely polygons or ``n × 2`` outlines, in the same frame. They are used only with
                the setting ``footprints``.
        """
        (stations, places), buildings = checked_stations(stations_m), None
        wanted = self.settings.footprints and footprints is not None
        if wanted and len(outlines := checked_footprints(footprints)):
            buildings = Depths.around(places, outlines, self.settings.earshot_m)
        self._algorithm.station_side.set_layout(stations, places, buildings)

    @property
    def learned(self) -> dict[str, float]:
        """What it has learned of the rewards, with the scales of its kernel if that is a ``MmWaveKernel``.

        The field's prior ``std`` and the ``noise_std`` are in the rewards' unit. ``handover_share`` is what a
        change of station loses. ``time_sharing`` runs from 0 to 1, where a station's vehicles take turns.
        The default kernel's ``distance_scale`` is in log distance.
        """
        side = self._algorithm.station_side
        options = self._algorithm.stations.scales or self._kernel.options or {}
        learner, (gain, time) = side.learner, side.tracking.best
        return {
            **{name: value for name, value in options.items() if isinstance(value, float)},
            "std": learner.scale.unit * learner.fields.prior_variance**0.5,
            "noise_std": learner.scale.unit * learner.noise**0.5,
            "tracking_gain": gain,
            "tracking_time": time,
            "handover_share": learner.radio.handover.item(),
            "time_sharing": learner.radio.time_sharing.item(),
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
            if "options" not in document:
                from mmkernel.compat import upgraded_aware_document

                document = upgraded_aware_document(document)
            elif kernel is None:
                kernel = stored_kernel(document["kernel"], path)
            options = dict(document["options"])
            dtype = options.pop("dtype")
            settings = build_settings("dk-ucb-aware", AwareSettings, options)
            policy = cls(settings, kernel=kernel, device=device, dtype=dtype, transport=transport)
            policy.load_state_dict(document["state"])
        return policy

    def _adopt(self, state: State) -> None:
        self.settings = replace(self.settings, utility=self._algorithm.station_side.learner.utility)

    @contextmanager
    def _computing(self) -> Iterator[None]:
        """It learns by autograd, and keeps no graph, whatever mode the caller is in."""
        with super()._computing(), torch.inference_mode():
            yield

    def _options(self) -> State:
        return asdict(self.settings)

    def _model(self) -> State:
        return {"interferers": self.settings.interferers}

    def _upgraded(self, state: State) -> State:
        from mmkernel.compat import upgraded_aware_state

        return upgraded_aware_state(state, self._algorithm)

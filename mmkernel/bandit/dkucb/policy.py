"""DK-UCB as users build, save and load it. The algorithm itself starts in ``algorithm.py``."""

from dataclasses import asdict, replace
from typing import Any

import torch
from gpytorch.kernels import Kernel

from mmkernel.bandit.dkucb.compact import Compact
from mmkernel.bandit.dkucb.exact import Exact
from mmkernel.bandit.dkucb.self_tuning import SelfTuning
from mmkernel.bandit.fitted import FitSource, fitted_dkucb, params_of
from mmkernel.bandit.inputs import Width
from mmkernel.bandit.network import Transport
from mmkernel.bandit.options import build_settings
from mmkernel.bandit.settings import COMPACT_KERNEL, EXACT_KERNEL, CompactSettings, ExactSettings
from mmkernel.bandit.shell.calls import Shell, in_turn
from mmkernel.bandit.shell.kernel_record import KernelRecord, stored_kernel
from mmkernel.context import WIDTH
from mmkernel.errors import InputError
from mmkernel.gp import KEY_WIDTH, Placement
from mmkernel.io import PathLike, State
from mmkernel.kernels import MmWaveKernel, freeze, kernel_scales

_BUILT_IN = ("noise", "inducing_points", "self_tuning", "utility")  # part of what was learned
_CARRIED = ("prior_level", "adaptive")  # settings that a state brings, since older ones differ in them
_OTHER_WIDTH = (
    "The kernel sets the width for good, and this one reads {} columns. To have one of your own read, "
    "name it in active_dims, as in MmWaveKernel(active_dims=range(5)) * RBFKernel(active_dims=[5])"
)


class DKUCB(Shell[Exact | Compact]):
    """Distributed kernelised UCB: each vehicle learns from its rewards and from what stations send it.

    Call :meth:`select` once a period for all vehicles, and :meth:`update` whenever rewards arrive.
    Vehicles and stations appear with their first context. Any thread may call; calls take turns.

    Args:
        kernel: Any GPyTorch kernel on contexts, for standardised rewards. Its present hyperparameters are
            copied. Stations are kept apart, with a warning if it is not zero across them. Default: a
            ``MmWaveKernel`` tuned for the variant. If it reads columns after the five, such as a height or a
            beam, every context has those too.
        compact: False is the paper's Algorithm 1. True exchanges bounded summaries in place of
            samples, which learns more and costs the same in every period.
        device: Where the posteriors live: ``"cpu"``, ``"cuda"`` or ``"auto"``.
        dtype: ``"float64"`` or ``"float32"``, for posteriors and messages.
        transport: Given the encoded messages being sent, returns those that arrive now; others may be
            passed to :meth:`deliver` later. By default all arrive at once.
        settings: Fields of ``ExactSettings`` or ``CompactSettings``, such as ``noise``, ``alpha`` and
            ``sync_threshold``.
    """

    _FORMAT = "mmkernel-bandit"
    _VERSION = 4

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        compact: bool = False,
        device: str | torch.device = "cpu",
        dtype: str | torch.dtype = "float64",
        transport: Transport | None = None,
        **settings: Any,
    ) -> None:
        if kernel is None:
            kernel = MmWaveKernel(**(COMPACT_KERNEL if compact else EXACT_KERNEL))
        record = KernelRecord(kernel)
        placement = Placement.named(device, dtype)
        scales = kernel_scales(kernel, record.width)
        no_contexts = placement.like.new_empty(0, record.width)
        self._frozen = frozen = freeze(kernel, no_contexts, one_station=True)
        algorithm: Exact | Compact
        if not compact:
            exact = build_settings("dk-ucb", ExactSettings, settings)
            algorithm = Exact(exact, frozen, placement, transport, record.width - WIDTH)
        elif frozen.indefinite:
            raise InputError("the compact variant needs a valid kernel: use angle='projected' or 'tapered'")
        elif not (bounded := build_settings("dk-ucb-compact", CompactSettings, settings)).self_tuning:
            algorithm = Compact(bounded, frozen, placement, transport, scales)
        elif isinstance(kernel, MmWaveKernel) and record.options:
            algorithm = SelfTuning(bounded, frozen, placement, transport, record.options)
        else:
            raise InputError("self_tuning needs a plain MmWaveKernel, whose scales it learns")
        algorithm.supervisor.allow_for_own_columns(scales[KEY_WIDTH:])
        super().__init__(algorithm, record, scales)
        self._width = Width(record.width, _OTHER_WIDTH.format(record.width))

    @classmethod
    def from_fit(cls, fitted: FitSource, compact: bool = True, **keywords: Any) -> "DKUCB":
        """A bandit with a fit's kernel, and the prior mean and exploration that must go with that kernel.

        It gets none of the fit's rows; :meth:`warm_start` gives it those.

        Args:
            fitted: What ``fit`` returned, its ``params``, or the path of their file.
            compact: As for the constructor, but true by default.
            keywords: The constructor's others. A setting here overrules the fit's.
        """
        kernel, settings = fitted_dkucb(params_of(fitted), compact=compact, noise=keywords.get("noise"))
        return cls(kernel, compact=compact, **settings | keywords)

    @property
    def settings(self) -> ExactSettings | CompactSettings:
        """The settings in force, defaults and self-tuned values included."""
        return self._algorithm.settings

    @property
    def negative_variances(self) -> int:
        """How many scored variances were below zero, and taken as zero. ``angle="paper"`` causes them."""
        return self._algorithm.contacts.negative_variances

    @classmethod
    def load(
        cls,
        path: PathLike,
        kernel: Kernel | None = None,
        *,
        device: str | torch.device = "cpu",
        transport: Transport | None = None,
        **settings: Any,
    ) -> "DKUCB":
        """The bandit that :meth:`save` wrote, which goes on as if it had never stopped.

        Args:
            kernel: The kernel that it was built with, if the file could not hold it.
            settings: Settings to change from now on, such as ``station_window``.
        """
        with cls._opened(path) as document:
            kernel = stored_kernel(document["kernel"], path) if kernel is None else kernel
            bandit = cls(kernel, device=device, transport=transport, **document["options"] | settings)
            bandit.load_state_dict(document["state"])
        bandit._adopt(settings)
        return bandit

    @in_turn
    def state_dict(self) -> State:
        return super().state_dict() | {name: getattr(self.settings, name, None) for name in _CARRIED}

    def _adopt(self, values: State) -> None:
        algorithm: Any = self._algorithm
        carried = {name: values[name] for name in _CARRIED if name in values and hasattr(self.settings, name)}
        algorithm.settings = replace(algorithm.settings, **carried)
        algorithm.first_settings = replace(algorithm.first_settings, **carried)

    def _options(self) -> State:
        return {"compact": isinstance(self._algorithm, Compact), **asdict(self._algorithm.first_settings)}

    def _model(self) -> State:
        options = self._options()
        return {"compact": options["compact"], "kernel features": self._frozen.width} | {
            name: options.get(name) for name in _BUILT_IN
        }

    def _upgraded(self, state: State) -> State:
        from mmkernel.bandit.dkucb.legacy import upgraded_state

        upgraded = upgraded_state(state, self.settings, self._frozen, self._algorithm.placement)
        return self._algorithm.unmeasured_state() | upgraded

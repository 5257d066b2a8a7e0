"""From a fit to a bandit. A fitted kernel describes only what the fit's mean leaves, so more must go with it.

- The prior gets that mean's fall with distance. A log of serving cells can hide the fall, and then the usual
  one stands in.
- The fit's noise is not to change how much the bandit explores, which is α / √λ.
- An angle factor that reaches past a right angle blurs one street into the next, unless it has thousands of
  rows. The compact variant then keeps its own, and the aware variant takes none wider than its own.
"""

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

from mmkernel.bandit.settings import AWARE_KERNEL, COMPACT_KERNEL, CompactSettings, ExactSettings
from mmkernel.errors import InputError
from mmkernel.io import PathLike

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

FITTED_KINDS = ("dk-ucb", "dk-ucb-compact", "dk-ucb-aware")
"""The forms that take a fitted kernel."""

_USUAL_SLOPE = -1.0  # in a city; a steeper prior gained nothing


class _UserKernel(Protocol):
    @property
    def described(self) -> bool:
        """Whether the paper's scales describe it."""


class FittedParams(Protocol):
    """A fit's ``Params``, as a policy sees them."""

    @property
    def noise(self) -> float: ...

    @property
    def effects_variance(self) -> float: ...

    @property
    def outputscale(self) -> float: ...

    @property
    def relative_slope(self) -> float: ...

    @property
    def user_kernel(self) -> _UserKernel | None: ...

    def kernel(self) -> "Kernel": ...

    def policy_options(self) -> dict[str, Any]: ...


class _Result(Protocol):
    @property
    def params(self) -> FittedParams: ...


FitSource = _Result | FittedParams | PathLike


def params_of(fitted: FitSource) -> FittedParams:
    """The params of a fit's result, of themselves, or of the file at a path."""
    if isinstance(fitted, str | os.PathLike):
        from mmkernel import load_params

        return load_params(fitted)
    params: Any = getattr(fitted, "params", fitted)
    if not hasattr(params, "policy_options"):
        raise InputError(
            f"from_fit takes a fit's result, its params or their path; got {type(fitted).__name__}"
        )
    return params


def own_kernel(params: FittedParams) -> "Kernel | None":
    """The fitted kernel, if it is the user's own and no options describe it."""
    return None if params.user_kernel is None or params.user_kernel.described else params.kernel()


def with_params(kind: str, options: Mapping[str, Any], params: FittedParams) -> dict[str, Any]:
    """The ``options`` of one of :data:`FITTED_KINDS`, with a fit's kernel and what must go with it."""
    fitted = params.policy_options()
    width = fitted["angle_width"] or math.inf
    if kind == "dk-ucb-aware":  # which has a mean and a noise of its own
        angle = {"angle": "tapered", "angle_width": min(width, AWARE_KERNEL["angle_width"])}
        return {**options, **angle, "distance_scale": fitted["distance_scale"]}
    compact = kind == "dk-ucb-compact"
    if compact and fitted["angle"] in ("projected", "tapered") and width > math.pi / 2:
        del fitted["angle"], fitted["angle_width"]
    return _prior_and_exploration(params, fitted["noise"], compact=compact) | {**options, **fitted}


def fitted_dkucb(
    params: FittedParams, *, compact: bool, noise: float | None
) -> tuple["Kernel", dict[str, Any]]:
    """The kernel and the settings of a ``DKUCB`` from a fit. A ``noise`` replaces the fit's."""
    from mmkernel.kernels import MmWaveKernel

    kernel = own_kernel(params)
    if kernel is None:
        options = COMPACT_KERNEL | with_params("dk-ucb-compact" if compact else "dk-ucb", {}, params)
        kernel = MmWaveKernel(**{name: options[name] for name in COMPACT_KERNEL})
    if not isinstance(noise, int | float) or noise <= 0:  # the bandit itself refuses a bad one
        noise = (params.noise + params.effects_variance) / params.outputscale
    return kernel, _prior_and_exploration(params, noise, compact=compact) | {"noise": noise}


def _prior_and_exploration(params: FittedParams, noise: float, *, compact: bool) -> dict[str, Any]:
    usual = CompactSettings() if compact else ExactSettings()
    slope = params.relative_slope
    settings = {
        "alpha": usual.alpha * math.sqrt(noise / usual.noise),
        "distance_slope": max(slope, _USUAL_SLOPE) if slope < 0 else _USUAL_SLOPE,
    }
    return settings if compact else settings | {"prior_level": 1.0}

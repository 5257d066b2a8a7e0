"""The bounds that constraints and priors put on a value, and the noise that keeps within its prior's."""

import copy
import math
from typing import NamedTuple

import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import Prior
from torch import Tensor, nn

from mmkernel.errors import InputError
from mmkernel.kernels import Tethered

_MARGIN = 1e-5
"""A prior's bounds move in by this share, so that a value on one is still inside when rounded to float32."""
_CLEARANCE = 0.05
"""A start keeps this far from a bound, as a share of the bound or of the room between the two."""
_NOISE_RANGE = 1e-8, 1e4
"""A noise prior's best start is sought between these multiples of the usual one."""
_START_WIDTH = 2.0
"""How far the logarithm of that start is expected to lie from the usual one's."""


class Bounds(NamedTuple):
    """Either may be infinite. They broadcast against the value."""

    low: Tensor
    high: Tensor


def bounds_of(part: nn.Module, name: str) -> Bounds:
    """Return the bounds on the value of a raw parameter: its constraint's, within its priors' supports."""
    constraint = constraint_of(part, name)
    low, high = torch.tensor([-math.inf, math.inf], dtype=torch.float64)
    if constraint is not None:
        low = constraint.lower_bound.double()
        high = constraint.upper_bound.double()
    for prior in priors_of(part, name):
        support = _support(prior)
        low = torch.maximum(low, support.low)
        high = torch.minimum(high, support.high)
    if (low >= high).any():
        raise InputError(
            f"the prior and the constraint on {name.removeprefix('raw_')} allow no value in common"
        )
    return Bounds(low, high)


def constraint_of(part: nn.Module, name: str) -> Interval | None:
    """Return the constraint on a raw parameter, if it has one."""
    constraint = getattr(part, f"{name}_constraint", None)
    return constraint if isinstance(constraint, Interval) else None


def value_of(part: nn.Module, name: str) -> Tensor:
    """Return the value that a raw parameter stands for."""
    raw = getattr(part, name)
    constraint = constraint_of(part, name)
    return raw if constraint is None else constraint.transform(raw)


@torch.enable_grad()
def priors_of(part: nn.Module, name: str) -> list[Prior]:
    """Return the priors that are on the very value of a trained parameter, whatever they are called."""
    raw = getattr(part, name)
    value = value_of(part, name)
    found = []
    for prior, read, _ in getattr(part, "_priors", {}).values():
        seen = read(part)
        if raw.requires_grad and seen.requires_grad and torch.equal(seen.flatten(), value.flatten()):
            (gradient,) = torch.autograd.grad(seen.sum(), raw, allow_unused=True)
            found += [prior] if gradient is not None else []
    return found


def noise_likelihood(usual: float, prior: Prior | None) -> GaussianLikelihood:
    """Return Gaussian noise whose variance starts at the ``usual`` one, or where its prior has its weight."""
    if prior is None:
        return GaussianLikelihood(noise_constraint=Tethered(0, math.inf, usual))
    if not isinstance(prior, Prior):
        raise InputError(f"noise_prior must be a gpytorch.priors.Prior, not {type(prior).__name__}")
    prior = copy.deepcopy(prior)
    support = _support(prior)
    low = max(support.low.max().item(), 0.0)
    high = support.high.min().item()
    if high <= 0:
        raise InputError("noise_prior is on a variance, so it must allow values above 0")
    first = low or _NOISE_RANGE[0] * min(usual, high)
    last = high if math.isfinite(high) else _NOISE_RANGE[1] * max(usual, low)
    logs = torch.linspace(math.log(first), math.log(last), 4001, dtype=torch.float64)[1:-1]
    plausible = -0.5 * ((logs - math.log(usual)) / _START_WIDTH) ** 2
    density = prior.log_prob(logs.exp()[:, None]).flatten() + logs + plausible
    best = logs[density.nan_to_num(-math.inf).argmax()].exp()
    start = inside(best, Bounds(*best.new_tensor([low, high]))).item()
    return GaussianLikelihood(noise_prior=prior, noise_constraint=Tethered(low, high, start))


def inside(value: Tensor, bounds: Bounds) -> Tensor:
    """Return a start that is clear of the bounds. One on a bound would have no gradient to leave it by."""
    low, high = (bound.to(value) for bound in bounds)
    above_low, below_high = (_CLEARANCE * torch.minimum(high - low, bound.abs()) for bound in (low, high))
    clear_of_low = torch.maximum(value, low + above_low).where(value > low, low + above_low.clamp_min(1e-6))
    return torch.minimum(clear_of_low, high - below_high).where(high.isfinite(), clear_of_low)


def _support(prior: Prior) -> Bounds:
    """A prior that transforms its value first says nothing that can be used here."""
    try:
        support = None if getattr(prior, "_transform", None) else prior.support
    except NotImplementedError:
        support = None
    support = getattr(support, "base_constraint", support)
    low = torch.as_tensor(getattr(support, "lower_bound", -math.inf), dtype=torch.float64, device="cpu")
    high = torch.as_tensor(getattr(support, "upper_bound", math.inf), dtype=torch.float64, device="cpu")
    return Bounds(low * (1 + _MARGIN * low.sign()), high * (1 - _MARGIN * high.sign()))

"""A kernel and a mean, fixed as they were when a posterior was factorised."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mmkernel.basics import Floats
from mmkernel.context import STATION
from mmkernel.errors import InputError
from mmkernel.kernels import FastKernel, assemble, eager

Mean = float | Mapping[Any, float] | Module
"""One value, one for each station id, or a GPyTorch mean."""


def needs_graph(*tensors: Tensor) -> bool:
    """Whether a derivative by any of them may be asked for."""
    return (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)) or not eager(*tensors)


def _fixed(part: Any, like: Tensor) -> Any:
    return copy.deepcopy(part).to(like).requires_grad_(False).eval() if isinstance(part, Module) else part


class Prior:
    """Evaluates by the fast form, or by the kernel itself when a derivative by the rows is wanted.

    With ``by_station`` the caller keeps stations apart, and a value for two different stations means nothing.
    """

    def __init__(
        self, kernel: Kernel | FastKernel, like: Tensor, by_station: bool = False, mean: Mean = 0.0
    ) -> None:
        self.by_station = by_station
        self.kernel = _fixed(kernel, like)
        self._mean = _fixed(mean, like)
        self.fast = kernel if isinstance(kernel, FastKernel) else assemble(self.kernel, like, by_station)
        self._other = float(np.mean([*mean.values()] or 0.0)) if isinstance(mean, Mapping) else 0.0

    def keys(self, host: Floats) -> Floats:
        """The independent group that each of ``… × d`` rows belongs to."""
        return host[..., STATION] if self.by_station else np.zeros(host.shape[:-1])

    def mean(self, x: Tensor, host: Floats) -> Tensor | float:
        """At ``n × d`` rows, which are also given on the host, where ids are exact."""
        if isinstance(self._mean, Mapping):
            return x.new_tensor([self._mean.get(id_, self._other) for id_ in host[:, STATION].tolist()])
        return self._mean(x) if isinstance(self._mean, Module) else self._mean

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        """``… × n × m``, of ``… × n × d`` and ``… × m × d`` rows."""
        a, b = a[(None,) * (b.dim() - a.dim())], b[(None,) * (a.dim() - b.dim())]
        if needs_graph(a, b):
            return self._plain()(a, b).to_dense()
        return self.fast.gram(self.fast.features(a), self.fast.features(b))

    def variance(self, x: Tensor) -> Tensor | float:
        """At ``… × n × d`` rows."""
        if needs_graph(x):
            return self._plain()(x.flatten(0, -2), diag=True).view(x.shape[:-1])
        return self.fast.diagonal(self.fast.features(x))

    def failure(self, dtype: torch.dtype) -> InputError:
        """The error for rows whose covariance could not be factorised."""
        remedy = f"in {dtype}: raise the noise or use float64"
        cause = f"because {self.fast.indefinite}" if self.fast.indefinite else remedy
        return InputError(f"these contexts have no Cholesky factor {cause}")

    def _plain(self) -> Kernel:
        if not isinstance(self.kernel, Kernel):
            raise InputError("a fast form has no gradient by the queries: give the kernel itself")
        return self.kernel

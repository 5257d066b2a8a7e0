"""The GPyTorch glue that every kernel here shares: columns, batches and hyperparameters."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.priors import Prior
from gpytorch.settings import lazily_evaluate_kernels
from linear_operator import to_linear_operator
from torch import Tensor

from mmkernel.basics import widest_dtype
from mmkernel.errors import InputError
from mmkernel.kernels.constraint import Anchored, OutOfBoundsError

Value = float | Tensor


def differences(x1: Tensor, x2: Tensor) -> list[Tensor]:
    """For each column of ``… × n × d`` and ``… × m × d``, the ``… × n × m`` differences."""
    columns = zip(x1.movedim(-1, 0).contiguous(), x2.movedim(-1, 0).contiguous(), strict=True)
    return [a.unsqueeze(-1) - b.unsqueeze(-2) for a, b in columns]


class Hyperparameter:
    """The constrained view of ``raw_<name>``, shaped ``batch_shape × 1 × 1``; None if it is off."""

    def __init__(self, lower: float = 0.0, upper: float = math.inf) -> None:
        self.lower, self.upper = lower, upper

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, kernel: "ColumnKernel | None", owner: type | None = None) -> Any:
        return self if kernel is None else self.read(kernel)

    def __set__(self, kernel: "ColumnKernel", value: Value) -> None:
        self.write(kernel, value)

    def read(self, kernel: "ColumnKernel", like: Tensor | None = None) -> Tensor | None:
        """The value, computed in the dtype and on the device of ``like``."""
        raw = getattr(kernel, f"raw_{self.name}", None)
        if raw is None:
            return None
        return getattr(kernel, f"raw_{self.name}_constraint").transform(raw if like is None else raw.to(like))

    def write(self, kernel: "ColumnKernel", value: Value) -> None:
        """Set the value: a number, one for each batch, or a tensor of the parameter's own shape."""
        raw = getattr(kernel, f"raw_{self.name}", None)
        if raw is None:
            raise InputError(f"this kernel has no {self.name}: it was built with that factor off")
        constraint = getattr(kernel, f"raw_{self.name}_constraint")
        tensor = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        if not (constraint.check(tensor) and (tensor > 0).all() and tensor.isfinite().all()):
            raise OutOfBoundsError.of(self.name, value, constraint)
        if tensor.numel() == raw.numel() and tensor.dim() <= raw.dim():
            tensor = tensor.reshape(raw.shape)
        # Through `initialize`, Pyro's samples keep their graph and their batch dimension.
        kernel.initialize(**{f"raw_{self.name}": constraint.inverse_transform(tensor)})


class ColumnKernel(Kernel):
    """A stationary kernel on named columns. A subclass writes :meth:`_similarity`.

    ``active_dims`` is kept as the tuple ``columns`` and applied in :meth:`forward`, because GPyTorch slices
    its own buffer as if it were batched.
    """

    column_names: tuple[str, ...]
    active_dims: Tensor | None

    def __init__(
        self,
        active_dims: Sequence[int] | Tensor | None = None,
        batch_shape: Sequence[int] | None = None,
        ard_num_dims: int | None = None,
    ) -> None:
        super().__init__(batch_shape=torch.Size(batch_shape or ()))
        if ard_num_dims not in (None, len(self.column_names)):
            raise InputError(
                f"{self._expectation()} and already has its own scale for each that needs one, so "
                f"ard_num_dims can only be {len(self.column_names)}; pick the columns with active_dims"
            )
        self.columns = None if active_dims is None else tuple(torch.as_tensor(active_dims).view(-1).tolist())
        if self.columns is None:
            return
        if len(self.columns) != len(self.column_names):
            raise InputError(f"{self._expectation()}, but active_dims names {len(self.columns)}")
        # MultiTaskGP picks columns for a kernel, or a ScaleKernel, whose `active_dims` is None. So we show
        # a choice that moves no column, as a plain attribute which only a ScaleKernel round us applies.
        del self.active_dims
        shown = min(self.columns) >= 0 and not self.batch_shape
        self.active_dims = torch.arange(max(self.columns) + 1) if shown else None

    @property
    def is_stationary(self) -> bool:
        return True

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        x1 = x1.unsqueeze(-1) if x1.dim() == 1 else x1
        x2 = x1 if x2 is None else x2.unsqueeze(-1) if x2.dim() == 1 else x2
        x1, x2 = self.assigned_columns(x1), self.assigned_columns(x2)
        self.check_columns(x1.shape[-1])  # now, not when the lazy result is first used
        self.check_columns(x2.shape[-1])
        if diag:
            return self.forward(x1, x2, diag=True, **params)
        if lazily_evaluate_kernels.on():
            return LazyEvaluatedKernelTensor(x1, x2, kernel=self, **params)
        return to_linear_operator(self.forward(x1, x2, **params))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """``… × n × m`` similarities of ``… × n × d`` and ``… × m × d`` inputs; ``… × n`` with ``diag``."""
        if params.get("last_dim_is_batch"):
            raise InputError(f"{self._expectation()}, so last_dim_is_batch has no meaning for it")
        whole = not (x1.is_floating_point() or x2.is_floating_point())
        x1, x2 = self.select_columns(x1), self.select_columns(x2)
        result = self._similarity((x1 - x2).unsqueeze(-1).unbind(-2)) if diag else self._matrix(x1, x2)
        batch = torch.broadcast_shapes(result.shape[:-2], self.batch_shape)
        result = (result.to(self.dtype) if whole else result).expand(*batch, *result.shape[-2:]).contiguous()
        return result.squeeze(-1) if diag else result

    def assigned_columns(self, x: Tensor) -> Tensor:
        """``x``, or the columns that a model has assigned to a kernel which had chosen none."""
        return x if self.columns is not None or self.active_dims is None else x[..., self.active_dims]

    def select_columns(self, x: Tensor) -> Tensor:
        """The columns of ``x`` that this kernel reads, in its own order."""
        self.check_columns(x.shape[-1])
        x = x if x.is_floating_point() else x.to(widest_dtype(x.device))  # float32 would merge large ids
        return x if self.columns is None else torch.stack([x[..., at] for at in self.columns], -1)

    def check_columns(self, width: int) -> None:
        """Refuse rows of ``width`` columns if this kernel cannot read them."""
        if self.columns is None and width != len(self.column_names):
            raise InputError(f"{self._expectation()}, got {width}; pick them with active_dims")
        if self.columns is not None and not all(-width <= column < width for column in self.columns):
            raise InputError(f"{self._expectation()} at active_dims {self.columns}, got only {width}")

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set[Any], prefix: str) -> None:
        """Take Pyro's samples as a batch. Values that were not sampled join it, so that it can be indexed."""
        super().local_load_samples(samples_dict, memo, prefix)
        for parameter in self.parameters(recurse=False):
            parameter.data = parameter.data.expand(*self.batch_shape, *parameter.shape[-2:]).clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        missing = rest[2]
        if self.columns is not None and (missing or f"{prefix}active_dims" in state_dict):
            from mmkernel.compat import pass_over_active_dims

            pass_over_active_dims(state_dict, prefix, missing)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __getitem__(self, index: Any) -> Kernel:
        if self.batch_shape:
            # Too many indices must raise IndexError: GPyTorch then broadcasts the batch and tries again.
            torch.empty(self.batch_shape, device=self.device)[index]
        return super().__getitem__(index)

    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._similarity(differences(x1, x2))

    def _similarity(self, deltas: Sequence[Tensor]) -> Tensor:
        """The kernel's value, from one ``… × n × m`` tensor of differences for each column."""
        raise NotImplementedError

    def _expectation(self) -> str:
        names = self.column_names
        return (
            f"{type(self).__name__} expects {len(names)} column{'s' * (len(names) > 1)} ({', '.join(names)})"
        )

    def _value(self, name: str, like: Tensor) -> Any:
        return getattr(type(self), name).read(self, like)

    def _register(
        self, name: str, value: Value | None, prior: Prior | None, constraint: Interval | None
    ) -> None:
        """Add ``raw_<name>`` with its constraint and prior, unless ``value`` is None."""
        if value is None:
            if prior is not None or constraint is not None:
                raise InputError(f"{name} is not in use, so it takes no prior or constraint")
            return
        view: Hyperparameter = getattr(type(self), name)
        if constraint is None:
            constraint = Anchored(view.lower, view.upper, float(torch.as_tensor(value).cpu().double().mean()))
        elif (constraint.upper_bound > view.upper).any():
            raise InputError(
                f"{name}_constraint must stop at {view.upper:.4g}: past it the kernel is invalid"
            )
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 1)))
        self.register_constraint(f"raw_{name}", constraint)
        if constraint.initial_value is None:
            view.write(self, value)
        if prior is not None:
            if not isinstance(prior, Prior):
                raise TypeError(f"{name}_prior must be a gpytorch.priors.Prior, got {type(prior).__name__}")
            self.register_prior(f"{name}_prior", prior, view.read, view.write)

    def _keep_placement(self) -> None:
        """GPyTorch reads dtype, device and batch from parameters: a kernel with none gets an empty one."""
        if not self._parameters:
            empty = torch.nn.Parameter(torch.empty(*self.batch_shape, 1, 0), requires_grad=False)
            self.register_parameter("placement", empty)

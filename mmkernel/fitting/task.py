"""What every stage of one fit shares."""

from dataclasses import dataclass

from gpytorch.kernels import Kernel
from gpytorch.priors import Prior

from mmkernel.fitting.runner import Runner
from mmkernel.fitting.settings import FitSettings
from mmkernel.fitting.source import Source


@dataclass(frozen=True)
class Task:
    """The rows, and what the user asked for. :func:`fit` describes the fields that it has as arguments."""

    source: Source
    settings: FitSettings
    runner: Runner
    kernel: Kernel | None
    angle: str | None
    noise_prior: Prior | None
    refine: bool
    alone: bool
    """Whether the kernel is the only member."""

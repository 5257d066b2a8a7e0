"""The kernel plus a built-in one: a curve in distance that all stations share, even one with no data.

python -m models.kernel_sum
"""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from mmkernel import MmWaveKernel
from mmkernel.context import DISTANCE
from models.data import make_rows, report


def fit_model(x: Tensor, y: Tensor) -> SingleTaskGP:
    """Fit ``n × 5`` contexts and ``n`` rewards."""
    shared = MaternKernel(nu=2.5, active_dims=[DISTANCE])
    shared.lengthscale = 200.0
    model = SingleTaskGP(x, y[:, None], covar_module=ScaleKernel(MmWaveKernel()) + ScaleKernel(shared))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def main() -> float:
    generator = torch.Generator().manual_seed(0)
    model = fit_model(*make_rows(120, generator))
    x, y = make_rows(200, generator)
    with torch.no_grad():
        return report("Sum of kernels", model.posterior(x).mean.squeeze(-1), y)


if __name__ == "__main__":
    main()

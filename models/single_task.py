"""BoTorch's ``SingleTaskGP`` on the kernel, fitted by ``fit_gpytorch_mll``.

python -m models.single_task
"""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from mmkernel import MmWaveKernel
from mmkernel.context import DISTANCE, DOPPLER
from models.data import make_rows, report


def fit_model(x: Tensor, y: Tensor) -> SingleTaskGP:
    """Fit ``n × 5`` contexts and ``n`` rewards."""
    # Ids, radians and counts must reach the kernel as they are. The other scales become shares of a range.
    normalise = Normalize(d=5, indices=[DISTANCE, DOPPLER])
    kernel = ScaleKernel(MmWaveKernel(distance_scale=0.3, doppler_scale=1.0))
    model = SingleTaskGP(x, y[:, None], covar_module=kernel, input_transform=normalise)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def main() -> float:
    generator = torch.Generator().manual_seed(0)
    model = fit_model(*make_rows(120, generator))
    x, y = make_rows(200, generator)
    with torch.no_grad():
        return report("SingleTaskGP", model.posterior(x).mean.squeeze(-1), y)


if __name__ == "__main__":
    main()

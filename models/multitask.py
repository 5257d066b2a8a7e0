"""A multitask GP: many downlink measurements help to predict an uplink that has few.

python -m models.multitask
"""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.nn.functional import pad

from mmkernel import MmWaveKernel
from models.data import make_rows, report

DOWNLINK, UPLINK = 0, 1


def fit_model(x: Tensor, y: Tensor) -> MultiTaskGP:
    """Fit ``n × 6`` inputs, a context and then its task, and ``n`` rewards. The model predicts the uplink."""
    kernel = MmWaveKernel(active_dims=range(5))
    model = MultiTaskGP(x, y[:, None], task_feature=5, covar_module=kernel, output_tasks=[UPLINK])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def main() -> float:
    generator = torch.Generator().manual_seed(0)
    (x_down, y_down), (x_up, y_up) = make_rows(60, generator), make_rows(15, generator)
    inputs = torch.cat([pad(x_down, (0, 1), value=DOWNLINK), pad(x_up, (0, 1), value=UPLINK)])
    model = fit_model(inputs, torch.cat([y_down, 0.6 * y_up]))
    x, y = make_rows(200, generator)
    with torch.no_grad():
        return report("Multitask GP, uplink", model.posterior(x).mean.squeeze(-1), 0.6 * y)


if __name__ == "__main__":
    main()

"""A sparse variational GP whose inducing points move, but keep their station ids.

python -m models.svgp
"""

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.variational import CholeskyVariationalDistribution, VariationalStrategy
from torch import Tensor

from mmkernel import MmWaveKernel
from mmkernel.context import STATION
from models.data import make_rows, report


class StationSVGP(gpytorch.models.ApproximateGP):
    """Starts from ``m × 5`` inducing contexts, among which every station needs some."""

    def __init__(self, inducing: Tensor) -> None:
        belief = CholeskyVariationalDistribution(len(inducing))
        super().__init__(VariationalStrategy(self, inducing, belief, learn_inducing_locations=True))
        self.mean = gpytorch.means.ConstantMean()
        self.covariance = gpytorch.kernels.ScaleKernel(MmWaveKernel(distance_scale=100.0, doppler_scale=1e4))

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean(x), self.covariance(x))


def fit_model(x: Tensor, y: Tensor, generator: torch.Generator, per_station: int = 16) -> StationSVGP:
    """Fit ``n × 5`` contexts and ``n`` rewards on minibatches."""
    inducing = torch.cat([x[x[:, STATION] == station][:per_station] for station in x[:, STATION].unique()])
    model, likelihood = StationSVGP(inducing).to(x), gpytorch.likelihoods.GaussianLikelihood().to(x)
    model.mean.constant = y.mean()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(y))
    # The gradient by a station id is exactly zero, so Adam leaves ids alone. Weight decay would not.
    optimiser = torch.optim.Adam(elbo.parameters(), lr=0.08)
    for _ in range(100):
        batch = torch.randint(len(y), (128,), generator=generator)
        optimiser.zero_grad()
        (-elbo(model(x[batch]), y[batch])).backward()
        optimiser.step()
    return model.eval()


def main() -> float:
    generator = torch.Generator().manual_seed(0)
    model = fit_model(*make_rows(5000, generator), generator)
    x, y = make_rows(200, generator)
    with torch.no_grad():
        return report("SVGP", model(x).mean, y)


if __name__ == "__main__":
    main()

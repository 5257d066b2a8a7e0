"""Gaussian-process posteriors and the marginal likelihood, for any GPyTorch kernel and mean.

There are four solvers, which differ in their mathematics:

- ``bank``: Cholesky factors that grow a row or a block at a time. ``stepwise`` is its single step on a CPU.
- ``batched``: thousands of small posteriors that are factorised once, in batches, and then only asked.
- ``grid``: conjugate gradients with a Kronecker covariance, for fields on a grid.
- ``conditioned``: dense and differentiable. ``likelihood`` gives its marginal likelihood.
"""

from mmkernel.gp.blocks import station_rows as station_rows
from mmkernel.gp.cells import REWARD as REWARD
from mmkernel.gp.cells import TIME as TIME
from mmkernel.gp.compact import CompactGP
from mmkernel.gp.conditioned import Conditioned
from mmkernel.gp.exact import StationGP
from mmkernel.gp.grid import GridGP as GridGP
from mmkernel.gp.grid import Readings as Readings
from mmkernel.gp.interface import FantasyGP as FantasyGP
from mmkernel.gp.interface import GaussianModel as GaussianModel
from mmkernel.gp.interface import Latent as Latent
from mmkernel.gp.likelihood import log_marginal_likelihood
from mmkernel.gp.paths import Deviations as Deviations
from mmkernel.gp.placement import Placement as Placement
from mmkernel.gp.placement import Work as Work
from mmkernel.gp.prior import Prior as Prior

__all__ = ["CompactGP", "Conditioned", "StationGP", "log_marginal_likelihood"]

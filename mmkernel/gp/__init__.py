"""Gaussian-process posteriors, means and the marginal likelihood, for any GPyTorch kernel.

There are four solvers, which differ in their mathematics:

- ``bank``: Cholesky factors that grow a row or a block at a time. ``stepwise`` is its single step on a CPU.
- ``batched``: thousands of small posteriors that are factorised once, in batches, and then only asked.
- ``grid``: conjugate gradients with a Kronecker covariance, for fields on a grid.
- ``conditioned``: dense and differentiable. ``likelihood`` gives its marginal likelihood.

``exact`` and ``compact`` are BoTorch models on top of them, and ``regression`` is what a fit trains.
``censored`` works out what to expect of the stations that a log passed over.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door
from mmkernel.gp.bank import Factor, FactorBank, Solved
from mmkernel.gp.batched import BatchedPosteriors
from mmkernel.gp.blocks import station_rows
from mmkernel.gp.cells import (
    KEY_WIDTH,
    MEAN,
    PLACE,
    REWARD,
    SAMPLE_WIDTH,
    SPREAD,
    SUMMARY_WIDTH,
    SUMS_WIDTH,
    TIME,
    WEIGHT,
    Grid,
    Occupied,
    contexts_of,
)
from mmkernel.gp.columns import Arranged, arranged, column_names
from mmkernel.gp.compact import CompactGP as CompactGP
from mmkernel.gp.conditioned import Conditioned as Conditioned
from mmkernel.gp.exact import StationGP as StationGP
from mmkernel.gp.grid import GridGP, Readings
from mmkernel.gp.interface import FantasyGP, GaussianModel, Latent
from mmkernel.gp.likelihood import log_marginal_likelihood as log_marginal_likelihood
from mmkernel.gp.model import ContextGP
from mmkernel.gp.paths import Deviations
from mmkernel.gp.placement import Placement, Work
from mmkernel.gp.prior import Prior
from mmkernel.gp.regression import Regression, StationMeans, Trend, decades, least_squares_slope
from mmkernel.gp.sums import add_at, look_up

if TYPE_CHECKING:
    from mmkernel.gp.censored import CENSORED_ITERATIONS, below, uncensor

open_door(__name__)

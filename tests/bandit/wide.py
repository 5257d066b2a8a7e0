"""Kernels and bandits on contexts with own columns, and the formulas that they are held against."""

import numpy as np
import torch
from gpytorch.kernels import IndexKernel, Kernel, RBFKernel

from mmkernel import DKUCB, MmWaveKernel
from mmkernel.kernels import DistanceKernel, StationKernel
from tests import reference
from tests.bandit import toy

NOISE = 0.1
CARRIERS_HZ = [3.5e9, 27_925_080_000.0, 39e9]


class RatioOfCarriers(Kernel):
    """Picks column 5 by itself, with no ``active_dims``."""

    def forward(self, x1, x2, diag=False, **params):
        a = x1[..., [5]].clamp_min(1.0).log()
        b = x2[..., [5]].clamp_min(1.0).log()
        return torch.exp(-self.covar_dist(a, b, diag=diag, square_dist=True) / 2)


def places():
    return MmWaveKernel(**reference.DEFAULTS, active_dims=range(5))


def rbf(scale, column=5):
    return RBFKernel(active_dims=[column]).double().initialize(lengthscale=scale)


def index_kernel(loadings=(0.8, 0.6, -0.5), column=5):
    """Bands of variance 1, of which two have the product of their loadings as their covariance."""
    loadings = torch.tensor(loadings, dtype=torch.float64)
    kernel = IndexKernel(3, active_dims=[column]).double()
    return kernel.initialize(covar_factor=loadings[:, None], var=1 - loadings**2)


def gaussian(a, b, scale):
    return np.exp(-(((a - b) / scale) ** 2) / 2)


def bands(a, b):
    loadings = np.array([0.8, 0.6, -0.5])
    return np.where(a == b, 1.0, loadings[a.astype(int)] * loadings[b.astype(int)])


# For each own column: the values that it takes, its factor, and that factor's formula.
HEIGHT = np.linspace(1, 4, 31), lambda at: rbf(1.5, at), lambda a, b: gaussian(a, b, 1.5)
TILT = np.linspace(-12, 3, 31), lambda at: rbf(5.0, at), lambda a, b: gaussian(a, b, 5.0)
INDEX = [0, 1, 2], lambda at: index_kernel(column=at), bands
LABEL = [-90_000, -80_000, 0.1], lambda at: StationKernel(active_dims=[at]), np.equal
HERTZ_AS_LABEL = CARRIERS_HZ, lambda at: StationKernel(active_dims=[at]), np.equal
HERTZ = CARRIERS_HZ, lambda at: DistanceKernel(1e10, active_dims=[at]), lambda a, b: gaussian(a, b, 1e10)
RATIO = CARRIERS_HZ, lambda at: RatioOfCarriers(), lambda a, b: gaussian(np.log(a), np.log(b), 1.0)
COLUMNS = {
    "height": [HEIGHT],
    "negative": [TILT],
    "index": [INDEX],
    "label": [LABEL],
    "hertz as a label": [HERTZ_AS_LABEL],
    "hertz": [HERTZ],
    "picked by hand": [RATIO],
    "several": [HEIGHT, INDEX, TILT],
}
SEVERAL = COLUMNS["several"]


def kernel_for(columns):
    kernel = places()
    for at, (_, factor, _) in enumerate(columns, 5):
        kernel = kernel * factor(at)
    return kernel


def bandit_for(compact, columns=SEVERAL, **options):
    return DKUCB(kernel_for(columns), compact=compact, **{"noise": NOISE, "alpha": 0.3} | options)


def plain(compact):
    """The settings that leave nothing but the GP, with all shared at once."""
    if compact:
        return {"sync_threshold": 0, "distance_prior": False, "tracking_gain": 0, "refresh": 0}
    return {"sync_threshold": 0, "prior_level": 1.0}


class Stations:
    """The stations' end, for :class:`RemoteEnd`."""

    def __init__(self, compact):
        self._side = toy.Side(bandit_for, compact, **plain(compact))

    def turn(self, t, messages):
        self._side.bandit.deliver([bytes.fromhex(message) for message in messages])
        return [reply.hex() for reply in self._side.flush()], toy.stored(self._side.bandit)

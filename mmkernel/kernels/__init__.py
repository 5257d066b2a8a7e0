"""The mmWave kernel, its factors and the station mask as GPyTorch kernels, and the way to a fast path.

``formulas`` defines each factor once. ``factors`` and ``mmwave`` are the GPyTorch modules, and ``frozen``
turns any kernel into the fast form that ``gp`` solves with.
"""

from mmkernel.kernels.bearing import BearingKernel
from mmkernel.kernels.constraint import Anchored, Tethered
from mmkernel.kernels.factors import AngleKernel, CountKernel, DistanceKernel, DopplerKernel, StationKernel
from mmkernel.kernels.formulas import ANGLE_FORMS
from mmkernel.kernels.fourier import random_features
from mmkernel.kernels.frozen import Scaled, assemble, freeze, separates_stations
from mmkernel.kernels.gaussian import GaussianKernel
from mmkernel.kernels.inputs import ContextWarning, too_large
from mmkernel.kernels.linear import SlopeKernel
from mmkernel.kernels.mmwave import MmWaveKernel
from mmkernel.kernels.own_columns import check_own_columns, kernel_width, own_correlations
from mmkernel.kernels.protocol import FastKernel
from mmkernel.kernels.scales import grid_scales, kernel_scales
from mmkernel.kernels.shadowing import DriftKernel, SectorKernel, ShadowingKernel
from mmkernel.kernels.tiled import eager

__all__ = [
    "AngleKernel",
    "ContextWarning",
    "CountKernel",
    "DistanceKernel",
    "DopplerKernel",
    "DriftKernel",
    "FastKernel",
    "MmWaveKernel",
    "SectorKernel",
    "ShadowingKernel",
    "StationKernel",
    "freeze",
    "separates_stations",
]
_INTERNAL = [
    "ANGLE_FORMS",
    "Anchored",
    "BearingKernel",
    "GaussianKernel",
    "Scaled",
    "SlopeKernel",
    "Tethered",
    "assemble",
    "check_own_columns",
    "eager",
    "grid_scales",
    "kernel_scales",
    "kernel_width",
    "own_correlations",
    "random_features",
    "too_large",
]

"""The mmWave kernel, its factors and the station mask as GPyTorch kernels, and the way to a fast path.

``formulas`` defines each factor once. ``factors`` and ``mmwave`` are the GPyTorch modules, and ``frozen``
turns any kernel into the fast form that ``gp`` solves with.
"""

from mmkernel.basics import open_door
from mmkernel.kernels.bearing import BearingKernel
from mmkernel.kernels.constraint import Anchored, Tethered
from mmkernel.kernels.factors import (
    AngleKernel as AngleKernel,
    CountKernel as CountKernel,
    DistanceKernel as DistanceKernel,
    DopplerKernel as DopplerKernel,
    StationKernel as StationKernel,
)
from mmkernel.kernels.formulas import ANGLE_FORMS
from mmkernel.kernels.fourier import random_features
from mmkernel.kernels.frozen import (
    Scaled,
    assemble,
    freeze as freeze,
    separates_stations as separates_stations,
)
from mmkernel.kernels.gaussian import GaussianKernel
from mmkernel.kernels.inputs import ContextWarning as ContextWarning, too_large
from mmkernel.kernels.linear import SlopeKernel
from mmkernel.kernels.mmwave import MmWaveKernel as MmWaveKernel
from mmkernel.kernels.own_columns import check_own_columns, kernel_width, own_correlations
from mmkernel.kernels.protocol import FastKernel as FastKernel
from mmkernel.kernels.scales import grid_scales, kernel_scales
from mmkernel.kernels.shadowing import (
    DriftKernel as DriftKernel,
    SectorKernel as SectorKernel,
    ShadowingKernel as ShadowingKernel,
)
from mmkernel.kernels.tiled import eager

open_door(__name__)

"""The mmWave kernel, its factors and the station mask as GPyTorch kernels, and the way to a fast path."""

from mmkernel.kernels.constraint import Anchored as Anchored
from mmkernel.kernels.constraint import Tethered as Tethered
from mmkernel.kernels.factors import AngleKernel, CountKernel, DistanceKernel, DopplerKernel, StationKernel
from mmkernel.kernels.formulas import ANGLE_FORMS as ANGLE_FORMS
from mmkernel.kernels.fourier import random_features as random_features
from mmkernel.kernels.frozen import freeze, separates_stations
from mmkernel.kernels.inputs import ContextWarning
from mmkernel.kernels.mmwave import MmWaveKernel
from mmkernel.kernels.protocol import FastKernel
from mmkernel.kernels.shadowing import DriftKernel, SectorKernel, ShadowingKernel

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

"""The mmWave kernel, its four factors and the station mask, as GPyTorch kernels."""

from mmkernel.kernels.factors import AngleKernel, CountKernel, DistanceKernel, DopplerKernel, StationKernel
from mmkernel.kernels.mmwave import MmWaveKernel

__all__ = ["AngleKernel", "CountKernel", "DistanceKernel", "DopplerKernel", "MmWaveKernel", "StationKernel"]

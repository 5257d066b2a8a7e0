"""Per-station Gaussian-process posteriors, exact and compact, as BoTorch models."""

from mmkernel.gp.compact import CompactGP
from mmkernel.gp.exact import StationGP

__all__ = ["CompactGP", "StationGP"]

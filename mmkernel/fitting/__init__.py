"""Fit the kernel's hyperparameters on a log, and keep them in a parameter file."""

from mmkernel.fitting.params import Params, load_params

__all__ = ["Params", "load_params"]

"""Fit a model on a log, keep it in a parameter file, and predict with it.

Names load on first use, so reading a parameter file imports neither Lightning nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mmkernel.fitting.checkpoints import StateCheckpointIO
    from mmkernel.fitting.kernel_fit import MarginalLikelihood
    from mmkernel.fitting.model import BlendedGP
    from mmkernel.fitting.params import Params, load_params
    from mmkernel.fitting.prediction import Prediction, predict, predict_log
    from mmkernel.fitting.procedure import fit
    from mmkernel.fitting.result import FitResult
    from mmkernel.fitting.settings import FitSettings

__all__ = [
    "BlendedGP",
    "FitResult",
    "FitSettings",
    "MarginalLikelihood",
    "Params",
    "Prediction",
    "StateCheckpointIO",
    "fit",
    "load_params",
    "predict",
    "predict_log",
]

_MODULES = {
    "BlendedGP": "model",
    "FitResult": "result",
    "FitSettings": "settings",
    "MarginalLikelihood": "kernel_fit",
    "Params": "params",
    "Prediction": "prediction",
    "StateCheckpointIO": "checkpoints",
    "fit": "procedure",
    "load_params": "params",
    "predict": "prediction",
    "predict_log": "prediction",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

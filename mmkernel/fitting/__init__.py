"""Fit a model on a log, keep it in a parameter file, and predict with it.

Names load on first use, so reading a parameter file imports neither Lightning nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mmkernel.fitting.kernel_fit import MarginalLikelihood
    from mmkernel.fitting.model.blended import BlendedGP
    from mmkernel.fitting.model.params import Params, load_params
    from mmkernel.fitting.model.prediction import Prediction, predict, predict_log
    from mmkernel.fitting.procedure import fit
    from mmkernel.fitting.result import FitResult
    from mmkernel.fitting.runner import StateCheckpointIO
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
    "BlendedGP": "model.blended",
    "FitResult": "result",
    "FitSettings": "settings",
    "MarginalLikelihood": "kernel_fit",
    "Params": "model.params",
    "Prediction": "model.prediction",
    "StateCheckpointIO": "runner",
    "fit": "procedure",
    "load_params": "model.params",
    "predict": "model.prediction",
    "predict_log": "model.prediction",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Fit a model on a log, keep it in a parameter file, and predict with it.

Start at ``procedure``. It takes rows from ``source``, sets some aside in ``holdout``, and lets ``selection``
choose among the candidates of ``family``, which ``runner`` trains. ``scoring`` tries the choice on the rows
that were set aside, and ``assembly`` makes the final model, which is described in ``model``.
Names load on first use, so reading a parameter file imports neither Lightning nor pandas.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.fitting.checkpoint_io import StateCheckpointIO as StateCheckpointIO
    from mmkernel.fitting.kernel_fit import MarginalLikelihood as MarginalLikelihood
    from mmkernel.fitting.model.blended import BlendedGP as BlendedGP
    from mmkernel.fitting.model.censoring import Ceiling
    from mmkernel.fitting.model.given import FitWarning as FitWarning
    from mmkernel.fitting.model.params import Params as Params, load_params as load_params
    from mmkernel.fitting.model.prediction import (
        EXACT_ROWS,
        Prediction as Prediction,
        predict as predict,
        predict_log as predict_log,
    )
    from mmkernel.fitting.plots import check_plot_path
    from mmkernel.fitting.procedure import fit as fit
    from mmkernel.fitting.regressor import Regressor as Regressor
    from mmkernel.fitting.report import report_of
    from mmkernel.fitting.result import FitResult as FitResult
    from mmkernel.fitting.runner import process_rank
    from mmkernel.fitting.settings import FitSettings as FitSettings
    from mmkernel.fitting.survey import measure_spread

open_door(__name__)

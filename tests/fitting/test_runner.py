"""Lightning's options, callbacks and loggers, over the stages of a fit."""

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint, Timer

from mmkernel import fit
from mmkernel.errors import InputError
from mmkernel.fitting import MarginalLikelihood, StateCheckpointIO
from tests.fitting.draws import draw

X, Y = draw([20, 20])
STAGES = {"holdout": 0, "kernel_only": True, "angle": "projected"}


def test_callbacks_start_afresh_in_each_stage_and_stay_the_users_own(tmp_path):
    epochs, starts = {}, []
    saver = ModelCheckpoint(tmp_path, monitor="loss")
    callbacks = [
        EarlyStopping("loss", 1e-4, patience=3),
        saver,
        LambdaCallback(on_fit_start=lambda *_: starts.append(1)),
    ]
    options = {
        "trainer_options": {"callbacks": callbacks},
        "progress": lambda stage, done, _: epochs.update({stage: done}),
    }
    result = fit(X, Y, **options, **STAGES)
    assert len(starts) == len(epochs) == len([*tmp_path.iterdir()]) == 3
    assert min(epochs.values()) >= 4
    saved = StateCheckpointIO().load_checkpoint(saver.best_model_path)
    assert saved["epoch"] < [*epochs.values()][-1] and not any("limit" in one for one in result.notices)


@pytest.mark.parametrize(
    "options",
    [
        {"callbacks": Timer()},
        {"enable_checkpointing": False},
        {"plugins": StateCheckpointIO()},
        {"callbacks": None},
    ],
)
def test_the_usual_options_leave_the_result_alone(options):
    plain = STAGES | {"refine": False}
    assert fit(X, Y, trainer_options=options, **plain).params == fit(X, Y, **plain).params


def test_a_limit_on_time_is_no_convergence_and_a_wrong_option_is_named():
    assert (
        "limit on epochs or time"
        in fit(X, Y, trainer_options={"max_time": "00:00:00:00"}, **STAGES).notices[0]
    )
    with pytest.raises(InputError, match=r"trainer_options: .*'epochs'"):
        fit(X, Y, trainer_options={"epochs": 3}, **STAGES)


def test_one_log_has_the_stages_the_scales_and_steps_that_only_rise(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "lightning.pytorch.trainer.connectors.logger_connector.logger_connector._TENSORBOARD_AVAILABLE", False
    )
    result = fit(X, Y, trainer_options={"logger": True, "default_root_dir": tmp_path}, **STAGES)
    (path,) = tmp_path.rglob("metrics.csv")
    table = pd.read_csv(path)
    assert table.step.tolist() == list(range(len(table)))
    assert table.stage.is_monotonic_increasing and table.stage.nunique() == 3
    assert table["loss/candidate projected"].notna().equals(table.stage == 0)
    for name in ("distance_scale", "noise", "outputscale"):
        assert table[name].iloc[-1] == pytest.approx(getattr(result.params, name), rel=1e-5)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("plugins", [[StateCheckpointIO()], []])
def test_a_module_loads_from_its_checkpoint(plugins, tmp_path):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(max_epochs=2, plugins=plugins, default_root_dir=tmp_path, **quiet)
    trainer.fit(module := MarginalLikelihood(X, Y))
    path = trainer.checkpoint_callback.best_model_path
    assert MarginalLikelihood.load_from_checkpoint(path, contexts=X, rewards=Y).params() == module.params()
    with pytest.raises(InputError, match="other rows"):
        MarginalLikelihood.load_from_checkpoint(path, contexts=X, rewards=np.flip(Y))

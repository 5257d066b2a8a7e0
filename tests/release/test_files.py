"""Files that a release wrote open whole, and give the predictions and choices that they gave then."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch import Trainer

import mmkernel
from mmkernel import DKUCB, MmWaveKernel, fit, load_params, read_log
from mmkernel.bandit.aware import AwareUCB
from mmkernel.cli import main
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings, MarginalLikelihood, StateCheckpointIO, predict
from mmkernel.report import summarise
from mmkernel.sim import Run, RunSettings
from mmkernel.sweep import Store, plan_cells
from tests.release import scenario

pytestmark = pytest.mark.usefixtures("stored")
VARIANTS = ["exact", "compact"]
since_0_2 = pytest.mark.parametrize("release", ["0.2.0", "0.3.0", "0.4.0"])
since_0_3 = pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
since_0_4 = pytest.mark.parametrize("release", ["0.4.0"])
NOT_REPEATABLE = ("seconds", "mmkernel", "version", "source", "key")


def assert_holds(now, then, rel=1e-6):
    """All that stood in `then` is in `now`, which may have more keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            if not key.endswith(NOT_REPEATABLE):
                assert_holds(now[key], value, rel)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, rel)
    else:
        assert now == (
            pytest.approx(then, rel=rel, abs=1e-9, nan_ok=True) if isinstance(then, float) else then
        )


def read_json(name):
    return json.loads(Path(name).read_text())


def test_parameters_open_whole_and_predict_alike(expected):
    params, log, then = (
        load_params("params.json"),
        read_log("drive.csv", stations="stations.csv"),
        expected["parameters"],
    )
    assert_holds(log.contexts.tolist(), then["contexts"])
    assert_holds(params.to_dict(), read_json("params.json"))
    assert_holds(params.policy_options(), then["policy_options"])
    (gp := params.gp()).update(log.contexts, log.rewards)
    assert_holds(scenario.moments(gp), then["gp"])
    assert_holds(vars(predict(params, log.contexts, log.rewards, scenario.rows([9])[0])), then["predict"])


@since_0_2
def test_a_large_log_is_predicted_alike(expected):
    assert_holds(scenario.large_forecasts(load_params("params.json")), expected["whole_model"]["large"])


@since_0_2
def test_the_whole_models_state_dict_loads(expected):
    model = load_params("params.json").model()
    model.load_state_dict(StateCheckpointIO().load_checkpoint("BlendedGP.npz")["state"])
    assert_holds(scenario.moments(model), expected["whole_model"]["moments"])


@since_0_3
@pytest.mark.parametrize("name", ["covariates", "own-kernel"])
def test_an_informed_fit_opens_whole_and_predicts_alike(name, expected):
    params = load_params(f"{name}.json", scenario.own_kernel() if name == "own-kernel" else None)
    assert_holds(params.to_dict(), read_json(f"{name}.json"))
    assert_holds(scenario.informed_forecast(params), expected["informed_fits"][name])


@since_0_3
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_warm_bandit_goes_on_alike(variant, expected):
    now = scenario.play(DKUCB.load(f"warm-{variant}.npz"), range(2, 12))
    assert_holds(now, expected["warm_starts"][variant])


@since_0_4
@pytest.mark.parametrize("variant", [*VARIANTS, "aware"])
def test_a_measuring_bandit_asks_and_chooses_alike(variant, expected):
    bandit = (AwareUCB if variant == "aware" else DKUCB).load(f"measuring-{variant}.npz")
    periods = 1 if variant == "aware" else 6  # after that, its steps of Adam may magnify rounding
    then = {name: values[:periods] for name, values in expected["measuring"][variant].items()}
    assert_holds(scenario.play_measuring(bandit, range(40, 40 + periods)), then, rel=1e-4)


@since_0_4
def test_stations_read_the_powers_in_stored_beacons(expected):
    stations = AwareUCB(transport=scenario.sender([]))
    stations.deliver([bytes.fromhex(one) for one in read_json("measuring-messages.json")])
    latest = stations.state_dict()["station_side"]["learner"]["powers"]["latest"]
    assert len(latest["power_db"]) >= 6
    assert_holds(latest["power_db"].tolist(), expected["measuring"]["power_db"])


@since_0_4
def test_a_fit_with_own_columns_opens_whole_and_predicts_alike(expected):
    params = load_params("wide.json", scenario.wide_kernel())
    assert_holds(params.to_dict(), read_json("wide.json"))
    assert_holds(scenario.wide_forecast(params), expected["own_columns"]["fit"])


@since_0_4
@pytest.mark.parametrize("variant", VARIANTS)
def test_own_columns_survive_in_a_saved_bandit_and_in_stored_requests(variant, expected):
    then = expected["own_columns"]
    bandit = DKUCB.load(f"wide-{variant}.npz", kernel=scenario.wide_kernel())
    assert_holds(scenario.play_wide(bandit, range(12, 18)), then[variant])

    stations = DKUCB(scenario.wide_kernel(), compact=variant == "compact")
    stations.deliver([bytes.fromhex(one) for one in read_json(f"wide-{variant}-requests.json")])
    assert_holds(scenario.play_wide(stations, range(40, 43)), then[f"{variant}-stations"])


@since_0_4
def test_a_run_on_a_log_resumes_its_checkpoint(expected):
    run = Run(RunSettings.from_dict(scenario.LOGGED_RUN))
    run.restore("logged-checkpoint.npz")
    assert run.periods_done == 4
    while not run.finished:
        run.step()
    assert_holds(summarise(run.result())["policies"], expected["logged_run"], rel=1e-5)


def test_the_predict_command_writes_the_same_table():
    assert (
        main(["predict", "places.csv", "--log", "drive.csv", "--params", "params.json", "--out", "now.csv"])
        == 0
    )
    pd.testing.assert_frame_equal(pd.read_csv("now.csv"), pd.read_csv("predicted.csv"), rtol=1e-6)


@pytest.mark.parametrize("kind", ["StationGP", "CompactGP"])
def test_a_models_state_dict_loads(kind, expected):
    state = StateCheckpointIO().load_checkpoint(f"{kind}.npz")["state"]
    if kind == "CompactGP":
        state["_extra_state"]["stations"] = dict(state["_extra_state"]["stations"])
    (gp := getattr(mmkernel, kind)(MmWaveKernel().double(), 400.0, 400.0, 1e4)).load_state_dict(state)
    assert_holds(scenario.moments(gp), expected["models"][kind])


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_bandit_goes_on_alike_even_when_saved_again(variant, expected):
    DKUCB.load(f"{variant}.npz").save("again.npz")
    for name in (f"{variant}.npz", "again.npz"):
        assert_holds(scenario.play(DKUCB.load(name), range(12, 24)), expected["bandits"][variant])


@pytest.mark.parametrize("variant", VARIANTS)
def test_stations_learn_from_stored_requests(variant, expected):
    stations = DKUCB.load(f"{variant}-stations.npz")
    for message in read_json(f"{variant}-messages.json")["requests"]:
        stations.deliver(bytes.fromhex(message))
    assert_holds(scenario.play(stations, range(40, 43)), expected["bandits"][f"{variant}-stations"])


@pytest.mark.parametrize("variant", VARIANTS)
def test_vehicles_learn_from_stored_replies(variant, expected):
    vehicles = DKUCB.load(f"{variant}-vehicles.npz", transport=scenario.sender([]))
    for message in read_json(f"{variant}-messages.json")["replies"]:
        vehicles.deliver(bytes.fromhex(message))
    assert_holds(scenario.play(vehicles, [3]), expected["bandits"][f"{variant}-vehicles"])


@since_0_2
def test_a_self_tuning_bandit_goes_on_alike(expected):
    """Its optimiser's steps differ a little from that release's, which shows once they are adopted."""
    now, then = scenario.play(DKUCB.load("self-tuning.npz"), range(60, 110)), expected["self_tuning"]
    assert now["choice"] == then["choice"]
    for part in ("mean", "std"):
        assert_holds(now[part][:40], then[part][:40])
        np.testing.assert_allclose(now[part], then[part], atol=0.02 * np.mean(then["mean"]))


@since_0_2
@pytest.mark.parametrize("name", ["aware", "aware-footprints"])
def test_an_aware_bandit_makes_the_same_next_choices_even_when_saved_again(name, release, expected):
    then = expected["aware"][name]
    AwareUCB.load(f"{name}.npz").save("again.npz")
    for path in (f"{name}.npz", "again.npz"):
        policy = AwareUCB.load(path)
        assert policy.settings.utility == ("sum" if release == "0.2.0" else "fair")
        assert_holds(policy.learned, then["learned"], rel=1e-5)
        now = scenario.play(policy, range(40, 52))
        assert now["choice"][0] == then["play"]["choice"][0]
        for part in ("mean", "std"):
            np.testing.assert_allclose(now[part][0], then["play"][part][0], rtol=1e-4)
        assert np.mean(np.equal(now["choice"], then["play"]["choice"])) > 0.9


@since_0_2
def test_an_aware_bandit_learns_from_stored_datagrams():
    policy, datagrams = AwareUCB(), [bytes.fromhex(one) for one in read_json("aware-datagrams.json")]
    policy.deliver(datagrams)
    policy.deliver(datagrams)
    assert (policy.dropped["repeated"], policy.dropped["corrupt"]) == (8, 0)
    assert 300 < policy.select(*scenario.period(2)[:2]).mean.max(axis=1).mean() < 900


@since_0_2
def test_the_default_command_resumes_its_checkpoint():
    run = Run(RunSettings.from_dict(scenario.DEFAULT_RUN))
    run.restore("default-checkpoint.npz")
    run.step()
    now, then = summarise(run.result())["policies"], read_json("default-summary.json")["policies"]
    for label in then:
        assert now[label]["cumulative_regret"] == pytest.approx(then[label]["cumulative_regret"], rel=1e-5)
    assert {label: one["measured_share"] for label, one in now.items()} == {
        label: one.get("measured_share", label == "a3") for label, one in then.items()
    }


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_an_old_checkpoint_of_other_policies_is_refused_by_their_names():
    run = Run(RunSettings.from_dict({**scenario.RUN, "policies": ["max-snr"]}))
    with pytest.raises(InputError, match="the checkpoint's policies were"):
        run.restore("checkpoint.npz")


@since_0_2
def test_a_finished_sweep_of_the_learners_is_still_there(expected):
    table = Store("learners-sweep").table(plan_cells(scenario.LEARNERS_SWEEP))
    assert_holds(table.to_dict("records"), expected["default_run"]["table"])


def test_a_summary_repeats_its_run(capsys):
    assert main(["run", "--config", "summary.json", "--json"]) == 0
    assert_holds(json.loads(capsys.readouterr().out), read_json("summary.json"), rel=1e-5)


def test_the_same_settings_resume_a_checkpoint():
    run = Run(RunSettings.from_dict(scenario.RUN))
    run.restore("checkpoint.npz")
    assert run.periods_done == 4
    while not run.finished:
        run.step()
    assert_holds(summarise(run.result())["policies"], read_json("summary.json")["policies"], rel=1e-5)


def test_a_finished_sweep_is_still_there(expected):
    table = Store("sweep").table(plan_cells(scenario.SWEEP))
    assert_holds(table.to_dict("records"), expected["run"]["table"])


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_trainer_resumes_a_fit_checkpoint(expected):
    module = MarginalLikelihood(*scenario.fit_rows())
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=20, plugins=[StateCheckpointIO()], **quiet).fit(module, ckpt_path="fit-checkpoint.npz")
    assert_holds(module.params().to_dict(), expected["fit_checkpoint"]["module"], rel=0.02)


@since_0_2
@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_checkpoint_of_minibatches_keeps_its_values_and_goes_on(expected):
    module = MarginalLikelihood(*scenario.fit_rows(), "tapered", FitSettings(**scenario.MINIBATCHES))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    for epochs in (1, 2):
        trainer = Trainer(max_epochs=epochs, plugins=[StateCheckpointIO()], **quiet)
        trainer.fit(module, ckpt_path="minibatch-checkpoint.npz")
        if epochs == 1:
            assert_holds(module.params().to_dict(), expected["whole_model"]["minibatch"], rel=1e-5)
    assert module.params().noise != pytest.approx(expected["whole_model"]["minibatch"]["noise"], rel=1e-3)


def test_a_fit_resumes_its_folder_of_checkpoints(expected):
    epochs = []
    x, y = scenario.fit_rows()
    result = fit(
        x,
        y,
        **scenario.PLAIN_FIT,
        checkpoints="fit-checkpoints",
        progress=lambda *step: epochs.append(step[1]),
    )
    assert epochs[0] == 2
    assert_holds(result.params.to_dict(), expected["fit_checkpoint"]["folder"], rel=0.02)
    assert np.isfinite(predict(result.params, x, y, x).mean).all()

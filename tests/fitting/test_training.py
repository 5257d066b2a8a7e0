import json
import os
import socket
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from lightning.pytorch import Trainer

from mmkernel import fit
from mmkernel.errors import InputError
from mmkernel.fitting import FitSettings, MarginalLikelihood, StateCheckpointIO
from mmkernel.fitting.legacy import Hyperparameters
from mmkernel.fitting.runner import Runner
from mmkernel.gp import regression as module_source
from tests.fitting.draws import TRUTH, draw

FITTED = ("angle_width", "distance_scale", "doppler_scale", "count_scale", "outputscale", "noise")
CPU = torch.device("cpu")
EXACT, BLOCKED = FitSettings(), FitSettings(exact_rows=10, block_rows=20, batch_rows=60)


def numbers(params):
    return np.array([getattr(params, name) for name in FITTED] + [s.mean for s in params.stations])


def fitted(contexts, rewards, settings=EXACT, **runner):
    module = MarginalLikelihood(contexts, rewards, "tapered", settings)
    return numbers(Runner(CPU, **runner).train("stage", module).params())


@pytest.mark.parametrize("settings", [EXACT, FitSettings(exact_rows=100, block_rows=100, batch_rows=800)])
def test_known_hyperparameters_are_recovered(settings):
    rows = draw([200] * 16)
    module = Runner(CPU).train("stage", MarginalLikelihood(*rows, "tapered", settings))
    found, true_means = numbers(module.params()), 10 * np.arange(1.0, 17)
    np.testing.assert_allclose(found[:6], numbers(TRUTH)[:6], rtol=0.3)  # draws of this size scatter by 15%
    np.testing.assert_allclose(found[6:], true_means, atol=2.5)
    true = dict(zip(FITTED, torch.tensor(numbers(TRUTH)[:6]), strict=True))
    truth = Hyperparameters(true.pop("outputscale"), true.pop("noise"), torch.tensor(true_means), true)
    likelihood = partial(module.monitored_likelihood, module.covariance)
    assert likelihood(module.values()) > likelihood(truth)


def test_units_do_not_matter():
    contexts, rewards = draw([60, 60])
    plain = fitted(contexts, rewards)
    scaled = fitted(contexts * [1, 1, 1e-3, 1e4, 1], rewards * 1e8)
    np.testing.assert_allclose(scaled, plain * [1, 1e-3, 1e4, 1, 1e16, 1e16, 1e8, 1e8], rtol=1e-5)


def test_a_large_station_is_never_factorised_whole(monkeypatch):
    sizes, real = set(), module_source.log_marginal_likelihood

    def spy(*arguments, **options):
        sizes.update(map(len, arguments[5]))
        return real(*arguments, **options)

    monkeypatch.setattr(module_source, "log_marginal_likelihood", spy)
    generator = np.random.default_rng(0)
    contexts = generator.normal(size=(50_000, 5)) * [0, 1, 1, 1, 1]
    fitted(contexts, generator.normal(size=50_000), FitSettings(block_rows=32, batch_rows=64, max_epochs=1))
    assert max(sizes) <= 32


@pytest.mark.filterwarnings("ignore")
def test_a_users_own_trainer_stops_early_and_writes_no_pickle(tmp_path):
    contexts, rewards = draw([40, 40])
    module = MarginalLikelihood(contexts, rewards, "tapered")
    trainer = Trainer(
        default_root_dir=tmp_path, accelerator="cpu", max_epochs=99, plugins=[StateCheckpointIO()]
    )
    trainer.fit(module)
    assert trainer.current_epoch < 20
    np.testing.assert_allclose(numbers(module.params()), fitted(contexts, rewards))
    with np.load(trainer.checkpoint_callback.best_model_path, allow_pickle=False) as archive:
        assert {type(archive[name]) for name in archive} == {np.ndarray}


class Stop(Exception):
    pass


@pytest.mark.parametrize("settings", [EXACT, BLOCKED])
def test_a_resumed_fit_equals_an_uninterrupted_one(tmp_path, settings):
    def stop(stage, epoch, loss):
        raise Stop

    rows, whole, resumed = draw([50, 40]), [], []
    expected = fitted(*rows, settings, progress=lambda *step: whole.append(step))
    with pytest.raises(Stop):
        fitted(*rows, settings, checkpoints=tmp_path, progress=stop)
    found = fitted(*rows, settings, checkpoints=tmp_path, progress=lambda *step: resumed.append(step))
    assert resumed == whole[1:] != []
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(fitted(*rows, settings, checkpoints=tmp_path, progress=stop), expected)


def test_a_checkpoint_of_other_rows_or_a_pickle_is_refused(tmp_path):
    contexts, rewards = draw([20, 20])
    settings = replace(EXACT, max_epochs=1)
    fitted(contexts, rewards, settings, checkpoints=tmp_path)
    with pytest.raises(InputError, match="other rows or settings"):
        fitted(contexts, rewards + 1, settings, checkpoints=tmp_path)
    torch.save({"state_dict": {}}, tmp_path / "stage.npz")
    with pytest.raises(InputError, match="not in the mmkernel-fit-checkpoint format"):
        fitted(contexts, rewards, settings, checkpoints=tmp_path)


def test_a_stage_that_an_earlier_release_built_otherwise_is_trained_again_beside_it(tmp_path):
    rows, options = draw([20, 20]), {"holdout": 0, "angle": "projected", "kernel_only": True}
    expected = fit(*rows, checkpoints=tmp_path, **options).params
    for path in tmp_path.glob("*.npz"):
        saved = StateCheckpointIO().load_checkpoint(path)
        del saved["revision"]
        other = {"fingerprint": "another recipe"} if path.name.startswith("final") else {}
        StateCheckpointIO().save_checkpoint(saved | other, path)
    stages = set()
    assert (
        fit(*rows, checkpoints=tmp_path, progress=lambda stage, *_: stages.add(stage), **options).params
        == expected
    )
    assert [stage.split()[0] for stage in stages] == ["final"] and len([*tmp_path.glob("final*")]) == 2
    with pytest.raises(InputError, match="other rows or settings"):
        fit(rows[0], rows[1] + 1, checkpoints=tmp_path, **options)


def ddp_cases(**runner):
    """Ragged stations; a sample of blocks; one block, which leaves a process idle; and a whole fit."""
    short = replace(BLOCKED, max_epochs=2)
    cases = [(draw([50, 30, 20]), EXACT), (draw([50, 30, 20]), short), (draw([40]), EXACT)]
    found = [fitted(*rows, settings, **runner) for rows, settings in cases]
    x, y = draw([20, 15])
    options = {"covariates": {"odd": np.arange(35) % 2}, "settings": short, "holdout": 0, "refine": False}
    own = fit(x, y, kernel=ScaleKernel(RBFKernel(active_dims=[2])), **options, **runner)
    return np.concatenate([*found, own.model(covariates={"odd": 0}).posterior(x[:3]).mean[:, 0]]).tolist()


def test_two_processes_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": loopback}
    command = [sys.executable, "-m", "tests.fitting.test_training", str(tmp_path)]
    subprocess.run(command, env=os.environ | env, cwd=Path(__file__).parents[2], check=True, timeout=300)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    np.testing.assert_allclose(first, ddp_cases(), rtol=1e-6)


if __name__ == "__main__":
    result = ddp_cases(trainer_options={"strategy": "ddp", "devices": 2})
    Path(sys.argv[1], f"{torch.distributed.get_rank()}.json").write_text(json.dumps(result))

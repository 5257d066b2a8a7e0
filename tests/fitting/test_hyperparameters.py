"""What the report and the picture show of a kernel."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, ScaleKernel

from eval.fit_intervals import SCALES, drawn_log
from mmkernel import MmWaveKernel, fit
from mmkernel.fitting.plots import correlations
from tests.fitting.draws import STATIONS, drive_test

PLAIN = {"holdout": 0, "refine": False}
X, Y = drawn_log(2, 60, seed=0)


def test_intervals_are_those_of_the_dense_likelihoods_expected_curvature():
    result = fit(X, Y, angle="projected", **PLAIN)
    params, x, names = result.params, torch.tensor(X), ["distance_scale", "doppler_scale", "count_scale"]

    def covariance(logs):
        distance, doppler, count, signal, noise = logs.exp()
        gaps = (x[:, None] - x).abs().unbind(-1)
        angle = MmWaveKernel("projected", None, None, None).double()(x).to_dense()
        factors = (
            torch.exp(-((gaps[2] / distance) ** 2) / 2 - gaps[3] / doppler) * (1 - gaps[4] / count).relu()
        )
        return signal * angle * factors + noise * torch.eye(len(x))

    def divergence(logs):
        normals = (torch.distributions.MultivariateNormal(0 * x[:, 0], covariance(v)) for v in (fitted, logs))
        return torch.distributions.kl_divergence(*normals)

    fitted = torch.tensor([getattr(params, name) for name in (*names, "outputscale", "noise")]).double().log()
    vague = torch.eye(len(fitted)) / 10**2  # which bounds the count's interval: these rows say nothing of it
    deviations = (torch.autograd.functional.hessian(divergence, fitted) + vague).inverse().diagonal().sqrt()
    for name, deviation in zip(names, deviations.tolist(), strict=False):
        found = result.hyperparameters[name]
        assert np.log(found.interval[1] / found.value) == pytest.approx(1.96 * deviation, rel=0.03)
        assert f"{found.value:.4g} {found.unit}" in str(result)
    assert f"interval {result.hyperparameters['distance_scale'].interval[0]:.4g} to" in str(result)
    assert len(repr(result)) < 300 and "distance_scale=" in repr(result)
    assert json.dumps(result.to_dict()["hyperparameters"], allow_nan=False)


def test_intervals_hold_the_truth():
    fits = [fit(*drawn_log(3, 80, seed), angle="tapered", **PLAIN).hyperparameters for seed in range(10)]
    held = [
        one[name].interval[0] < truth < one[name].interval[1]
        for one in fits
        for name, truth in SCALES.items()
    ]
    assert np.mean(held) >= 0.85


def test_any_kernels_values_are_listed_with_their_units():
    shape = MaternKernel(ard_num_dims=2, active_dims=[2, 3])
    turn = PeriodicKernel(active_dims=[1])
    turn.raw_period_length.requires_grad_(False)
    result = fit(X, Y, kernel=ScaleKernel(shape) + ScaleKernel(turn), **PLAIN)
    found = result.hyperparameters
    assert {name: one.unit for name, one in found.items()} == {
        "ScaleKernel1.outputscale": "× the rewards' variance",
        "MaternKernel.lengthscale[distance]": "m",
        "MaternKernel.lengthscale[doppler]": "Hz",
        "ScaleKernel2.outputscale": "× the rewards' variance",
        "PeriodicKernel.lengthscale[angle]": "rad",
        "period_length[angle]": "rad",
        "params.outputscale": "reward²",
        "noise": "reward²",
    }
    assert found["MaternKernel.lengthscale[doppler]"].value == pytest.approx(shape.lengthscale[0, 1].item())
    assert [name for name, one in found.items() if one.fixed] == ["period_length[angle]"]


@pytest.mark.parametrize(
    "kernel", [None, ScaleKernel(MmWaveKernel()), ScaleKernel(MaternKernel(active_dims=[2]))]
)
def test_the_results_kernel_and_the_files_differ_at_most_by_an_output_scale(kernel, tmp_path):
    result, x = fit(X, Y, kernel=kernel, **PLAIN), torch.tensor(X[:9])
    scaled = isinstance(getattr(kernel, "base_kernel", None), MmWaveKernel)
    factor = kernel.outputscale.item() if scaled else 1.0
    torch.testing.assert_close(
        result.kernel(x).to_dense(), factor * result.params.kernel()(x).to_dense(), rtol=1e-5, atol=1e-7
    )
    result.plot(tmp_path / "fit.svg")
    assert "difference, m" in (tmp_path / "fit.svg").read_text()


def test_the_manuals_first_lines_print_the_scales(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/fitting.md").read_text(encoding="utf-8")
    lines = page.split("```")[1].removeprefix("py\n")
    monkeypatch.chdir(tmp_path)
    drive_test(15).to_csv("drive.csv", index=False)
    STATIONS.to_csv("stations.csv", index=False)
    exec(lines, {})
    assert len([line for line in lines.splitlines() if line]) == 3
    assert re.search(r"distance_scale +[\d.]+ m", capsys.readouterr().out)


def test_a_factor_is_drawn_against_its_own_distance():
    gaps = np.array([0.0, 30.0, 60.0])
    found = correlations(ScaleKernel(MmWaveKernel(distance_scale=30.0)).double(), X[0], 2, gaps)
    np.testing.assert_allclose(found, np.exp(-((gaps / 30) ** 2) / 2))

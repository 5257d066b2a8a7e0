"""Fit and predict on the make-believe accelerator, and print the findings as JSON.

``test_device.py`` runs this file as a program.
"""

import json
import warnings

import numpy as np
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import ScaleKernel
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from mmkernel import DKUCB, MmWaveKernel, StationGP, fit
from mmkernel.fitting import FitSettings, MarginalLikelihood, predict, runner, training
from mmkernel.kernels import ShadowingKernel, check_own_columns, random_features
from tests.bandit import toy
from tests.bandit.accelerator import DEVICE, install, refusal, tally, without_float64
from tests.fitting.draws import draw

X, Y = draw([12, 20])  # blocks of two sizes, which are factorised apart
LOAD = {"load": np.arange(len(Y)) % 7}
"""With a covariate, both the kernel alone and a member of a blend are trained."""
OPTIONS = {"covariates": LOAD, "holdout": 0, "refine": False, "settings": FitSettings(max_epochs=1)}


class RemoteAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def remote_trainer(**options):
    """Lightning knows only real accelerators by name."""
    if options.get("accelerator") != "cpu":
        options |= {
            "accelerator": RemoteAccelerator(),
            "strategy": SingleDeviceStrategy(DEVICE),
            "devices": 1,
        }
    return Trainer(**options)


class Stalls(Callback):
    """Counts the stalls from one evaluation of the loss to the next, within an epoch."""

    def __init__(self):
        self.of_steps = []

    def on_train_epoch_start(self, trainer, module):
        self._before = None

    def on_after_backward(self, trainer, module):
        if self._before is not None:
            self.of_steps.append(tally["stalls"] - self._before)
        self._before = tally["stalls"]


def trained_there(here):
    stalls = Stalls()
    there = fit(X, Y, device=DEVICE, angle="projected", trainer_options={"callbacks": stalls}, **OPTIONS)
    gaps = np.subtract(there.predict(X, covariates=LOAD, device=DEVICE), here.predict(X, covariates=LOAD))
    return {"stalls": stalls.of_steps, "gap": np.abs(gaps).max()}


def on_device(values):
    return torch.tensor(values, dtype=torch.float32).to(DEVICE)


def features_gap(kernel, rows):
    """Between a kernel and the dot products of its random features."""
    x, kernel = on_device(rows), kernel.to(DEVICE)
    features = random_features(kernel, x, 20_000)(x)
    return (features @ features.T - kernel(x).to_dense()).abs().max().item()


def in_float32(blended):
    """The gaps of what works without float64, against the CPU or the kernel itself."""
    large_ids = X[:20] + np.array([4e6, 0, 0, 0, 0])
    gaps = {
        "features": features_gap(MmWaveKernel("tapered"), large_ids),
        "shadowing's features": features_gap(ShadowingKernel(), X[:20, 1:3]),
    }
    kernel = MmWaveKernel(distance_scale=33.0).to(DEVICE)
    check_own_columns(kernel, 5)
    gaps["options"] = abs(kernel.options()["distance_scale"] - 33)

    gp = StationGP(ScaleKernel(MmWaveKernel()), noise=1e-3).to(DEVICE)
    gp.update(on_device(X[:9]), on_device(X[:9, 1]))
    paths = draw_matheron_paths(gp, torch.Size([64]))(on_device(X[:9]))
    gaps["paths"] = np.abs(paths.detach().mean(0).cpu().numpy() - X[:9, 1]).max()

    with warnings.catch_warnings(action="ignore"):
        here, there = (DKUCB(MmWaveKernel("paper"), dtype="float32", device=one) for one in ("cpu", DEVICE))
    for t in range(2):
        means = [toy.step(bandit, t)[0].mean for bandit in (here, there)]
    gaps["the paper's angle"] = np.nanmax(np.abs(np.subtract(*means)))

    model = blended.model(covariates={"load": 3})
    means = [model.posterior(x).mean.numpy() for x in (on_device(X[:9]), X[:9])]
    gaps["queries of a fitted model"] = np.abs(np.subtract(*means)).max()
    return {name: float(gap) for name, gap in gaps.items()}


def refusals(blended):
    return {
        "fit": refusal(lambda: fit(X, Y, device=DEVICE)),
        "Trainer": refusal(lambda: remote_trainer(logger=False).fit(MarginalLikelihood(X, Y))),
        "predict": refusal(lambda: predict(blended.params, X, Y, X, device=DEVICE)),
        "model": refusal(lambda: blended.model().to(DEVICE)),
    }


def report():
    torch.manual_seed(0)
    blended = fit(X, Y, angle="projected", **OPTIONS)
    found = {"report": str(blended), **trained_there(blended)}
    with without_float64():
        return found | {"float32": in_float32(blended), "refusals": refusals(blended)}


if __name__ == "__main__":
    install()
    runner.Trainer = remote_trainer
    training._LBFGS_ITERATIONS = 3  # an evaluation takes a quarter of a second there
    print(json.dumps(report()))

"""Write a small file of each stored format, and what a release made of it.

Copy this folder into a checkout of the release, and run `python -m tests.release.record FOLDER` there.
Each release gets a folder of its own. Never write an existing one again.
"""

import contextlib
import gzip
import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from lightning.pytorch import Trainer

from mmkernel import DKUCB, CompactGP, MmWaveKernel, StationGP, fit, load_params, read_log
from mmkernel.bandit.aware import AwareSettings, AwareUCB
from mmkernel.bandit.registry import POLICY_NAMES, policy_options
from mmkernel.cli import main
from mmkernel.fitting import FitSettings, MarginalLikelihood, StateCheckpointIO, predict
from mmkernel.report import summarise
from mmkernel.sim import Run, RunSettings
from mmkernel.sweep import Store, plan_cells, run_cells
from tests.release import scenario, surface
from tests.sim.town import grid_town

NAMES = ["north gate", "depot", "mast 3"]


def parameters():
    x, y = scenario.rows(range(8))
    east, north = (
        part(scenario.STATIONS[x[:, 0].astype(int)] + x[:, 2] * np.exp(1j * x[:, 1]))
        for part in (np.real, np.imag)
    )
    names = np.array(NAMES)
    drive = {"time": np.arange(len(y)) // 12, "vehicle": np.arange(len(y)) // 3 % 4, "x": east, "y": north}
    log = pd.DataFrame({**drive, "station": names[x[:, 0].astype(int)], "rate": y}).round(2)
    log.to_csv("drive.csv", index=False)
    log[::9].drop(columns="rate").assign(x=lambda places: places.x + 7).to_csv("places.csv", index=False)
    stations = {"station": names, "x": scenario.STATIONS.real, "y": scenario.STATIONS.imag}
    pd.DataFrame(stations).to_csv("stations.csv", index=False)
    fit("drive.csv", stations="stations.csv").save("params.json")
    main(["predict", "places.csv", "--log", "drive.csv", "--params", "params.json", "--out", "predicted.csv"])
    log, params = read_log("drive.csv", stations="stations.csv"), load_params("params.json")
    (gp := params.gp()).update(log.contexts, log.rewards)
    found = predict(params, log.contexts, log.rewards, scenario.rows([9])[0])
    return {
        "contexts": log.contexts.tolist(),
        "gp": scenario.moments(gp),
        "predict": {"mean": found.mean.tolist(), "std": found.std.tolist()},
        "policy_options": params.policy_options(),
    }


def models():
    found = {}
    for kind in (StationGP, CompactGP):
        (gp := kind(MmWaveKernel(distance_scale=45.0).double(), 400.0, 400.0, 1e4)).update(
            *scenario.rows(range(2))
        )
        StateCheckpointIO().save_checkpoint({"state": _listed(gp.state_dict())}, f"{kind.__name__}.npz")
        found[kind.__name__] = scenario.moments(gp)
    return found


def whole_model():
    """Since 0.2: the blend's state, its forecasts of a log too large to solve, and a minibatch checkpoint."""
    log, params = read_log("drive.csv", stations="stations.csv"), load_params("params.json")
    (model := params.model()).update(log.contexts, log.rewards, time=log.time, drive=log.drive)
    StateCheckpointIO().save_checkpoint({"state": model.state_dict()}, "BlendedGP.npz")
    options = {"plugins": [StateCheckpointIO()], "logger": False, "enable_checkpointing": False}
    module = MarginalLikelihood(*scenario.fit_rows(), "tapered", FitSettings(**scenario.MINIBATCHES))
    (trainer := Trainer(max_epochs=1, **options)).fit(module)
    trainer.save_checkpoint("minibatch-checkpoint.npz", weights_only=False)
    return {
        "moments": scenario.moments(model),
        "large": scenario.large_forecasts(params),
        "minibatch": module.params().to_dict(),
    }


def informed_fits():
    """Since 0.3: the parameter files of a fit with covariates, and of one with the user's kernel."""
    x, y = scenario.rows(range(8))
    size, phone = np.arange(len(y)) % 7, np.where(np.arange(len(y)) % 5, "old", "new")
    fit(x, y + 30 * size, covariates={"size": size, "phone": phone}).save("covariates.json")
    fit(x, y, kernel=scenario.own_kernel()).save("own-kernel.json")
    return {
        "covariates": scenario.informed_forecast(load_params("covariates.json")),
        "own-kernel": scenario.informed_forecast(load_params("own-kernel.json", scenario.own_kernel())),
    }


def warm_starts():
    """Since 0.3: fair bandits that are still checking a log against their first live periods."""
    found, log = {}, read_log("drive.csv", stations="stations.csv")
    for variant in ("exact", "compact"):
        (bandit := DKUCB(compact=variant == "compact", utility="fair")).warm_start(log, stations=NAMES)
        scenario.play(bandit, range(2))
        bandit.save(f"warm-{variant}.npz")
        found[variant] = scenario.play(bandit, range(2, 12))
    return found


def measuring():
    """Since 0.4: bandits that have learned what powers mean, and the aware one's messages."""
    found = {}
    for variant, bandit in {"exact": DKUCB(), "compact": DKUCB(compact=True), "aware": AwareUCB()}.items():
        scenario.play_measuring(bandit, range(40))
        bandit.save(f"measuring-{variant}.npz")
        found[variant] = scenario.play_measuring(bandit, range(40, 46))

    messages = []
    scenario.play_measuring(AwareUCB(transport=scenario.sender(messages)), range(2))
    Path("measuring-messages.json").write_text(json.dumps([one.hex() for one in messages], indent=0))
    stations = AwareUCB(transport=scenario.sender([]))
    stations.deliver(messages)
    found["power_db"] = stations.state_dict()["station_side"]["learner"]["powers"]["latest"][
        "power_db"
    ].tolist()
    return found


def own_columns():
    """Since 0.4: a fit, bandits and their requests, with a sixth column."""
    x, y = scenario.rows(range(8))
    fit(scenario.with_heights(x), y, kernel=scenario.wide_kernel()).save("wide.json")
    found = {"fit": scenario.wide_forecast(load_params("wide.json", scenario.wide_kernel()))}
    for variant in ("exact", "compact"):
        build = partial(DKUCB, scenario.wide_kernel(), compact=variant == "compact")
        bandit = build()
        scenario.play_wide(bandit, range(12))
        bandit.save(f"wide-{variant}.npz")
        found[variant] = scenario.play_wide(bandit, range(12, 18))

        requests = []
        scenario.play_wide(build(transport=scenario.sender(requests)), range(3))
        Path(f"wide-{variant}-requests.json").write_text(
            json.dumps([one.hex() for one in requests], indent=0)
        )
        stations = build()
        stations.deliver(requests)
        found[f"{variant}-stations"] = scenario.play_wide(stations, range(40, 43))
    return found


def logged_run():
    """Since 0.4: a run with a log as its channel, in which policies measure."""
    drive = pd.read_csv("drive.csv")
    drive.assign(rsrp=(drive.rate / 20 - 100).round(2)).drop(columns="rate").to_csv("scans.csv", index=False)
    played = Run(RunSettings.from_dict(scenario.LOGGED_RUN))
    while not played.finished:
        played.step()
        if played.periods_done == 4:
            played.save("logged-checkpoint.npz")
    return summarise(played.result())["policies"]


def _listed(state):
    """JSON keys are text, so the compact model's table of stations is kept as pairs."""
    extra = state["_extra_state"]
    if isinstance(extra, dict):
        extra = {**extra, "stations": list(extra["stations"].items())}
    return {**state, "_extra_state": extra}


def bandits():
    found = {}
    for variant, options in {"exact": {}, "compact": {"compact": True, "inducing_points": 12}}.items():
        scenario.play(bandit := DKUCB(**options), range(12))
        bandit.save(f"{variant}.npz")
        found[variant] = scenario.play(bandit, range(12, 24))

        requests, replies = [], []
        vehicles = DKUCB(**options, transport=scenario.sender(requests))
        stations = DKUCB(**options, transport=scenario.sender(replies))
        stations.save(f"{variant}-stations.npz")
        scenario.play(vehicles, range(3))
        vehicles.save(f"{variant}-vehicles.npz")
        for message in requests:
            stations.deliver(message)
        sent = {"requests": [one.hex() for one in requests], "replies": [one.hex() for one in replies]}
        Path(f"{variant}-messages.json").write_text(json.dumps(sent, indent=0))
        for name, messages in (("stations", requests), ("vehicles", replies)):
            side = DKUCB.load(
                f"{variant}-{name}.npz", transport=scenario.sender([]) if name == "vehicles" else None
            )
            for message in messages:
                side.deliver(message)
            found[f"{variant}-{name}"] = scenario.play(side, [3] if name == "vehicles" else range(40, 43))
    return found


def self_tuning():
    scenario.play(bandit := DKUCB(compact=True, self_tuning=True, stay_bonus=0.1), range(60))
    bandit.save("self-tuning.npz")
    return scenario.play(bandit, range(60, 110))


def aware():
    found, masts = {}, np.column_stack([scenario.STATIONS.real, scenario.STATIONS.imag])
    for name, options in {"aware": {}, "aware-footprints": {"footprints": True, "earshot_m": 200.0}}.items():
        policy = AwareUCB(AwareSettings(**options))
        if options:
            policy.set_layout(masts, scenario.FOOTPRINTS)
        scenario.play(policy, range(40))
        policy.save(f"{name}.npz")
        found[name] = {"learned": policy.learned, "play": scenario.play(policy, range(40, 52))}

    datagrams = []
    scenario.play(AwareUCB(transport=lambda sent: datagrams.extend(sent) or sent), range(2))
    Path("aware-datagrams.json").write_text(json.dumps([one.hex() for one in datagrams], indent=0))
    return found


def default_run():
    """The default policies, and a sweep of the learners, on the map that `run` saved."""
    played = Run(RunSettings.from_dict(scenario.DEFAULT_RUN))
    while not played.finished:
        played.step()
        if played.periods_done == 7:
            played.save("default-checkpoint.npz")
    Path("default-summary.json").write_text(json.dumps(summarise(played.result()), indent=2))
    run_cells(cells := plan_cells(scenario.LEARNERS_SWEEP), Store("learners-sweep"))
    return {"table": Store("learners-sweep").table(cells).to_dict("records")}


def run():
    grid_town().save(Path("town.osm"))
    played = Run(RunSettings.from_dict(scenario.RUN))
    while not played.finished:
        played.step()
        if played.periods_done == 4:
            played.save("checkpoint.npz")
    Path("summary.json").write_text(json.dumps(summarise(played.result()), indent=2))
    run_cells(cells := plan_cells(scenario.SWEEP), Store("sweep"))
    return {"table": Store("sweep").table(cells).to_dict("records")}


def fit_checkpoint():
    Path("fit-rows.json").write_text(json.dumps(np.column_stack(scenario.rows(range(4))).tolist()))
    options = {"plugins": [StateCheckpointIO()], "logger": False, "enable_checkpointing": False}
    (trainer := Trainer(max_epochs=1, **options)).fit(MarginalLikelihood(*scenario.rows(range(4))))
    trainer.save_checkpoint("fit-checkpoint.npz", weights_only=False)
    module = MarginalLikelihood(*scenario.rows(range(4)))
    Trainer(max_epochs=20, **options).fit(module, ckpt_path="fit-checkpoint.npz")

    def stop(stage, epochs, loss):
        raise InterruptedError

    with contextlib.suppress(InterruptedError):
        fit(*scenario.rows(range(4)), **scenario.PLAIN_FIT, checkpoints="fit-checkpoints", progress=stop)
    whole = fit(*scenario.rows(range(4)), **scenario.PLAIN_FIT)
    return {"module": module.params().to_dict(), "folder": whole.params.to_dict()}


def names():
    things = {path: surface.resolve(path) for path in surface.exported()}
    return {
        "names": {
            path: {
                "": surface.parameters(thing),
                **{name: surface.parameters(getattr(thing, name, None)) for name in surface.members(thing)},
            }
            for path, thing in things.items()
        },
        "flags": surface.flags(),
        "policies": {kind: list(policy_options(kind, {})) for kind in POLICY_NAMES},
    }


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    with tempfile.TemporaryDirectory() as os.environ["MMKERNEL_CACHE"]:
        parts = (parameters, models, bandits, self_tuning, aware, run, default_run, fit_checkpoint)
        parts += (whole_model, informed_fits, warm_starts, measuring, own_columns, logged_run, names)
        lines = [f'"{part.__name__}": {json.dumps(part())}' for part in parts]
    Path("expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for cell in Path().glob("*/cells/*.json"):  # which name the map by its full path
        cell.write_text(cell.read_text().replace(f"{Path.cwd()}/", ""))
    for archive in Path().glob("*.npz"):  # mostly zeros
        archive.with_suffix(".npz.gz").write_bytes(gzip.compress(archive.read_bytes(), mtime=0))
        archive.unlink()

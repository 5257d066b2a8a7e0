from importlib import import_module

import pytest

from mmkernel import bandit, basics, context, fitting, gp, io, logs, sim
from mmkernel.bandit import network
from mmkernel.compat.imports import MOVED

RELEASED = {
    "arrays": (basics, "Bools Floats Ints"),
    "candidates": (context, "Candidates"),
    "censored": (gp, "uncensor"),
    "checks": (basics, "check_choice check_range"),
    "devices": (basics, "resolve_device resolve_dtype"),
    "example": (sim, "write_example"),
    "hashing": (basics, "pair_keys"),
    "progress": (basics, "progress_bar"),
    "ragged": (basics, "distinct"),
    "records": (basics, "from_plain to_plain"),
    "files": (
        io,
        "PathLike State atomic_path cache_dir check_format load_state read_bytes save_state write_json",
    ),
    "bandit.channel": (bandit, "ChannelPolicy Links"),
    "bandit.decision": (bandit, "Decision"),
    "bandit.messages": (network, "Kind Message decode"),
    "bandit.transport": (network, "LossyTransport Transport"),
    "fitting.checkpoints": (fitting, "StateCheckpointIO"),
    "fitting.model": (fitting, "BlendedGP"),
    "fitting.module": (fitting, "MarginalLikelihood"),
    "fitting.params": (fitting, "Params load_params"),
    "fitting.prediction": (fitting, "Prediction predict predict_log"),
    "logs.log": (logs, "read_log read_query"),
    "logs.results": (logs, "Log Query"),
    "logs.frame": (logs, "Frame"),
    "logs.options": (logs, "ReadOptions"),
    "logs.scans": (logs, "same_time scan_times"),
    "logs.stations": (logs, "read_stations"),
    "logs.table": (logs, "Table read_table"),
    "logs.values": (logs, "numbers texts"),
}


@pytest.mark.parametrize("path", sorted(MOVED))
def test_an_old_path_leads_to_a_module(path):
    assert any(name[0] != "_" for name in vars(import_module(f"mmkernel.{path}")))
    assert path in RELEASED or path.startswith("logs.")  # most of those had no public name


@pytest.mark.parametrize("path", sorted(RELEASED))
def test_an_old_path_gives_todays_objects(path):
    door, names = RELEASED[path]
    for name in names.split():
        assert getattr(import_module(f"mmkernel.{path}"), name) is getattr(door, name)


def test_a_path_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError, match=r"mmkernel\.fitting\.absent"):
        import_module("mmkernel.fitting.absent")

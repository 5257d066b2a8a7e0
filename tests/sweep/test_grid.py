import json
import math
import tomllib

import pytest

from mmkernel.errors import InputError
from mmkernel.fitting.model.params import Params
from mmkernel.sweep import cells as cells_module, plan_cells
from mmkernel.sweep.runner import group_jobs

BASE = {"policies": ["linucb"]}
PLUGIN = "from mmkernel.bandit.rivals import Nearest\nclass Mine(Nearest): pass\n"


def key(folder=".", **changes):
    (cell,) = plan_cells(BASE | changes, folder)
    return cell.key


def test_grids_multiply_within_and_add_between():
    config = tomllib.loads("""
        seeds = [1, 2]
        policies = ["sd-cc-ucb", "nearest"]
        [[grid]]
        traffic.arrival_rate = [0.1, 0.3]
        "policies.sd-cc-ucb.cell_hz" = [500, inf]
        [[grid]]
        radio.power_dbm = [20, 30]
    """)
    cells = plan_cells(config)
    assert len(cells) == 2 * 2 * (4 + 2)
    assert cells[2].point == {"traffic.arrival_rate": 0.1, "policies.sd-cc-ucb.cell_hz": math.inf}
    assert (cells[2].world["traffic"]["arrival_rate"], cells[2].policy["cell_hz"]) == (0.1, "inf")
    assert len({cell.key for cell in cells if cell.label == "nearest"}) == 2 * 3


def test_the_key_ignores_labels_and_spelt_out_defaults():
    assert key() == key(policies={"mine": {"kind": "linucb"}}) == key(radio={"power_dbm": 30})


def test_the_key_follows_every_setting_and_the_version(monkeypatch):
    changes = [{}, {"seed": 1}, {"periods": 7}, {"radio": {"power_dbm": 31}}, {"dtype": "float64"}]
    keys = [key(**change) for change in changes] + [key(policies={"linucb": {"alpha": 9}})]
    monkeypatch.setattr(cells_module, "__version__", "99")
    assert len({*keys, key()}) == len(keys) + 1


@pytest.mark.parametrize(
    "use",
    [
        lambda name: {"map": {"source": name}},
        lambda name: {"stations": {"file": name}},
        lambda name: {"policies": [f"{name}:Mine"]},
    ],
)
def test_the_key_follows_a_file_s_content_not_its_path(tmp_path, use):
    for name in ("a.py", "b.py"):
        (tmp_path / name).write_text(PLUGIN)
    assert key(tmp_path, **use("a.py")) == key(tmp_path, **use("b.py"))
    (tmp_path / "b.py").write_text(PLUGIN + "# edited\n")
    assert key(tmp_path, **use("a.py")) != key(tmp_path, **use("b.py"))


def test_a_parameter_file_reaches_the_options_and_so_the_key(tmp_path):
    keys = set()
    for scale in (30.0, 50.0):
        scales = {"distance_scale": scale, "doppler_scale": None, "count_scale": None}
        params = Params(angle="projected", **scales, outputscale=4.0, noise=1.0)
        (tmp_path / "fit.json").write_text(json.dumps(params.to_dict()))
        grid = {"policies.dk-ucb.noise": [0.5]}
        (cell,) = plan_cells({"policies": ["dk-ucb"], "params": "fit.json", "grid": grid}, tmp_path)
        assert (cell.policy["distance_scale"], cell.policy["noise"]) == (scale, 0.5)
        keys.add(cell.key)
    assert len(keys) == 2


def test_quick_keeps_the_grid_and_cuts_the_rest():
    cells = plan_cells(BASE | {"seeds": [4, 5], "grid": {"periods": [20, 3000]}}, quick=True)
    assert [(cell.world["seed"], cell.world["periods"]) for cell in cells] == [(4, 20), (4, 100)]


def test_a_world_s_policies_share_a_job_unless_workers_would_idle():
    cells = plan_cells({"seeds": [1, 2], "policies": ["nearest", "random", "wcs"]})
    assert [len(job) for job in group_jobs(cells, 2)] == [3, 3]
    assert [len(job) for job in group_jobs(cells, 4)] == [2, 1, 2, 1]
    assert all(len({cell.world["seed"] for cell in job}) == 1 for job in group_jobs(cells, 4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seeds": 3}, "seeds must be a list"),
        ({"seeds": [1, 1]}, "repeat"),
        ({"seeds": [1], "seed": 2}, "not both"),
        ({"grid": 3}, "grid must be a table"),
        ({"grid": {"seed": [1]}}, "outside the grid"),
        ({"grid": {"periods": 5}}, "needs a list"),
        ({"grid": {"periods": []}}, "needs a list"),
        ({"grid": {"periods.x": [1]}}, "periods must be"),
        ({"grid": {"radio.power": [1]}}, "unknown setting radio.power"),
        ({"grid": {"radio.power_dbm": [30, 1e6]}}, "radio.power_dbm must be"),
        ({"grid": {"policies.wcs.switches": [1]}}, "label from linucb"),
        ({"grid": {"periods": [1] * 400, "period_s": [1] * 400}}, "160,000 combinations"),
        ({"map": {"source": "absent.osm"}}, "cannot read .*absent.osm"),
        ({"params": "fit.json"}, "cannot read .*fit.json"),
        ({"params": 3}, "path of a parameter file"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_runs(change, message):
    with pytest.raises(InputError, match=message):
        plan_cells(BASE | change)

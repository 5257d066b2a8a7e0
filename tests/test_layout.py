"""Rooms use each other through their doors. `make lint` checks that imports also run one way."""

import ast
import os
import subprocess
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest

from tests.sim.town import grid_town

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "mmkernel"
DOORS = {".".join(file.parent.relative_to(ROOT).parts): file for file in PACKAGE.rglob("__init__.py")}


def imports(source):
    """The module and the name of all that the source takes from the package."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mmkernel."):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name.startswith("mmkernel."))


def offered(door):
    """What a package's `__init__` takes from its own modules outside any function, and its own functions."""
    body = ast.parse(DOORS[door].read_text("utf-8")).body
    source = "\n".join(ast.unparse(node) for node in body if isinstance(node, ast.ImportFrom | ast.If))
    taken = {name for module, name in imports(source) if module.startswith(f"{door}.")}
    return taken | {node.name for node in body if isinstance(node, ast.FunctionDef) and node.name[0] != "_"}


def reaching_inside(source, own_room):
    for module, name in imports(source):
        room = module.split(".")[1]
        if (
            room != own_room
            and f"mmkernel.{room}" in DOORS
            and not (module in DOORS and name in offered(module))
        ):
            yield f"{module}.{name}"


def test_reaching_inside_is_noticed():
    source = (
        "from mmkernel.gp.bank import Factor; from mmkernel.gp import Factor, bank; import mmkernel.gp.grid"
    )
    assert len([*reaching_inside(source, "bandit")]) == 3
    assert not [*reaching_inside(source, "gp")]


def test_a_room_takes_only_what_a_door_offers():
    for file in PACKAGE.rglob("*.py"):
        assert not [*reaching_inside(file.read_text("utf-8"), file.relative_to(PACKAGE).parts[0])], file


@pytest.mark.parametrize("door", sorted(DOORS))
def test_a_door_has_a_purpose_and_all_that_it_offers(door):
    package = import_module(door)
    assert package.__doc__
    for name in {*getattr(package, "__all__", ()), *offered(door)}:
        assert name in dir(package)
        getattr(package, name)


def test_no_two_classes_have_one_name():
    nodes = (node for file in PACKAGE.rglob("*.py") for node in ast.parse(file.read_text("utf-8")).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_the_core_loads_no_heavy_library():
    code = "import sys; from mmkernel import DKUCB, MmWaveKernel, StationGP; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "torch" in loaded
    assert not {"lightning", "osmnx", "pandas", "matplotlib"} & set(loaded)


def test_todays_work_needs_nothing_of_compat(tmp_path):
    grid_town().save(tmp_path / "town.osm")
    code = """
import sys
from mmkernel import DKUCB, AwareUCB, load_params
from mmkernel.cli import main
from mmkernel.report import write_outputs
from mmkernel.sim import Run, RunSettings

values = {"periods": 4, "map": {"source": sys.argv[1]}, "stations": {"count": 4}, "radio": {"model": "umi"}}
(run := Run(RunSettings.from_dict(values))).step()
run.save("run.npz")
run.restore("run.npz")
while not run.finished:
    run.step()
write_outputs(run.result(), "out")
assert main(["run", "--config", "out/summary.json"]) == 0
for kind in (DKUCB, AwareUCB):
    kind().save("bandit.npz")
    kind.load("bandit.npz")
assert main(["fit", "out/nearest.csv", "--kernel-only", "--max-epochs", "1", "--out", "params.json"]) == 0
model = load_params("params.json").model()
model.load_state_dict(model.state_dict())
assert "mmkernel.compat" not in sys.modules
assert not [name for name in sys.modules if name.startswith("mmkernel.") and name.endswith(".legacy")]
"""
    environment = os.environ | {"MMKERNEL_CACHE": str(tmp_path), "PYTHONPATH": str(ROOT)}
    subprocess.run(
        [sys.executable, "-c", code, tmp_path / "town.osm"], cwd=tmp_path, env=environment, check=True
    )

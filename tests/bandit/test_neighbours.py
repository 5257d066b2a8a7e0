"""A policy's file imports the modules beside it."""

import sys

import pytest

from mmkernel.bandit import make_policy, plugin_imports
from mmkernel.errors import InputError

POLICY = """
from mmkernel.bandit import Policy
{top}

class Mine(Policy):
    def score(self, vehicles, contexts, mask): ...

    def value(self):
        {body}
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def policy(folder, top="", body="return K"):
    write(folder, {"my.policy.py": POLICY.format(top=top, body=body)})
    return make_policy(f"{folder / 'my.policy.py'}:Mine")


@pytest.mark.parametrize(
    ("top", "files"),
    [
        ("from helper import K", {"helper.py": "K = 7"}),
        ("from .helper import *", {"helper.py": "from other import K", "other.py": "K = 7"}),
        ("import kit.deep; K = kit.deep.K", {"kit/__init__.py": "", "kit/deep.py": "K = 7"}),
        (
            "import kit.deep as deep; K = deep.K",
            {"kit/deep.py": "from .last import K", "kit/last.py": "K = 7"},
        ),
        ("from kit import deep; K = deep.K", {"kit/deep.py": "from helper import K", "helper.py": "K = 7"}),
        ("from tests import K", {"tests.py": "K = 7"}),  # a name that is taken in this process
    ],
)
def test_neighbours_are_imported_found_and_read_again_when_edited(tmp_path, top, files):
    write(tmp_path, {**files, "unused.py": ""})
    assert policy(tmp_path, top).value() == 7
    assert set(plugin_imports(f"{tmp_path}/my.policy.py:Mine")) == {tmp_path / name for name in files}
    write(tmp_path, {name: text.replace("7", "8") for name, text in files.items()})
    assert policy(tmp_path, top).value() == 8


def test_two_policies_each_get_their_own_helper_even_inside_a_function(tmp_path):
    policies = []
    for number in (1, 2):
        folder = tmp_path / str(number)
        write(folder, {"helper.py": "def k():\n import late\n return late.K", "late.py": f"K = {number}"})
        policies.append(policy(folder, body="import helper; return helper.k()"))
    assert [one.value() for one in policies] == [1, 2]


def test_no_neighbour_hides_python_or_mmkernel_and_no_bare_folder_hides_a_library(tmp_path):
    write(
        tmp_path, dict.fromkeys(["random.py", "mmkernel/__init__.py", "numpy/notes.py"], "raise SystemExit")
    )
    path = list(sys.path)
    assert (
        policy(tmp_path, "import random, numpy", "return random.randint(3, 3) * numpy.ones(())").value() == 3
    )
    assert sys.path == path


def test_a_library_finds_a_neighbour_by_name(tmp_path):
    write(tmp_path, {"saved_network.py": "K = 7"})
    assert (
        policy(tmp_path, "import importlib", "return importlib.import_module('saved_network').K").value() == 7
    )


def test_c_code_finds_a_neighbour_by_name(tmp_path):
    write(tmp_path, {"saved_layer.py": "K = 7"})
    top = "from ctypes import *; load = PYFUNCTYPE(py_object, py_object)(('PyImport_Import', pythonapi))"
    assert policy(tmp_path, top, "return load('saved_layer').K").value() == 7


def test_a_module_on_the_users_own_path_is_not_copied(tmp_path, monkeypatch):
    write(tmp_path, {"shared_state.py": ""})
    monkeypatch.syspath_prepend(tmp_path)
    assert policy(tmp_path, "import shared_state as K").value() is sys.modules["shared_state"]


def test_the_imports_of_an_installed_policy_stay_within_its_package(tmp_path, monkeypatch):
    source = POLICY.format(top="import big_library; from . import parts", body="...")
    files = {"my_kit/__init__.py": "", "my_kit/rule.py": source, "my_kit/parts.py": "", "big_library.py": ""}
    write(tmp_path / "site-packages", files)
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    assert "parts.py" in (names := [file.name for file in plugin_imports("my_kit.rule:Mine")])
    assert "big_library.py" not in names


def test_a_broken_neighbour_is_named(tmp_path):
    write(tmp_path, {"helper.py": "K = ("})
    with pytest.raises(InputError, match=r"cannot import policy .*SyntaxError.*helper\.py"):
        policy(tmp_path, "import helper")

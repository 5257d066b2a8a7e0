"""`make install` picks torch's build. Stand-ins take the place of Python, pip, uname and nvidia-smi."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
A_GPU = "echo 'GPU 0: NVIDIA H100 (UUID: GPU-0)'"
NO_DRIVER = "echo 'NVIDIA-SMI has failed'; exit 9"
NO_PROGRAM = "exit 127"
ONLY_THE_USUAL_INDEX = 'case "$*" in *--index-url*) exit 1;; esac'

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="needs make")


def install(folder, *arguments, nvidia_smi=NO_PROGRAM, system="Linux", pip=""):
    """Return make's result, and the builds of torch that pip was asked for."""
    programs = {
        "python3": "",
        "uname": f"echo {system}",
        "nvidia-smi": nvidia_smi,
        "pip": f'echo "$*" >> {folder}/calls\n{pip}',
    }
    (folder / "bin").mkdir()
    for name, script in programs.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / "bin" / name).chmod(0o755)
    environment = {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    command = ["make", "install", f"VENV={folder}", *arguments]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    calls = (folder / "calls").read_text().splitlines()
    return result, ["cpu" if "--index-url" in call else "usual" for call in calls if call.endswith(" torch")]


@pytest.mark.parametrize(
    ("arguments", "machine", "build"),
    [
        ([], {}, "cpu"),
        ([], {"nvidia_smi": NO_DRIVER}, "cpu"),
        ([], {"nvidia_smi": A_GPU}, "usual"),
        ([], {"system": "Darwin"}, "usual"),
        (["CPU=0"], {}, "usual"),
        (["CPU=1"], {"nvidia_smi": A_GPU}, "cpu"),
    ],
)
def test_the_build_suits_the_machine_unless_it_is_stated(tmp_path, arguments, machine, build):
    result, builds = install(tmp_path, *arguments, **machine)
    assert result.returncode == 0 and builds == [build]


def test_without_pytorchs_index_the_usual_build_is_taken_with_a_notice(tmp_path):
    result, builds = install(tmp_path, pip=ONLY_THE_USUAL_INDEX)
    assert builds == ["cpu", "usual"]
    assert "comes from your usual index" in result.stdout
    assert (tmp_path / "installed").exists()


def test_an_install_that_fails_is_not_marked_as_done(tmp_path):
    result, _ = install(tmp_path, pip="exit 1")
    assert result.returncode and not (tmp_path / "installed").exists()

import pytest

from mmkernel.cli import main
from tests.coverage.drives import PARAMS


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr("mmkernel.coverage.picture._DPI", 20)


@pytest.fixture
def command(tmp_path):
    def run(log, stations, *flags):
        log.to_csv(tmp_path / "log.csv", index=False)
        stations.to_csv(tmp_path / "masts.csv", index=False)
        PARAMS.save(tmp_path / "params.json")
        files = {"log": "log.csv", "stations": "masts.csv", "params": "params.json", "out": "map"}
        return main(["coverage", *(f"--{flag}={tmp_path / name}" for flag, name in files.items()), *flags])

    return run

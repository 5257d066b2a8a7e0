import gzip
import json
import shutil
from pathlib import Path

import pytest


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0", "0.4.0"])
def release(request):
    """The name of a release's folder. A test of a later format overrides it with `parametrize`."""
    return request.param


@pytest.fixture
def expected(release):
    """What the release made of its files."""
    return json.loads((Path(__file__).parent / release / "expected.json").read_text())


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    """Work in a copy of the release's files."""
    monkeypatch.setenv("MMKERNEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / release, tmp_path / "stored"))
    for packed in Path().glob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))

import pytest

from mmkernel.logs import read_log
from tests.logs.drives import assert_same


@pytest.fixture(autouse=True)
def round_trip(request, monkeypatch):
    """Each log that these tests read is read again with nothing guessed, and must come out alike."""

    def read_twice(source, **keywords):
        log = read_log(source, **keywords)
        if log.arguments is not None and keywords.get("guess", True):
            assert_same(read_log(source, **log.arguments), log)
        assert log.arguments is not None or len(log.files) > 1
        return log

    monkeypatch.setattr(request.module, "read_log", read_twice)
    monkeypatch.setattr("tests.logs.drives.read_log", read_twice)

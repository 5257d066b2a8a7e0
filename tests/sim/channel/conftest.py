import pytest


@pytest.fixture(scope="module", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MMKERNEL_CACHE", str(tmp_path_factory.getbasetemp() / "channel-cache"))
        yield

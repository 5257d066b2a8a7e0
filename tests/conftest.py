import gc

import pytest
from hypothesis import settings

from eval.data import DATA

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# The libraries leave a great many lasting objects, and each full collection walks them all.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def public_data():
    """The folder of public maps and logs, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip(f"no public test data in {DATA}; set MMKERNEL_DATA")
    return DATA

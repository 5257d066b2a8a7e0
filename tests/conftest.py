import pytest
from hypothesis import settings

from eval.data import DATA

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public maps and logs, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip(f"no public test data in {DATA}; set MMKERNEL_DATA")
    return DATA

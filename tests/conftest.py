import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    """The folder of ROM images and captures from real devices."""
    folder = os.environ.get("SBP2SIM_SAMPLES")
    if not folder:
        pytest.skip("SBP2SIM_SAMPLES does not name the folder of real samples")
    return Path(folder)

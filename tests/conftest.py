import gc
import importlib
import os
import pkgutil
from pathlib import Path

import pytest
from hypothesis import settings

from tests.diff.recordings import Lines, record

# hypothesis also draws on the constants of whatever modules are loaded. With all of them loaded,
# its examples do not depend on which tests ran before.
for package in "busmodel", "configrom", "sbp2sim":
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        if module.name != "sbp2sim.__main__":
            importlib.import_module(module.name)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Keep the garbage collector off the modules and the collected tests, which last."""
    gc.freeze()


@pytest.fixture(scope="session")
def samples():
    """The folder of ROM images and captures from real devices."""
    folder = os.environ.get("SBP2SIM_SAMPLES")
    if not folder:
        pytest.skip("SBP2SIM_SAMPLES does not name the folder of real samples")
    return Path(folder)


@pytest.fixture
def trace(tmp_path):
    """A recording of READ_AND_WRITE."""
    return record(tmp_path)


@pytest.fixture
def lines(trace):
    return Lines(trace)

"""Long lists of similar cases, of which `make test` runs a sample and `.ci/run` runs all."""

import os


def sample(cases, every=5):
    """Every so many of the cases, or all of them if SBP2SIM_ALL_CASES is set."""
    return cases if os.environ.get("SBP2SIM_ALL_CASES") else cases[::every]

"""The catalogue's cases as pytest items."""

import atexit
from collections.abc import Callable
from typing import Any

from sbp2sim.testing.case import PLAIN, Case
from sbp2sim.testing.catalogue import Catalogue
from sbp2sim.testing.drivers import DriverLike
from sbp2sim.testing.folder import DEFAULT_FOLDER
from sbp2sim.testing.results import Verdict


def pytest_cases(driver: DriverLike, *patterns: str, **options: Any) -> Callable[[Case], None]:
    """A test function with one item for each case that matches. Assign it to a `test_` name.

    `driver` and `options` are those of `Catalogue`. A known failure is an expected failure. If
    the driver cannot do the job even without a fault, the only item is the case `plain`.
    """
    import pytest

    catalogue = Catalogue(driver, **{"report": DEFAULT_FOLDER, **options})
    atexit.register(catalogue.driver.close)
    cases = catalogue.cases(*patterns)

    def test(case: Case) -> None:
        result = catalogue.run_case(case)
        if result.verdict is Verdict.SKIP:
            pytest.skip(result.message)
        if result.known:
            pytest.xfail(result.message)
        if result.verdict is Verdict.FAIL:
            if catalogue.folder:
                catalogue.folder.add_page(result)
            pytest.fail(str(result), pytrace=False)

    parametrize = pytest.mark.parametrize("case", cases if catalogue.works else [PLAIN], ids=str)
    return parametrize(test)

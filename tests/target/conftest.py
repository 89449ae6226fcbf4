import pytest

from tests.target.bench import Bench


@pytest.fixture
def make_bench():
    benches = []

    def make(**settings):
        benches.append(Bench(**settings))
        return benches[-1]

    yield make
    for bench in benches:
        bench.sim.close()


@pytest.fixture
def bench(make_bench):
    return make_bench()


@pytest.fixture
def host(bench):
    """Logged in and ready, with its agent in RESET."""
    host = bench.host().ready()
    bench.events.clear()
    return host

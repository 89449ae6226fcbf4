import os
import sys
import time
from functools import partial
from types import ModuleType

import pytest

from sbp2sim import InputError, Sbp2SimError, workers
from sbp2sim.workers import in_parallel


def test_results_keep_their_order_and_each_process_finishes(tmp_path):
    def slow_first(number):
        time.sleep(0.05 * (number == 0))
        return number, os.getpid()

    with in_parallel(slow_first, range(9), 3, lambda: (tmp_path / str(os.getpid())).touch()) as got:
        numbers, pids = zip(*got, strict=True)
    assert numbers == tuple(range(9))
    assert {str(pid) for pid in pids} == {path.name for path in tmp_path.iterdir()}
    assert len(set(pids)) == 3


def test_an_error_comes_in_its_turn():
    def fail_at_two(number):
        if number == 2:
            raise InputError("two")
        return number

    with in_parallel(fail_at_two, range(5), 2) as got:
        assert [next(got), next(got)] == [0, 1]
        with pytest.raises(InputError, match="two"):
            next(got)


def test_a_worker_that_dies_is_an_error_and_not_a_hang():
    with in_parallel(os._exit, [3], 1) as got, pytest.raises(Sbp2SimError, match="worker"):
        next(got)


@pytest.fixture
def no_fork(monkeypatch):
    monkeypatch.setattr(workers, "CAN_FORK", False)
    monkeypatch.delattr(os, "fork")


@pytest.mark.usefixtures("no_fork")
def test_without_fork_the_workers_are_new_interpreters(tmp_path):
    finish = partial(exec, f"import os; open(f'{tmp_path}/{{os.getpid()}}', 'x').close()")
    items = ["__import__('os').getpid()"] * 2 + ["'pytest' in __import__('sys').modules", "1 / 0"]
    with in_parallel(eval, items, 2, finish) as got:
        pids = {next(got), next(got)}
        assert next(got) is False
        with pytest.raises(ZeroDivisionError):
            next(got)
    assert pids == {int(path.name) for path in tmp_path.iterdir()}
    assert len(pids - {os.getpid()}) == 2


@pytest.mark.usefixtures("no_fork")
def test_work_that_cannot_be_sent_is_done_here(monkeypatch):
    only_here = ModuleType("only_here")
    exec("import os\ndef pid(item): return os.getpid()", vars(only_here))
    monkeypatch.setitem(sys.modules, "only_here", only_here)
    for function in only_here.pid, lambda item: os.getpid():
        with in_parallel(function, range(2), 2) as got:
            assert set(got) == {os.getpid()}

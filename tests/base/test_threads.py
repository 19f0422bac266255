import gc
import os
import queue
import subprocess
import sys
import threading

import pytest

from dqlm_jax.base.collector import importing
from dqlm_jax.base.threads import cores, in_background, one_ahead, using_cores


@pytest.mark.parametrize("count", [1, 3])
def test_items_are_worked_out_one_ahead_within_the_callers_cores(count):
    made, second = [], threading.Event()

    def items():
        for item in range(4):
            made.append(item)
            if item == 1:
                second.set()
            yield item, cores()

    with using_cores(count):
        each = one_ahead(items())
        assert next(each) == (0, count)
        assert second.wait(30) if count > 1 else not second.is_set()
        assert made == [0, 1][: min(count, 2)]
        assert list(each) == [(1, count), (2, count), (3, count)]


def test_an_error_ahead_reaches_the_caller_in_its_turn():
    with using_cores(2):
        each = one_ahead(1 / x for x in (1, 0))
        assert next(each) == 1
        with pytest.raises(ZeroDivisionError):
            next(each)


def test_background_work_takes_a_core_each_in_the_order_asked_for(monkeypatch):
    monkeypatch.setenv("DQLM_THREADS", "2")
    begun, ends = queue.SimpleQueue(), [threading.Event() for _ in range(4)]
    for index, end in enumerate(ends):
        in_background(lambda index=index, end=end: (begun.put(index), end.wait(300)))
    try:
        assert {begun.get(timeout=300), begun.get(timeout=300)} == {0, 1} and begun.empty()
        ends[1].set()
        assert begun.get(timeout=300) == 2 and begun.empty()
    finally:
        for end in ends:
            end.set()


def test_a_thread_that_outlives_the_main_one_can_still_fit():
    code = """
import threading, dqlm_jax as dq
y, fit = dq.datasets.nile(), dq.fit
def job():
    threading.main_thread().join()
    print([len(fit(y, model).forecast(2)) for model in (None, dq.Trend(1, sd=30))])
threading.Thread(target=job).start()
"""
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | {"DQLM_THREADS": "2"}, capture_output=True)
    assert done.stdout.split() == [b"[6,", b"6]"], done.stderr


@pytest.mark.parametrize("before", ["pass", "gc.disable()", "gc.freeze()", "gc.set_threshold(5000)"])
def test_importing_leaves_the_collector_as_the_user_set_it(before):
    code = f"""
import gc, dqlm_jax as dq
{before}
def state(): return gc.isenabled(), gc.get_threshold(), gc.get_freeze_count() > 1000
was = state()
dq.InputError
assert state() == was
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_collector_is_back_after_a_failed_import():
    with pytest.raises(ImportError), importing():
        raise ImportError
    assert gc.isenabled()

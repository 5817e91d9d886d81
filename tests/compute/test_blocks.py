import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fusion_app.compute.blocks import block_runner
from fusion_app.compute.resources import Resources
from fusion_app.compute.threads import blas_for_gram


def test_results_come_in_order_although_blocks_finish_out_of_it():
    second_done = threading.Event()

    def visit(block):
        if block == 0:
            assert second_done.wait(10)
        second_done.set()
        return block

    with block_runner(Resources(n_threads=2)) as runner:
        assert runner.over(range(6)).map(visit) == list(range(6))


def test_sums_are_by_key_in_float64_and_leave_the_terms_alone():
    terms = [np.float32([1e8]), np.float32([5]), np.float32([1])]
    with block_runner(Resources(n_threads=3)) as runner:
        totals = runner.over(range(3)).sum(lambda i, own: {i % 2: [own[i]]}, terms)
    assert totals == {0: [100_000_001.0], 1: [5.0]}
    assert terms[0] == 1e8


def test_derived_blocks_keep_their_state():
    with block_runner(Resources(n_threads=2)) as runner:
        blocks = runner.over(range(3)).derive(lambda number: [number])
        blocks.map(list.append, "seen")
        assert blocks.map(tuple) == [(0, "seen"), (1, "seen"), (2, "seen")]
        assert runner.map(tuple) == []


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_on_any_thread_is_raised_and_stops_the_rest(in_caller):
    visited, caller = [], threading.get_ident()

    def visit(block):
        visited.append(block)
        if (threading.get_ident() == caller) == in_caller:
            raise OSError("unreadable")
        time.sleep(0.01)

    with block_runner(Resources(n_threads=2)) as runner, pytest.raises(OSError, match="unread"):
        runner.over(range(1000)).map(visit)
    assert len(visited) < 1000


def blas_threads(block=None):
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def test_only_a_large_gram_matrix_gets_blas_threads():
    with threadpool_limits(2):
        before = blas_threads()
        with blas_for_gram(150):
            assert blas_threads() <= {1}
        with blas_for_gram(1200):
            assert blas_threads() == before


def test_blas_has_one_thread_inside_and_its_own_number_afterwards():
    with threadpool_limits(2):
        before = blas_threads()
        with block_runner(Resources(n_threads=2)) as runner:
            assert set().union(*runner.over(range(4)).map(blas_threads)) <= {1}
        assert blas_threads() == before

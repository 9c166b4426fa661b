"""BLAS's threads, whichever thread of the user's last limited them."""

from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

from krylovqr._backends.threads import blas_libraries, serial_blas


def counts():
    return {library.get_num_threads() for library in blas_libraries()}


def counts_in_a_call():
    with serial_blas:
        return counts()


def test_a_bare_limit_on_the_main_thread_does_not_bind_a_worker():
    before, limit = counts(), threadpool_limits(2, user_api="blas")
    try:
        with ThreadPoolExecutor(1) as worker:
            assert worker.submit(counts_in_a_call).result() <= {1}
            assert counts() <= {2}
            limit.restore_original_limits()  # while the worker lives
            assert counts() == before
    finally:
        limit.restore_original_limits()

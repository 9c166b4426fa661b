"""The allocator that serves NumPy during a public call."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy._core.multiarray import get_handler_name

from krylovqr._backends.cpu.arena import in_arena

pytestmark = [
    pytest.mark.host,
    pytest.mark.skipif(in_arena(get_handler_name)() != "krylovqr", reason="there is no arena"),
]


@in_arena
def churn(seed):
    """Arrays that are made, resized and freed at random. Each is filled with its own number."""
    rng, arrays = np.random.default_rng(seed), {}
    for number in range(150):
        length = int(2 ** rng.uniform(10, 19))
        arrays[number] = np.full(length, number, np.int32)
        other = int(rng.choice(list(arrays)))
        if rng.random() < 0.7:
            assert (arrays.pop(other) == other).all()
        else:
            old = len(arrays[other])
            arrays[other].resize(length, refcheck=False)
            arrays[other][old:] = other
    return arrays


def test_arrays_keep_their_values_across_threads_and_beyond_the_call():
    with ThreadPoolExecutor(3) as pool:
        outcomes = list(pool.map(churn, range(4)))
    assert all(outcomes)
    assert all((array == number).all() for kept in outcomes for number, array in kept.items())


def test_numpys_own_allocator_returns_after_an_error():
    with pytest.raises(MemoryError):
        in_arena(np.empty)(2**60, np.uint8)
    assert get_handler_name() == "default_allocator"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_memory_of_a_call_is_given_back():
    def resident():
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0])

    before = resident()
    arrays = in_arena(lambda: [np.ones(10**6) for _ in range(8)])()
    assert resident() - before > 48e6
    del arrays
    assert resident() - before < 16e6

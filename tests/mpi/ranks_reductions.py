"""The seam itself: the same bits everywhere, and a clean channel after any error."""

import numpy as np
import pytest
from mpi_tools import assert_same_everywhere, is_last, traffic, world
from problems import DTYPES, random_array

from krylovqr._mpi import reductions_for


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(), (0,), (2, 3, 3), (20_001,)])
def test_sums_have_the_same_bits_everywhere(dtype, shape):
    local = np.asarray(random_array(shape or 1, dtype, world().rank).reshape(shape).T)
    before = local.copy()
    total = reductions_for(world()).sum(local)
    assert (total.shape, total.dtype) == (local.shape, local.dtype)
    np.testing.assert_allclose(total, sum(world().allgather(local)), atol=50 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(local, before)
    assert_same_everywhere(total)


def test_integers_add_exactly():
    assert reductions_for(world()).sum(np.array([2**55 + 1])) == world().size * (2**55 + 1)


def test_nan_on_any_rank_is_the_maximum():
    rank, size = world().rank, world().size
    local = np.append(np.where(np.arange(size) == rank, np.nan, 1), [-1.0 - rank, np.inf])
    expected = [np.nan] * size + [-1, np.inf]
    np.testing.assert_array_equal(reductions_for(world()).max(local), expected)


def test_gather_takes_objects_of_any_size():
    expected = ["x" * (1001 * rank) for rank in range(world().size)]
    assert reductions_for(world()).gather(expected[world().rank]) == expected


def test_flags_travel_inside_the_next_reduction():
    reductions, before = reductions_for(world()), traffic().allreduces
    if is_last():
        reductions.request_stop()
    assert not reductions.stop_requested
    reductions.sum(np.ones(1))
    assert reductions.stop_requested
    if is_last():
        reductions.fail(KeyError("lost"))
    with pytest.raises(KeyError, match="lost"):
        reductions.max(np.ones(1))
    assert traffic().allreduces - before == reductions.count == 2


def pass_round(reductions, length, value):
    rank, size = reductions.rank, reductions.size
    received = np.empty(length)
    outgoing = np.full(length, float(value))
    reductions.start_exchange({(rank + 1) % size: outgoing}, {(rank - 1) % size: received})
    yield
    reductions.finish_exchange()
    assert (received == value).all()


def conversation(reductions, value):
    """Yields at every place where a rank can be."""
    yield
    yield from pass_round(reductions, 3, value)  # sent at once
    yield
    yield from pass_round(reductions, 100_000, value)  # sent when the receiver is ready
    yield
    assert reductions.sum(np.full(5000, value))[0] == value * reductions.size
    yield
    assert reductions.gather(value) == [value] * reductions.size
    yield


def converse(value, fail_at=None):
    reductions = reductions_for(world())
    with reductions.together():
        for place, _ in enumerate(conversation(reductions, value)):
            if place == fail_at:
                raise MemoryError(f"at {place}")


@pytest.mark.parametrize("place", range(7))
def test_an_error_anywhere_reaches_all_and_leaves_nothing_behind(place):
    for culprit in range(world().size):
        with pytest.raises(MemoryError, match=f"at {place}") as caught:
            converse(1, place if world().rank == culprit else None)
        if world().rank != culprit:
            assert caught.value.__notes__ == [f"This was raised on rank {culprit}."]
        converse(2)


def test_all_ranks_may_fail_in_different_places():
    with pytest.raises(MemoryError):
        converse(1, 2 * world().rank)
    converse(2)


def test_an_error_is_not_blamed_on_the_call_before():
    for _ in range(100):
        with reductions_for(world()).together():
            pass
        with pytest.raises(MemoryError):
            converse(1, 0 if is_last() else None)


def test_a_caught_error_still_ends_the_call():
    def swallow():
        reductions = reductions_for(world())
        with reductions.together():
            if is_last():
                reductions.fail(KeyError("lost"))
            with pytest.raises(KeyError):
                reductions.sum(np.ones(1))

    with pytest.raises(KeyError, match="lost"):
        swallow()
    converse(2)


def test_an_error_outside_ends_the_calls_within_on_other_ranks():
    def nest():
        outer = reductions_for(world())
        with outer.together():
            if is_last():
                raise KeyError("outer")
            for _ in range(2):
                with pytest.raises(KeyError):
                    converse(1)

    with pytest.raises(KeyError, match="outer"):
        nest()
    converse(2)


def test_an_error_that_cannot_be_pickled_arrives_as_text():
    class Local(Exception):
        pass

    expected = Local if is_last() else RuntimeError
    with pytest.raises(expected, match="odd"), reductions_for(world()).together():  # noqa: PT012
        if is_last():
            raise Local("odd")


def test_long_messages_go_in_pieces(monkeypatch):
    monkeypatch.setattr("krylovqr._mpi.channel._LONGEST_MESSAGE", 100)
    before, size = traffic().messages, world().size
    parcels = reductions_for(world()).deliver({0: list(range(500 + world().rank))})
    assert parcels == {r: list(range(500 + r)) for r in range(size) if world().rank == 0}
    assert traffic().messages - before > 10


def test_freeing_a_communicator_frees_its_private_copies():
    comm = world().Dup()
    channel = reductions_for(comm).channel
    assert reductions_for(comm).channel is channel
    comm.Free()
    assert not channel.data
    assert not channel.control
    with pytest.raises(TypeError, match="comm must be"):
        reductions_for(comm)

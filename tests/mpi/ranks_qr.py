"""``qr(..., comm=)`` against the serial answer, with its reductions counted."""

import numpy as np
import pytest
from mpi_tools import LAYOUTS, assert_same_everywhere, my_rows, traffic, whole, world
from problems import DTYPES, random_array

import krylovqr
from krylovqr import gallery

METHODS = ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto", "cholqr", "rand_qr"]


def factors(V, method, layout="even", **options):
    Q, R = krylovqr.qr(V[my_rows(len(V), layout)], method, comm=world(), **options)
    assert_same_everywhere(R)
    return whole(Q), R


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_serial_factors(method, layout):
    for dtype, n, order in zip(DTYPES, [300, 5, 50, 300], "CCFF", strict=True):
        V = np.asarray(gallery.panel(n, 5, 3, dtype), order=order)
        for ours, serial in zip(factors(V, method, layout), krylovqr.qr(V, method), strict=True):
            assert ours.dtype == dtype
            np.testing.assert_allclose(ours, serial, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("sketch", ["cheap", "paper", "countsketch", "gaussian"])
def test_the_sketch_does_not_depend_on_the_shares(sketch, monkeypatch):
    from krylovqr._orth import named
    from krylovqr._orth.randomized import RandQR

    V, method = random_array((9000, 3)), RandQR(0)  # its R is that of the sketch of V
    method.sketch = krylovqr.RandCholQR(rng=5, sketch=sketch).sketch
    monkeypatch.setitem(named.METHODS, "rand_qr", lambda seed: method)
    for layout in LAYOUTS:
        R = factors(V, "rand_qr", layout)[1]
        np.testing.assert_allclose(R, krylovqr.qr(V, "rand_qr")[1], atol=1e-10)


@pytest.mark.parametrize("method", ["rand_cholqr", "hhqr", "auto"])
def test_hard_panels(method):
    repeated = np.repeat(random_array((200, 2)), 2, axis=1)
    for V in gallery.panel(200, 6, 1e15), repeated, 1e200 * repeated, np.eye(200, 4):
        Q, R = factors(V, method, "empty")
        np.testing.assert_allclose(Q.T @ Q, np.eye(len(R)), atol=1e-13)
        np.testing.assert_allclose(Q @ R, V, atol=1e-13 * abs(V).max())


def test_a_method_beyond_its_range_raises_everywhere():
    with pytest.raises(np.linalg.LinAlgError, match="rand_cholqr"):
        factors(gallery.panel(200, 6, 1e15), "cholqr2")


def allreduces(V, method):
    before = traffic().allreduces
    krylovqr.qr(V[my_rows(len(V))], method, comm=world())
    return traffic().allreduces - before


@pytest.mark.parametrize("m", [2, 12])
@pytest.mark.parametrize(("method", "count"), [("rand_cholqr", 2), ("cholqr2", 2), ("scholqr3", 3)])
def test_counted_reductions(method, count, m):
    V = gallery.panel(2000, m, 1e4)
    set_up = allreduces(V[:, :0], method)  # with no columns there is nothing else
    assert allreduces(V, method) - set_up == count

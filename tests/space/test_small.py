"""The compiled algebra on stacks of small matrices and its LAPACK twin, against the definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from krylovqr._space import small

pytestmark = pytest.mark.host
SIZES = [2, 3, 5, 16, 17, 31, 67]


@pytest.fixture(autouse=True, params=["compiled", "lapack"])
def implementation(request, monkeypatch):
    if request.param == "lapack":
        monkeypatch.setattr(small, "host_kernels", lambda: None)


def strided(*shape):
    """Random, with no unit stride and with its rows backwards."""
    return np.random.default_rng(shape).standard_normal((*shape, 2))[:, ::-1, :, 0]


def triangles(m):
    """With numbers below the diagonal, which are not to be read."""
    return strided(3, m, m) + 2 * m * np.eye(m)


@pytest.mark.parametrize("m", SIZES)
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_triangularized_is_householders_r(m, scale):
    M = strided(3, 2 * m + 1, m)
    R = small.triangularized(M * scale, m, m)
    assert_allclose(R / scale, np.linalg.qr(M, mode="r"), atol=1e-12)


@pytest.mark.parametrize("m", SIZES)
def test_further_columns_are_rotated_alike(m):
    H = np.triu(strided(3, m + 2, m), -2)
    H[1, :, 0] = 0
    identity = small.identity(3, m + 2, H.dtype)
    R, U = np.split(small.triangularized(np.dstack([H, identity]), m, m + 2), [m], axis=2)
    assert not np.tril(R, -1).any()
    assert_allclose(U @ U.mT, identity, atol=1e-13)
    assert_allclose(U @ H, R, atol=1e-13)


def test_a_wide_matrix_with_entries_that_are_not_finite():
    M = np.array([[[3, np.nan, 5], [4, 5, np.inf]]])
    assert_allclose(small.triangularized(M, 3, 3), [[[-5, -4, -3], [0, 3, -4]]])


@pytest.mark.parametrize("m", SIZES)
@pytest.mark.parametrize("k", [0, 1, 6, 21])
def test_division_by_triangles(m, k):
    R, B = triangles(m), strided(3, m, k)
    assert_allclose(np.triu(R) @ small.left_divide(R, B), B, atol=1e-13)
    assert_allclose(small.right_divide(B.mT, R) @ np.triu(R), B.mT, atol=1e-13)


@pytest.mark.parametrize("m", SIZES)
@pytest.mark.parametrize("first", [0, 1])
def test_scaled_inverse_ignores_the_scale_of_columns(m, first):
    R = np.triu(triangles(m))
    expected = np.linalg.inv(R / np.linalg.norm(R, axis=1, keepdims=True))[:, :, first:]
    with np.errstate(over="ignore"):
        inverse = small.scaled_inverse(R * np.logspace(-200, 200, m), first)
    assert_allclose(inverse, expected, atol=1e-13)


def test_only_columns_before_a_zero_pivot_are_well_conditioned():
    R = np.triu(triangles(5))
    R[1, 3, 3] = 0
    assert small.well_conditioned(R, 1e8).tolist() == [5, 3, 5]


def test_column_norms_of_any_size():
    M = np.array([[[3, 3e-200, 3e200, 0, np.inf, np.nan], [4, 4e-200, 4e200, 0, 1, 1]]])
    with np.errstate(all="ignore"):
        assert_allclose(small.column_norms(M), [[5, 5e-200, 5e200, 0, np.inf, np.nan]])

"""The solves behind a gradient, on the CuPy arrays that stand for a CUDA tensor's parts."""

from functools import partial

import numpy as np
from problems import convection_diffusion, random_array

from krylovqr._api.gradients import SharedSetUp, _inverse_of_parts


def test_both_passes_give_device_arrays(cupy):
    A, b = convection_diffusion(5).tocoo(), random_array(25)
    parts = [cupy.asarray(A.data), *cupy.asarray(np.array(A.coords, np.int64))]
    set_up = SharedSetUp(partial(_inverse_of_parts, A.shape, {"M": "jacobi"}))
    for backward, matrix in (False, A), (True, A.T):
        x = set_up.solve(parts, cupy.asarray(b), None, backward, backward)
        np.testing.assert_allclose(matrix @ x.get(), b, atol=1e-6)

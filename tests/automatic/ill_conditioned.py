"""Random systems whose residual says little of their error, and a reference solution.

Each family takes a generator and the shape of a grid, and returns A and b; a singular one only A.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def edges(shape):
    nodes = np.arange(np.prod(shape)).reshape(shape)
    ends = ([np.delete(nodes, end, axis).ravel() for axis in range(len(shape))] for end in (-1, 0))
    return tuple(map(np.concatenate, ends))


def generator(shape, rate=lambda i, j: np.ones(len(i))):
    """Of jumps from node i to its neighbour j. Its rows sum to zero."""
    i, j = edges(shape)
    i, j = np.r_[i, j], np.r_[j, i]
    rates = sp.csr_array((rate(i, j), (i, j)))
    return sp.csr_array(sp.diags_array(rates.sum(axis=1)) - rates)


def coordinates(shape):
    return np.array(np.meshgrid(*(np.linspace(0, 1, m) for m in shape), indexing="ij")).reshape(
        len(shape), -1
    )


def grounded(shape, rate=lambda i, j: np.ones(len(i))):
    return generator(shape, rate) + sp.diags_array(1.0 * (coordinates(shape)[0] == 0))


def load(rng, A):
    """Rough or smooth, as the right-hand side or as the solution."""
    n = A.shape[0]
    v = [rng.standard_normal(n), np.ones(n), 1 + np.sin(np.arange(n) * 7 / n)][rng.integers(3)]
    return A @ v if rng.random() < 0.5 else v


def plain(rng, shape):
    A = grounded(shape)
    return A, load(rng, A)


def contrast(rng, shape):
    """Blocks whose conductivities differ by up to 1e10."""
    blocks = np.ravel_multi_index((coordinates(shape) * 3.99).astype(int), (4,) * len(shape))
    conductivity = 10 ** rng.uniform(-rng.uniform(2, 10), 0, 4 ** len(shape))[blocks]
    A = grounded(shape, lambda i, j: np.minimum(conductivity[i], conductivity[j]))
    return A, load(rng, A)


def islands(rng, shape):
    """Held at 1 on one side, with round islands that are attached by smoothly weakening links."""
    x, depth = coordinates(shape), rng.uniform(16, 27)
    centres = rng.uniform(0.35, 0.8, (rng.integers(1, 4), len(shape), 1))
    distances = np.linalg.norm(x - centres, axis=1).min(axis=0)
    U = depth * np.exp(-(((distances - rng.uniform(0.12, 0.25)) / 0.08) ** 2))
    A = grounded(shape, lambda i, j: np.exp(-np.maximum(U[i], U[j])))
    return A, (x[0] == 0) * (1 + x[-1])


def signed_island(rng, shape):
    """A large island behind a sharp barrier, in unknowns whose signs are drawn by lot."""
    x, link = coordinates(shape), 10 ** rng.uniform(-11, -7)
    is_inside = abs(x - 0.5).max(axis=0) < 0.4
    A = grounded(shape, lambda i, j: np.where(is_inside[i] == is_inside[j], 1, link))
    signs = sp.diags_array(rng.choice([-1.0, 1.0], len(is_inside)))
    return signs @ A @ signs, signs @ ((x[0] == 0) * (1 + x[-1]))


def metastable(rng, shape):
    """The stationary distribution in two wells. One equation says that it sums to 1."""
    x = 3 * coordinates(shape) - 1.5
    U = rng.uniform(6, 22) * ((x[0] ** 2 - 1) ** 2 + (x[1:] ** 2).sum(axis=0) / 4)
    U += rng.uniform(0, 1) * x[0] * rng.integers(2)
    Q = generator(shape, lambda i, j: np.exp(np.minimum(U[i] - U[j], 0)))
    return sp.vstack([np.ones((1, len(U))), sp.csr_array(Q.T)[1:]]), np.eye(1, len(U))[0]


def exit_times(rng, shape):
    """The mean time to leave a well."""
    x = coordinates(shape)
    U = -rng.uniform(5, 22) * np.exp(-((x - rng.uniform(0.4, 0.7)) ** 2).sum(axis=0) / 0.05)
    return grounded(shape, lambda i, j: np.exp(np.minimum(U[i] - U[j], 0))), np.ones(len(U))


def penalty_ties(rng, shape):
    """Two opposite sides are tied together, with a jump of 1."""
    n, m, penalty = np.prod(shape), np.prod(shape[1:]), 10 ** rng.uniform(4, 10)
    C = sp.eye_array(m, n) - sp.eye_array(m, n, k=n - m)
    A = generator(shape) + sp.diags_array(1.0 * (np.arange(n) == n // 2)) + penalty * C.T @ C
    return A, np.ones(n) / n + penalty * C.T @ np.ones(m)


def penalty_values(rng, shape):
    x = coordinates(shape)
    penalties = 10 ** rng.uniform(6, 30) * (x[0] == 0)
    return generator(shape) + sp.diags_array(penalties), penalties * x[-1] + 1 / len(penalties)


def units(rng, shape, decades):
    n, size = np.prod(shape), rng.uniform(2, decades)
    if rng.random() < 0.5:
        return sp.diags_array(10 ** rng.uniform(-size / 2, size / 2, n))
    return sp.diags_array(np.where(np.arange(n) < n * rng.random(), 1, 10**-size))


def column_units(rng, shape):
    A = grounded(shape) @ units(rng, shape, 9)
    return A, load(rng, A)


def row_units(rng, shape):
    (A, b), D = plain(rng, shape), units(rng, shape, 20)
    return D @ A, D @ b


def symmetric_units(rng, shape):
    (A, b), D = plain(rng, shape), units(rng, shape, 12)
    return D @ A @ D, D @ b


def huge_row(rng, shape):
    A, n = grounded(shape).tolil(), np.prod(shape)
    row, other = rng.choice(n, 2, replace=False)
    A[row] = 0
    A[row, row], A[row, other] = 10 ** rng.uniform(8, 24) * np.array([1, -0.3])
    return A, 1.0 * (np.arange(n) != row)


def two_fields(rng, shape):
    """Coupled, in units that differ by up to 1e14."""
    n, ratio = np.prod(shape), 10 ** rng.uniform(4, 14)
    K, I = grounded(shape) + 0.01 * sp.eye_array(n), 0.005 * sp.eye_array(n)
    return sp.block_array([[K, -I / ratio], [-I * ratio, K]]), np.r_[rng.random(n), np.zeros(n)]


def close_shift(rng, shape):
    A = generator(shape) + 10 ** rng.uniform(-12, -4) * sp.eye_array(np.prod(shape))
    return A, load(rng, A)


def resonance(rng, shape):
    """Just beside an eigenvalue, whose vector changes its sign. Half are complex."""
    value = sum(2 - 2 * np.cos(np.pi * rng.integers(1, 3) / m) for m in shape)
    shift = value + 10 ** rng.uniform(-11, -4) * [1, 1j][rng.integers(2)]
    A = generator(shape) - shift * sp.eye_array(np.prod(shape))
    return A, load(rng, A)


def convection(rng, shape):
    wind, (x, y) = 10 ** rng.uniform(-1, 2), coordinates(shape)[:2] - 0.5
    A = grounded(shape, lambda i, j: 1 + wind * shape[0] * np.fmax(x[i] * y[j] - x[j] * y[i], 0))
    return A, load(rng, A)


def plate(rng, shape):
    A = grounded(shape) @ grounded(shape)
    return A, load(rng, A)


def saddle_point(rng, shape):
    """Flux and pressure, in a medium whose resistance is far from 1."""
    (i, j), n = edges(shape), np.prod(shape)
    rows = np.arange(len(i))
    G = (sp.eye_array(n).tocsr()[i] - sp.eye_array(n).tocsr()[j])[:, 1:]
    resistance = sp.diags_array(10 ** (rng.uniform(-8, 8) + rng.uniform(-1, 1, len(rows))))
    A = sp.block_array([[resistance, G], [G.T, None]])
    return A, load(rng, A)


FAMILIES = [
    *(plain, contrast, islands, signed_island, metastable, exit_times),
    *(penalty_ties, penalty_values),
    *(column_units, row_units, symmetric_units, huge_row, two_fields),
    *(close_shift, resonance, convection, plate, saddle_point),
]


def floating(rng, shape):
    """No boundary condition, on a grid whose spacing makes the row sums round."""
    return generator(shape) * rng.uniform(0.1, 10)


def floating_contrast(rng, shape):
    conductivity = 10 ** rng.uniform(-3, 0, np.prod(shape))
    return generator(shape, lambda i, j: conductivity[i] + conductivity[j])


def floating_units(rng, shape):
    D, E = (units(rng, shape, 5) for _ in range(2))
    return D @ generator(shape) @ [D, E][rng.integers(2)]


def floating_part(rng, shape):
    D = units(rng, shape, 3)
    return sp.block_diag([grounded(shape), D @ generator(shape) @ D])


def markov_chain(rng, shape):
    Q = generator(shape, lambda i, j: rng.uniform(0.1, 1, len(i)))
    return [Q, Q.T][rng.integers(2)]


def free_truss(rng, shape):
    """Bars between the corners of each cell, with a null vector for each rigid motion."""
    x, n = coordinates(shape).T, np.prod(shape)
    i, j = sp.triu(abs(generator(shape)) @ abs(generator(shape)), 1).nonzero()
    along = (x[i] - x[j]) * rng.uniform(1, 2, (len(i), 1))
    ends = sp.eye_array(n).tocsr()[i] - sp.eye_array(n).tocsr()[j]
    strains = sp.kron(ends, np.ones((1, len(shape)))).multiply(np.tile(along, n))
    return strains.T @ strains


def repeated_equation(rng, shape):
    A, (i, j, k) = grounded(shape).tolil(), rng.choice(np.prod(shape), 3, replace=False)
    A[[i]] = rng.normal() * A[[j]] + rng.normal() * A[[k]]
    return A


def unused_unknown(rng, shape):
    n = np.prod(shape)
    return grounded(shape) @ sp.diags_array(1.0 * (np.arange(n) != rng.integers(n)))


SINGULAR_FAMILIES = [
    *(floating, floating_contrast, floating_units, floating_part),
    *(markov_chain, free_truss, repeated_equation, unused_unknown),
]


def drawn(family, seed, shape):
    A, b = family(np.random.default_rng(seed), shape)
    return sp.csr_array(A), b


def error(x, exact):
    return abs(x - exact).max() / abs(exact).max()


def reference(A, b):
    """SuperLU's solution, refined with residuals in extended precision; and its error unrefined."""
    wide = np.result_type(A.dtype, b.dtype, np.longdouble)
    double = np.result_type(A.dtype, b.dtype, float)
    weights = 1 / abs(A).sum(axis=1, dtype=float)
    factors, exact_A = splu(sp.csc_array(sp.diags_array(weights) @ A, dtype=double)), A.astype(wide)
    x = first = factors.solve(weights * b)
    for _ in range(4):
        x = x + factors.solve(weights * (b - exact_A @ x).astype(double)).astype(wide)
    return x.astype(double), float(error(first, x))

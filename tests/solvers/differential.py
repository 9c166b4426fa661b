"""Seeded families of ordinary hard systems, on which our solvers must keep up with SciPy's.

``python tests/solvers/differential.py FIRST LAST [large]`` lists the misses among those seeds.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import krylovqr
from krylovqr import preconditioners

SCIPYS_STEPS = 1500  # a system that takes SciPy more is left out


def line(m, free=False, wind=0.0):
    diagonal = np.full(m, 2.0)
    diagonal[[0, -1]] -= free
    return sp.diags_array(
        [-1 - wind, diagonal, -1 + wind], offsets=[-1, 0, 1], shape=(m, m)
    ).tocsr()


def grid(m, free=False, wind=0.0):
    return sp.csr_array(sp.kronsum(line(m, free, wind), line(m, free, wind / 2)))


def edge(m):
    return np.pad(np.zeros((m - 2, m - 2)), 1, constant_values=1).ravel()


def diag(values):
    return sp.diags_array(np.asarray(values, float)).tocsr()


def scaled_rows(rng, m):
    n, decades = m * m, rng.uniform(1, 9)
    powers = rng.uniform(0, decades, n) if rng.integers(2) else decades * (np.arange(n) < n // 2)
    return diag(10**powers) @ grid(m, wind=rng.uniform(0, 0.5)), False


def scaled_unknowns(rng, m):
    D = diag(10 ** rng.uniform(0, rng.uniform(0.5, 4), m * m))
    return D @ grid(m) @ D, True


def identity_rows(rng, m):
    stiffness = 10 ** rng.uniform(0, 9) * grid(m, wind=rng.choice([0, 0.2]))
    return diag(1 - edge(m)) @ stiffness + diag(edge(m)), False


def penalty(rng, m):
    return grid(m, free=True) + diag(10 ** rng.choice([3.0, 6, 10, 20, 30]) * edge(m)), True


def singular(rng, m):
    return (grid(m, free=True) if rng.integers(2) else line(4 * m, free=True)), True


def indefinite(rng, m):
    return grid(m) - diag(np.full(m * m, rng.uniform(20, 300) / m**2)), False


def kernel(rng, m):
    x = np.sort(rng.uniform(0, 1, min(8 * m, 300)))[:, None]
    K = np.exp(-((x - x.T) ** 2) / 10 ** rng.uniform(-3, -1))
    return sp.csr_array(K + 10 ** rng.uniform(-6, -1) * np.eye(len(x))), True


def plain(rng, m):
    wind = rng.choice([0, 0, 0.1, 0.9, 3])
    return grid(m, wind=wind), wind == 0


FAMILIES = [
    scaled_rows,
    scaled_unknowns,
    identity_rows,
    penalty,
    singular,
    indefinite,
    kernel,
    plain,
]


@dataclass
class Case:
    name: str
    A: sp.csr_array
    B: np.ndarray
    method: str
    options: dict

    def passes(self, X, columns=slice(None)):
        B = self.B[:, columns].astype(float)
        residuals = np.linalg.norm(B - self.A.astype(float) @ X.astype(float), axis=0)
        return bool((residuals <= self.options["rtol"] * np.linalg.norm(B, axis=0)).all())


def case(seed, large=False):
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    m = int(rng.integers(80, 110) if large else rng.choice([3, 4, 5, 8, 12, 20, 30]))
    A, is_semidefinite = family(rng, m)
    dtype = np.float32 if rng.random() < (0.6 if family is kernel else 0.2 * (not large)) else float
    A, n = sp.csr_array(A, dtype=dtype), A.shape[0]
    method = "cg" if is_semidefinite and rng.random() < 0.6 else "gmres"

    k = 8 if large else int(rng.choice([1, 1, 3, 6, 16] if method == "cg" else [1, 1, 1, 3]))
    kind = rng.choice(["noise", "smooth", "image", "points"])
    B = rng.standard_normal((n, k))
    if kind == "smooth":
        B = np.cos(np.outer(np.linspace(0, 1, n), np.arange(k) + (family is singular)))
    elif kind == "points":
        B = np.eye(n, k, -int(rng.integers(n - k + 1))) if k <= n else B
    B = A @ B if kind == "image" else B - B.mean(axis=0) if family is singular else B

    options = {"rtol": rng.choice([1e-3, 1e-4] if dtype is np.float32 else [1e-5, 1e-8, 1e-10])}
    if method == "gmres":
        options["restart"] = 30 if large else int(rng.choice([10, 20, 30, 30, 100, n]))
    precond = rng.choice(
        ["none", "none", "jacobi", "jacobi", "amg"][: 4 if family is kernel else 5]
    )
    options["M"] = None if precond == "none" else getattr(preconditioners, precond)(A)
    name = f"{seed} {family.__name__} {method} {n}x{k} {A.dtype} {kind} M={precond}"
    name += f" rtol={options['rtol']} restart={options.get('restart')}"
    return Case(name, A, B.astype(dtype), method, options)


def counted_steps(module, case, column, most):
    """The steps that one column takes SciPy's solver or our drop-in, or None if it fails."""
    steps, options = [], case.options | {"maxiter": most}
    if case.method == "gmres":
        options |= {"callback_type": "legacy"}
    solve = getattr(module, case.method)
    x, _ = solve(case.A, case.B[:, column], callback=lambda _: steps.append(0), **options)
    return len(steps) if case.passes(x[:, None], [column]) else None


def misses(case, rng=0):
    """How our solvers fall behind; None if SciPy's fails."""
    with warnings.catch_warnings(action="ignore"):
        theirs = []
        for column in range(case.B.shape[1]):
            theirs.append(counted_steps(sla, case, column, SCIPYS_STEPS))
            if theirs[-1] is None:
                return None
        found, allowed = [], [int(1.5 * steps + 10) for steps in (theirs[0], max(theirs))]
        if counted_steps(krylovqr, case, 0, allowed[0]) is None:
            found.append(f"drop-in: {counted_steps(krylovqr, case, 0, 5000)} for {theirs[0]}")
        result = getattr(krylovqr, f"block_{case.method}")(
            case.A, case.B, maxiter=10 * allowed[1], rng=rng, **case.options
        )
    if not case.passes(result.x) or result.iterations > allowed[1]:
        found.append(f"named: {result.iterations} for {max(theirs)}, {result.status.value}")
    return found


if __name__ == "__main__":
    outcomes = []
    for seed in range(*map(int, sys.argv[1:3])):
        each = case(seed, "large" in sys.argv)
        outcomes.append(misses(each))
        if outcomes[-1]:
            print(each.name, "|", "; ".join(outcomes[-1]), flush=True)
    solved = [found for found in outcomes if found is not None]
    print(f"{sum(map(bool, solved))} misses among the {len(solved)} that SciPy solves")

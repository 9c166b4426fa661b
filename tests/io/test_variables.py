"""Which of a file's variables is read, in Python and on the command line."""

from argparse import Namespace

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from krylovqr._cli.files import check_outputs, read_system
from krylovqr.io import read_matrix, read_rhs
from krylovqr.io._source import Request
from krylovqr.io._variables import Variable, _choose

SHAPES = {"s": (1, 1), "v": (9, 1), "r": (1, 9), "t": (9, 2), "D": (9, 9), "d": (3, 3)}
SHAPES |= {"S": (9, 9), "C": (4, 9), "w": (4, 1)}


@pytest.mark.parametrize(
    ("workspace", "matrix", "rhs", "guess"),
    [
        ("A:S b:v x0:v", "A", "b", "x0"),
        ("A:S b:v", "A", "b", None),
        ("A:S x0:v", "A", None, "x0"),
        ("A:s b:s", "A", "b", None),
        ("K:S A:s b:s load:v", "K", "load", None),
        ("K:S A:v b:v", "K", "b", None),
        ("K:S F:r u:v nodes:t D:d", "K", "F", None),
        ("K:D g:t", "K", "g", None),
        ("K:S g:v h:v", "K", None, None),
        ("K:S M:S g:v", None, "g", None),
        ("K:S A:d g:v", None, None, None),
        ("A:S B:C f:v", "A", None, None),
        ("A:S b:w x:v", "A", None, "x"),
        ("b:v D:d e:w", "D", "b", None),
        ("X:D n:s", "X", "X", "X"),
        ("Problem.A:S Problem.id:s", "Problem.A", None, None),
    ],
)
def test_choice(workspace, matrix, rhs, guess):
    kinds = dict(item.split(":") for item in workspace.split())
    variables = {name: Variable(SHAPES[kind], kind in "SC", list) for name, kind in kinds.items()}
    for role, expected in ("matrix", matrix), ("right-hand side", rhs), ("first guess", guess):
        if expected:
            assert _choose(variables, Request(role)) == expected
        else:
            with pytest.raises(ValueError, match=f"is the {role}, if any; name it"):
                _choose(variables, Request(role))


K, g = np.diag([1.0, 2, 3]), np.array([1.5, 0, -3])


def test_a_variable_can_be_named(tmp_path):
    np.savez(path := tmp_path / "w.npz", A=K, M=2 * K, b=g, g=2 * g[None])
    assert_array_equal(read_matrix(path, variable="M").toarray(), 2 * K)
    assert_array_equal(read_rhs(path, variable="g"), 2 * g)
    with pytest.raises(ValueError, match=r"no numeric variable is named 'h'; it has \['A', 'M'"):
        read_rhs(path, "h")
    np.save(path := tmp_path / "g.npy", g)
    with pytest.raises(ValueError, match="no named variables"):
        read_rhs(path, "g")


def test_a_matlab_row_is_a_vector(tmp_path):
    scipy.io.savemat(path := tmp_path / "b.mat", {"b": g})
    assert_array_equal(read_rhs(path), g, strict=True)


def test_the_command_line(tmp_path, monkeypatch):
    def options(matrix, rhs, x0=None, output=None):
        return Namespace(matrix=matrix, rhs=rhs, x0=x0, output=output, columns=None, plot=None)

    monkeypatch.chdir(tmp_path)
    np.savez("w.npz", K=K, M=2 * K, b=g, g=2 * g, x0=3 * g)
    A, B, x0 = read_system(options("w.npz:M", "w.npz:g", "w.npz"))
    assert_array_equal(A.toarray(), 2 * K)
    assert_array_equal(np.hstack([B, x0]), np.outer(g, [2, 3]))
    (tmp_path / "row.csv").write_text("1.5,0,-3\n")
    assert_array_equal(read_system(options("poisson1d:3", "row.csv"))[1], g[:, None])
    for inputs in ("w.npz:M", "row.csv"), ("poisson1d:3", "w.npz:g"):
        with pytest.raises(ValueError, match="would overwrite"):
            check_outputs(options(*inputs, output="w.npz"))

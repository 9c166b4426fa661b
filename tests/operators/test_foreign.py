"""Other libraries' arrays. Each library's tests skip where it is not installed."""

import array
import ctypes
import warnings

import numpy as np
import pytest
import scipy.sparse

import krylovqr
from krylovqr._api.arrays import checked_array
from krylovqr._api.foreign import like, native
from krylovqr._api.operators import checked_map

N = 12
A = scipy.sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
DENSE = A.toarray()
B = np.random.default_rng(0).standard_normal((N, 2))


def assert_solves(matrix, rhs, sparse=True):
    assert scipy.sparse.issparse(checked_map(matrix, "A").array) == sparse
    M = krylovqr.preconditioners.jacobi(matrix)
    X, info = krylovqr.block_gmres(matrix, rhs, rhs, M=M, rtol=1e-11)
    assert info == 0
    assert type(X) is np.ndarray
    np.testing.assert_allclose(X, np.linalg.solve(DENSE, B), atol=1e-9)


@pytest.fixture
def torch():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* (beta state|implicitly disabled)")
        yield pytest.importorskip("torch")


@pytest.fixture
def jax():
    pytest.importorskip("jax.experimental.sparse")
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        yield jax


@pytest.fixture
def pydata():
    return pytest.importorskip("sparse")


@pytest.fixture
def pandas():
    return pytest.importorskip("pandas")


@pytest.mark.parametrize("layout", ["strided", "coo", "csr", "csc", "bsr", "bsc"])
def test_torch_layouts(torch, layout):
    matrix = torch.tensor(DENSE)
    if layout != "strided":
        blocks = (2, 3) if layout[0] == "b" else None
        matrix = matrix.to_sparse(layout=getattr(torch, f"sparse_{layout}"), blocksize=blocks)
    assert_solves(matrix, torch.tensor(B), sparse=layout != "strided")


def test_torch_views_and_types(torch):
    Z = torch.tensor(B + 1j * B[::-1])
    np.testing.assert_array_equal(checked_array(Z.conj(), "B"), B - 1j * B[::-1])
    np.testing.assert_array_equal(checked_array(Z.conj().imag, "B"), -B[::-1])
    assert checked_array(torch.ones(3, dtype=torch.bfloat16), "B").dtype == np.float32
    repeated = torch.sparse_coo_tensor([[0, 0, 1], [1, 1, 0]], [1, 2, 5], (2, 2))
    np.testing.assert_array_equal(checked_array(repeated, "B"), [[0, 3], [5, 0]])
    for partly_sparse in (torch.tensor(B).to_sparse(1), torch.tensor(B[:, 0]).to_sparse()):
        np.testing.assert_array_equal(checked_array(partly_sparse, "B"), partly_sparse.to_dense())


def test_torch_shares_memory_both_ways(torch):
    matrix, rhs = torch.tensor(DENSE).to_sparse_csr(), torch.tensor(B)
    assert checked_map(matrix, "A").array.data.ctypes.data == matrix.values().data_ptr()
    assert checked_array(rhs, "B").ctypes.data == rhs.data_ptr()
    assert like(B, rhs.to_sparse()).data_ptr() == B.ctypes.data


def test_torch_refusals(torch):
    learned = torch.nn.Parameter(torch.tensor(B))
    with pytest.raises(TypeError, match=r"pass B.detach\(\)"):
        krylovqr.block_gmres(A, learned)
    with torch.no_grad():
        assert_solves(A, learned)
    with pytest.raises(ValueError, match=r"A must .* \(2, 3, 3\)"):
        krylovqr.block_gmres(torch.ones(2, 3, 3).to_sparse(), B)
    corrupt = torch.sparse_csr_tensor([0, 1, 2], [0, 7], [1.0, 1.0], (2, 2))
    with pytest.raises(ValueError, match="A is corrupt"):
        krylovqr.block_gmres(corrupt, np.ones(2))


@pytest.mark.parametrize("padding", [0, 5])
@pytest.mark.parametrize("format", ["BCOO", "BCSR", "COO", "CSR", "CSC"])
def test_jax_formats(jax, format, padding):
    build = getattr(jax.experimental.sparse, format).fromdense
    assert_solves(build(jax.numpy.array(DENSE), nse=A.nnz + padding), jax.numpy.array(B))


@pytest.mark.parametrize("layout", [{"n_batch": 1}, {"n_dense": 1}])
def test_jax_batched_layouts(jax, layout):
    assert_solves(jax.experimental.sparse.BCOO.fromdense(DENSE, **layout), B)


def test_jax_shares_memory_and_gets_its_own_back(jax):
    rhs = jax.numpy.array(B)
    assert native(rhs, "B").ctypes.data == rhs.unsafe_buffer_pointer()
    assert native(rhs.astype("bfloat16"), "B").dtype == np.float32
    for model in (rhs, jax.experimental.sparse.BCOO.fromdense(rhs)):
        X = like(2 * B, model)
        assert isinstance(X, jax.Array)
        assert X.devices() == rhs.devices()
        np.testing.assert_array_equal(X, 2 * B)


def test_a_jax_sparse_matrix_is_written_as_sparse(jax, tmp_path):
    krylovqr.io.write(tmp_path / "A.mtx", jax.experimental.sparse.BCOO.from_scipy_sparse(A))
    assert "coordinate" in (tmp_path / "A.mtx").read_text()
    np.testing.assert_array_equal(krylovqr.io.read_matrix(tmp_path / "A.mtx").toarray(), DENSE)


def test_jax_tracers_are_refused(jax):
    with pytest.raises(TypeError, match="B is being traced by JAX"):
        jax.jit(lambda rhs: krylovqr.block_gmres(A, rhs).x)(B)


@pytest.mark.parametrize("format", ["coo", "gcxs", "csr", "csc", "dok"])
def test_pydata_formats(pydata, format):
    assert_solves(pydata.COO(DENSE).asformat(format), pydata.COO(B))


def test_pydata_vectors_and_fill_values(pydata):
    np.testing.assert_array_equal(checked_array(pydata.COO(B[:, 0]), "b"), B[:, 0])
    with pytest.raises(ValueError, match="A has the fill value 1"):
        krylovqr.block_gmres(pydata.COO(DENSE) + 1, B)


def test_pandas_types(pandas):
    rhs = pandas.DataFrame(B).astype({0: "Float64"})
    assert_solves(pandas.DataFrame(DENSE).convert_dtypes(), rhs, sparse=False)
    assert_solves(pandas.DataFrame(DENSE).astype(pandas.SparseDtype(float, 0)), rhs)
    for column in (rhs[0], rhs[0].array, rhs[0].astype("Sparse[float]")):
        np.testing.assert_array_equal(checked_array(column, "b"), B[:, 0])
    assert checked_array(rhs.astype("Float32"), "B").dtype == np.float32
    with pytest.raises(TypeError, match="DataFrame of pandas"):
        checked_array(rhs.assign(label="x"), "B")
    rhs.iloc[3, 0] = pandas.NA
    with pytest.raises(ValueError, match="B has missing values"):
        checked_array(rhs, "B")


def test_pandas_labels_come_back(pandas):
    rhs = pandas.DataFrame(B, index=range(N, 0, -1), columns=["columns", "snow"])
    pandas.testing.assert_frame_equal(like(2 * B, rhs), 2 * rhs)
    pandas.testing.assert_series_equal(like(2 * B[:, 1], rhs["snow"]), 2 * rhs["snow"])
    labelled = pandas.Series([1.0, 2.0], index=["rows", "columns"])
    pandas.testing.assert_series_equal(like(np.array([2.0, 4.0]), labelled), 2 * labelled)


class Capsule:
    """An array of an unknown library, which speaks DLPack alone."""

    def __init__(self, array, device=(1, 0)):
        self.array, self.device = array, device

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.device


def test_dlpack_on_the_host():
    assert np.shares_memory(checked_array(Capsule(B), "B"), B)
    assert_solves(A, Capsule(B))
    assert like(B, Capsule(B)) is B


def test_dlpack_on_a_gpu_stays_there(emulated_cupy, monkeypatch):
    monkeypatch.setattr(emulated_cupy, "from_dlpack", lambda x: x.array, raising=False)
    rhs = emulated_cupy.asarray(B)
    assert checked_array(Capsule(rhs, device=(2, 0)), "B") is rhs


@pytest.mark.parametrize(
    "vector",
    [[1, 2], (1, 2), range(1, 3), array.array("d", [1, 2]), (ctypes.c_double * 2)(1, 2)],
)
def test_sequences_and_buffers(vector):
    np.testing.assert_array_equal(checked_array(vector, "b"), [1, 2])


def test_an_unknown_matrix_is_refused_by_name_and_not_walked():
    class Exotic:
        shape = (N, N)

        def __len__(self):
            return N

        def __getitem__(self, index):
            pytest.fail("it was walked")

    with pytest.raises(TypeError, match=r"A must be a matrix.*this Exotic of test_foreign is not"):
        krylovqr.block_gmres(Exotic(), B)

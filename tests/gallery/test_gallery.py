"""Generated problems against their mathematics, and downloads against a local server."""

import io
import re
import socket
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from krylovqr import gallery
from krylovqr.gallery import _suitesparse
from krylovqr.io import read_matrix, read_rhs

SAMPLES = Path(__file__).parents[2] / "matrices"
HEAT = gallery.poisson((3, 2)).toarray()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache folder, and a collection behind a local port where nothing listens."""
    monkeypatch.setenv("KRYLOVQR_MATRICES", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setattr(_suitesparse, "_COLLECTION_URL", url)
        yield tmp_path / "cache"


@pytest.fixture
def collection(cache, monkeypatch):
    """The files of a local server, by path."""
    files = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            content = files.get(self.path, b"")
            self.send_response(200 if content else 404)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(_suitesparse, "_COLLECTION_URL", url)
        yield files
        server.shutdown()
        thread.join()


def archive(name, sample="heat.mtx"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as tar:
        tar.add(SAMPLES / sample, f"{name}/{name}{Path(sample).suffix}")
    return file.getvalue()


@pytest.mark.parametrize("shape", [(1,), (7,), (4, 3), (2, 3, 4)])
@pytest.mark.parametrize("peclet", [0, 0.5])
def test_convection_diffusion_has_its_known_eigenvalues(shape, peclet):
    A = gallery.convection_diffusion(shape, peclet) if peclet else gallery.poisson(shape)
    cosines = [np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape]
    expected = [sum(2 - 2 * np.sqrt(1 - peclet**2) * np.array(c)) for c in product(*cosines)]
    assert_allclose(np.sort(np.linalg.eigvals(A.toarray()).real), np.sort(expected))


def test_helmholtz_passes_an_outgoing_wave():
    k = 2 * np.pi / 100
    residual = gallery.helmholtz(50, points_per_wavelength=100) @ np.exp(1j * k * np.arange(50))
    assert abs(residual[1:-1]).max() < k**4  # second order inside
    assert abs(residual[-1]) < k**2  # the wave leaves on the right,
    assert abs(residual[0]) > k  # and could not have entered on the left


def test_helmholtz_damping_shifts_the_diagonal():
    shift = gallery.helmholtz((3, 4), 8, damping=0.5) - gallery.helmholtz((3, 4), 8)
    assert_allclose(shift.toarray(), -0.5j * (np.pi / 4) ** 2 * np.eye(12))


def assembled_elasticity(shape, nu):
    """∫ λ div u div v + 2μ ε(u):ε(v), element by element with Gauss quadrature."""
    d, lam, mu = len(shape), nu / ((1 + nu) * (1 - 2 * nu)), 1 / (2 + 2 * nu)
    corners = np.array(list(product([0, 1], repeat=d)))
    element = 0
    for point in 0.5 + (corners - 0.5) / np.sqrt(3):
        hats = np.where(corners, point, 1 - point)
        gradients = hats.prod(axis=1, keepdims=True) / hats * (2 * corners - 1)
        G = np.einsum("ci,aj->acij", np.eye(d), gradients).reshape(-1, d, d)
        strain, div = (G + G.mT).reshape(len(G), -1) / 2, np.trace(G, axis1=1, axis2=2)
        element += (lam * np.outer(div, div) + 2 * mu * strain @ strain.T) / 2**d
    nodes = np.add(shape, 2)
    unknowns = np.arange(d * nodes.prod()).reshape(*nodes[::-1], d)
    K = np.zeros((unknowns.size, unknowns.size))
    for origin in np.ndindex(*(nodes - 1)):
        local = unknowns[tuple((origin + corners).T[::-1])].ravel()
        K[np.ix_(local, local)] += element
    free = unknowns[(slice(1, -1),) * d].ravel()
    return K[np.ix_(free, free)]


@pytest.mark.parametrize(("shape", "nu"), [((4, 3), 0.3), ((2, 3, 2), 0.45), ((1, 1), -0.5)])
def test_elasticity_equals_an_assembly_by_elements(shape, nu):
    A = gallery.elasticity(shape, nu).toarray()
    assert_allclose(A, assembled_elasticity(shape, nu), atol=1e-13)
    assert_array_equal(A, A.T)
    assert np.linalg.eigvalsh(A)[0] > 0


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_a_panel_has_the_singular_values_asked_for(dtype):
    V = gallery.panel(50, 4, 1e3, dtype)
    assert (V.shape, V.dtype) == ((50, 4), dtype)
    assert_allclose(np.linalg.svdvals(V), [1, 0.1, 0.01, 0.001], atol=10 * np.finfo(dtype).eps)
    assert_array_equal(V, gallery.panel(50, 4, 1e3, dtype))
    assert not np.allclose(V, gallery.panel(50, 4, 1e3, dtype, rng=1))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (gallery.poisson, [(3, 0)], "shape"),
        (gallery.poisson, [2.5], "shape"),
        (gallery.convection_diffusion, [(3, 3), (1, 2, 3)], "peclet"),
        (gallery.helmholtz, [3, 0], "points_per_wavelength"),
        (gallery.elasticity, [(3,)], "two or three axes"),
        (gallery.elasticity, [(3, 3), 0.5], "poisson_ratio"),
        (gallery.panel, [3, 4], "n >= m"),
        (gallery.panel, [4, 3, 0.5], "condition"),
        (gallery.load, ["poisson3d:100000"], "MiB of memory"),
        (gallery.load, ["poisson2d:3x3x3"], "poisson2d:20x20"),
        (gallery.load, ["nos3:10"], "takes no size"),
        (gallery.load, ["poison2d"], "Did you mean poisson2d"),
        (gallery.load, ["../nos3"], "is not a name"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def assert_is_as_described(A, description):
    hermitian = abs(A - A.conj().T).max() <= 1e-14 * abs(A).max()
    assert hermitian == ("positive definite" in description)
    assert (A.dtype == complex) == description.startswith(("complex", "Hermitian"))


def test_generated_names_load_and_are_as_described():
    for name, description in gallery.names().items():
        if "generated" in description:
            assert_is_as_described(gallery.load(f"{name}:3"), description)
    assert_array_equal(gallery.load("poisson2d:3x2").toarray(), HEAT)
    assert gallery.load("poisson1d").shape == (1000, 1000)


@pytest.mark.parametrize("name", ["1138_bus", "mhd1280b", "sherman5", "young1c", "nasa4704"])
def test_the_manifest_describes_the_public_matrices(public_matrices, monkeypatch, name):
    monkeypatch.setenv("KRYLOVQR_MATRICES", str(public_matrices))
    A, description = gallery.load(name), gallery.names()[name]
    assert f"{A.shape[0]:,} rows" in description
    assert_is_as_described(A, description)


def test_the_sample_files_hold_what_their_readme_says():
    assert_array_equal(read_matrix(SAMPLES / "heat.mtx").toarray(), HEAT)
    wind = gallery.convection_diffusion((3, 2), (0.5, 0.25))
    assert_array_equal(read_matrix(SAMPLES / "wind.rua").toarray(), wind.toarray())
    X = np.column_stack([np.ones(6), np.arange(1, 7) / 2])
    assert_array_equal(read_rhs(SAMPLES / "loads.csv"), HEAT @ X)


def test_a_matrix_is_downloaded_once_with_a_progress_bar(collection, cache, capsys):
    collection["/HB/nos3.tar.gz"] = archive("nos3")
    assert_array_equal(gallery.load("nos3").toarray(), HEAT)
    output = capsys.readouterr()
    assert "100%" in output.err
    assert output.out == ""
    assert list(cache.iterdir()) == [cache / "nos3.tar.gz"]
    collection.clear()
    assert_array_equal(gallery.load("HB/nos3").toarray(), HEAT)


def test_one_name_in_two_groups_gives_two_matrices(collection):
    collection["/One/twin.tar.gz"] = archive("twin")
    collection["/Two/twin.tar.gz"] = archive("twin", "wind.rua")
    assert_array_equal(gallery.load("One/twin").toarray(), HEAT)
    assert (gallery.load("Two/twin") != read_matrix(SAMPLES / "wind.rua")).nnz == 0


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "404"), (b"<html>Sign in</html>", "not a readable"), (archive("nos3")[:-20], "trunc")],
    ids=["absent", "web page", "truncated"],
)
def test_a_bad_download_stays_out_of_the_cache(collection, cache, content, cause):
    collection["/HB/nos3.tar.gz"] = content
    with pytest.raises(OSError, match=cause):
        gallery.load("nos3")
    assert list(cache.iterdir()) == []


def test_offline_the_error_says_which_file_to_put_where(cache):
    with pytest.raises(OSError, match=r"connection failed.*/HB/nos3\.tar\.gz") as caught:
        gallery.load("nos3")
    place = Path(re.search("save it as (.*), or set KRYLOVQR_MATRICES", str(caught.value))[1])
    assert place.parent == cache
    place.write_bytes(archive("nos3"))
    assert_array_equal(gallery.load("nos3").toarray(), HEAT)


def test_a_cache_that_cannot_be_written_is_named_as_the_cause(cache):
    cache.touch()
    with pytest.raises(OSError, match="cache folder cannot be written"):
        gallery.load("nos3")

"""The command line: in this process, but for signals, pipes and MPI."""

import functools
import importlib.util
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import krylovqr
from krylovqr import gallery
from krylovqr._cli import job, main

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "krylovqr"]
MPIEXEC = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
ORTHOGONALIZERS = ["rand_cholqr", "cholqr2", "scholqr3", "hhqr", "auto"]

N = 64
mmread = functools.partial(scipy.io.mmread, spmatrix=False)
WIND, HEAT = gallery.convection_diffusion((8, 8)), gallery.poisson((8, 8))
B = np.random.default_rng(1).standard_normal((N, 3))

pytestmark = pytest.mark.host
needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")
needs_mpi = pytest.mark.skipif(
    MPIEXEC is None or importlib.util.find_spec("mpi4py") is None, reason="needs mpi4py and mpiexec"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder with two systems and an empty cache, from which nothing is downloaded."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KRYLOVQR_MATRICES", str(tmp_path / "cache"))
    monkeypatch.setattr(
        "krylovqr.gallery._suitesparse._download", lambda url, _: pytest.fail(f"fetched {url}")
    )
    Path("cache").mkdir()
    scipy.io.mmwrite("wind.mtx", WIND)
    scipy.io.mmwrite("heat.mtx", HEAT)
    np.save("B.npy", B)


@pytest.fixture
def run(capsys):
    def run(command):
        status = main(shlex.split(command))
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def run_json(run):
    def run_json(command, status=0):
        done = run(f"{command} --json")
        assert (done.status, done.err) == (status, "")
        return json.loads(done.out, parse_constant=pytest.fail)

    return run_json


def residuals(A, X, B):
    return np.linalg.norm(B - A @ X, axis=0) / np.linalg.norm(B, axis=0)


def assert_refused(done, cause):
    assert (done.status, done.out) == (2, "")
    assert re.fullmatch(r"krylovqr: error: .*\n", done.err)
    assert cause in done.err


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def svg_text(path):
    return [element.text for element in ElementTree.parse(path).findall(".//{*}text")]


# Solving


def test_reports_steps_time_and_the_worst_true_residual(run):
    done = run("solve wind.mtx --rhs B.npy --rtol 1e-9 -o X.mtx")
    assert (done.status, done.err) == (0, "")
    worst = residuals(WIND, scipy.io.mmread("X.mtx", spmatrix=False), B).max()
    assert worst <= 1e-9
    assert float(re.search(r"True residual +(\S+)", done.out)[1]) == pytest.approx(worst, rel=0.01)
    assert re.search(r"Steps +\d+\nTime +[\d.]+ s\n", done.out)
    assert re.search(r"Plan +GMRES with lu, since A is small", done.out)


@pytest.mark.parametrize(
    ("arguments", "method", "precond", "is_planned"),
    [
        ("solve wind.mtx", "gmres", "lu", True),
        ("solve poisson3d:20", "cg", "amg", True),
        ("solve heat.mtx --precond auto --method minres --orth hhqr", "minres", "lu", True),
        ("compare heat.mtx --precond auto", "gmres", "lu", True),
        ("solve heat.mtx --method auto", "cg", "none", False),
        ("solve heat.mtx --method minres", "minres", "none", False),
        ("solve heat.mtx --orth auto", "cg", "none", False),
        ("solve heat.mtx --block-size 1", "cg", "none", False),
        ("solve heat.mtx --keep 0", "gmres", "none", False),
        ("solve saddle.npz --precond schur", "gmres", "schur", False),
        ("solve saddle.npz --precond schur --method minres", "minres", "schur", False),
        ("compare heat.mtx", "gmres", "none", False),
    ],
)
def test_the_solve_is_planned_unless_a_flag_sets_the_method(
    run_json, arguments, method, precond, is_planned
):
    G = sparse.eye_array(8, N)
    sparse.save_npz("saddle.npz", sparse.block_array([[HEAT, G.T], [G, None]], format="csr"))
    result = run_json(arguments)
    assert (result["method"], result["precond"]) == (method, precond)
    assert (result["plan"] or "").startswith(f"{method.upper()} with {precond}") == is_planned


@pytest.mark.parametrize("precond", ["none", "jacobi", "chebyshev", "ilu", "lu", "amg"])
@pytest.mark.parametrize(("name", "A"), [("wind", WIND), ("heat", HEAT)])
def test_preconditioners(run_json, precond, name, A):
    result = run_json(f"solve {name}.mtx --rhs B.npy --precond {precond} -o X.npy")
    true = residuals(A, np.load("X.npy"), B)
    assert true.max() <= 1e-5
    assert result["relative_residuals"] == pytest.approx(true, abs=1e-13)
    assert result["method"] == ("cg" if name == "heat" and "lu" not in precond else "gmres")
    assert (result["stats"]["preconditioner_applications"] > 0) == (precond != "none")


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        *((f"--orth {orth}", {"orth": orth}) for orth in ORTHOGONALIZERS),
        ("--restart 7 --keep 2 --s 3", {"restart": 7, "keep": 2, "s": 3}),
        ("--basis monomial --s auto --seed 5", {"basis": "monomial", "rng": 5}),
        ("--block-size 3 --maxiter 1e3", {"block_size": 3, "maxiter": 1000}),
        ("--rtol 0 --atol 0.01 --method block_gmres", {"rtol": 0, "atol": 0.01}),
    ],
)
def test_flags_mean_what_the_keywords_mean(run_json, flags, keywords):
    result = run_json(f"solve wind.mtx --rhs B.npy -o X.npy {flags}")
    expected = krylovqr.block_gmres(WIND, B, **keywords)
    assert (result["iterations"], result["stats"]) == (expected.iterations, vars(expected.stats))
    assert np.array_equal(np.load("X.npy"), expected.x)


def test_makes_the_documented_right_hand_sides_and_says_so(run):
    done = run("solve poisson2d:8 --columns 2 --seed 4 -o X.npy")
    assert "2 columns made at random" in done.out
    made = np.random.default_rng(4).standard_normal((N, 2))
    assert residuals(HEAT, np.load("X.npy"), made).max() <= 1e-5


def test_takes_the_first_columns_and_writes_one_as_a_vector(run):
    run("solve heat.mtx --rhs B.npy --columns 1 -o x.npy")
    assert np.load("x.npy").shape == (N,)
    assert residuals(HEAT, np.load("x.npy"), B[:, 0]) <= 1e-5


@pytest.mark.parametrize("dtype", ["float32", "complex64", "complex128"])
def test_keeps_the_type_of_the_matrix(run_json, dtype):
    sparse.save_npz("A.npz", HEAT.astype(dtype))
    assert run_json("solve A.npz -o x.npy")["dtype"] == dtype == np.load("x.npy").dtype


def test_on_the_gpu(run_json, cupy, monkeypatch):
    monkeypatch.setattr("krylovqr._backends.host_backend", lambda: pytest.fail("ran on the host"))
    run_json("solve wind.mtx --rhs B.npy --device cuda --rtol 0.01 --precond jacobi -o X.npy")
    assert residuals(WIND, np.load("X.npy"), B).max() <= 0.01


def test_progress_shows_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    done = run("solve wind.mtx --precond none --json")
    assert "%|" in done.err
    assert json.loads(done.out)["converged"]


def test_memplus(public_matrices, run):
    A, b = (public_matrices / f"{name}.mtx.gz" for name in ("memplus", "memplus_b"))
    assert run(f"solve '{A}' --rhs '{b}' --rtol 1e-8 -o x.mtx").status == 0
    assert residuals(*map(mmread, (A, "x.mtx", b))) <= 1e-8


def test_sherman5_stalls_promptly_and_the_advice_solves_it(public_matrices, run_json):
    A, b = (public_matrices / f"{name}.mtx.gz" for name in ("sherman5", "sherman5_b"))
    result = run_json(f"solve '{A}' --rhs '{b}' --precond none", status=1)
    assert result["status"] == "stalled"
    assert result["iterations"] < 1000
    assert "--precond ilu" in result["message"]
    run_json(f"solve '{A}' --rhs '{b}' --precond ilu -o x.mtx")
    assert residuals(*map(mmread, (A, "x.mtx", b))) <= 1e-5


# --method auto

SKEW = sparse.triu(HEAT, 1) - sparse.tril(HEAT, -1)
SHIFTED = HEAT - 3.7 * sparse.eye_array(N)


@pytest.mark.parametrize(
    ("A", "flags", "method", "reason"),
    [
        (HEAT, "", "cg", "symmetric with a positive diagonal"),
        (-HEAT, "", "cg", "symmetric with a negative diagonal"),
        (HEAT + 1e-16 * SKEW, "", "cg", "symmetric with"),
        (HEAT + 0.1j * SKEW, "", "cg", "Hermitian with"),
        (HEAT * (1 + 1j), "", "gmres", "not Hermitian"),
        (WIND * 1e-30, "", "gmres", "not symmetric"),
        (sparse.diags_array([1.0, -2.0] * (N // 2)), "", "gmres", "both signs"),
        (sparse.eye_array(N).tocsr()[::-1], "", "gmres", "a zero"),
        (HEAT, "--restart 20", "gmres", "--restart"),
    ],
)
def test_auto_chooses_and_says_why(run_json, A, flags, method, reason):
    sparse.save_npz("A.npz", sparse.csr_array(A))
    result = run_json(f"solve A.npz --rhs B.npy --columns 1 -o x.npy --method auto {flags}")
    assert result["method"] == method
    assert reason in result["reason"]
    assert residuals(A, np.load("x.npy"), B[:, 0]) <= 1e-5


def test_gmres_takes_over_an_indefinite_matrix_with_a_positive_diagonal(run_json):
    A, b = gallery.poisson((30, 30)) - 0.3 * sparse.eye_array(900), np.cos(np.arange(900.0) ** 2)
    sparse.save_npz("A.npz", A)
    np.save("b.npy", b)
    result = run_json("solve A.npz --rhs b.npy --method auto --rtol 1e-8 -o x.npy")
    assert (result["method"], result["reason"][:8]) == ("gmres", "CG found")
    assert residuals(A, np.load("x.npy"), b) <= 1e-8


def test_cg_and_then_gmres_share_maxiter(run):
    sparse.save_npz("A.npz", SHIFTED)
    out = run("solve A.npz --rhs B.npy --columns 1 --method auto --maxiter 40 --rtol 1e-12").out
    wasted, steps = re.search(r"GMRES, because CG found in (\d+).*Steps +(\d+)", out, re.S).groups()
    assert int(wasted) + int(steps) == 40


# Not converging


def test_an_unconverged_solution_is_written_and_can_be_resumed(run, run_json):
    done = run("solve wind.mtx --rhs B.npy --precond none --maxiter 5 -o early.npy")
    assert (done.status, done.err) == (1, "")
    assert "early.npy (unconverged)" in done.out
    early = residuals(WIND, np.load("early.npy"), B)
    assert 1e-5 < early.min() <= early.max() < 1
    resumed = run_json("solve wind.mtx --rhs B.npy --x0 early.npy --maxiter 0", status=1)
    assert resumed["relative_residuals"] == pytest.approx(early)


@pytest.mark.parametrize(
    ("A", "flags", "status", "advice"),
    [
        (HEAT, "--method cg --maxiter 2", "max_iterations", "--maxiter, or try --precond auto"),
        (HEAT, "--maxiter 0", "max_iterations", "Raise --maxiter"),
        (sparse.csr_array((3, 3)), "--precond none", "singular", "singular"),
        (HEAT, "--rtol 1e-30", "precision_limit", "--rtol"),
        (SHIFTED, "--method cg", "not_positive_definite", "--method gmres"),
        (sparse.csr_array((3, 3)), "", "singular", "inconsistent"),
    ],
)
def test_advice_names_flags(run_json, A, flags, status, advice):
    sparse.save_npz("A.npz", A)
    result = run_json(f"solve A.npz {flags}", status=1)
    assert (result["converged"], result["status"]) == (False, status)
    assert advice in result["message"]
    assert "krylovqr." not in result["message"]


def test_zero_right_hand_sides_have_zero_residuals(run_json):
    np.save("zero.npy", np.zeros(N))
    assert run_json("solve heat.mtx --rhs zero.npy --plot p.svg")["relative_residuals"] == [0]


def test_json_has_null_for_a_residual_that_overflows(run_json):
    sparse.save_npz("A.npz", 1e300 * HEAT)
    np.save("x0.npy", 1e100 * B)
    result = run_json("solve A.npz --rhs B.npy --x0 x0.npy --method cg --plot p.svg", status=1)
    assert (result["status"], result["residual_norms"]) == ("not_finite", [None] * 3)


# Bad input


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "give a command"),
        ("solv heat.mtx", "invalid choice"),
        ("solve", "MATRIX"),
        ("solve heat.mtx --prec ilu", "unrecognized arguments: --prec"),
        ("solve heat.mtx --orth cholqr", "--orth"),
        ("solve heat.mtx --rtol nan", "--rtol"),
        ("solve heat.mtx --atol inf", "--atol"),
        ("solve heat.mtx --maxiter 2.5", "--maxiter"),
        ("solve heat.mtx --columns 0", "--columns"),
        ("solve heat.mtx --columns 1e15", "memory"),
        ("solve heat.mtx --s 9 --restart 8", "--s must be at most --restart"),
        ("solve heat.mtx --keep 8 --restart 8", "--keep must be less than --restart"),
        ("solve heat.mtx --method cg --precond ilu", "--method gmres"),
        ("solve heat.mtx --method cg --s 2", "--s is for GMRES"),
        ("solve heat.mtx --rhs ''", "--rhs"),
        ("solve data/A.mtx", "no such file: data/A.mtx"),
        ("solve Data/A.mtx.gz", "no such file"),
        ("solve data/A", "no such file"),
        ("solve Runs/A", "no such file"),
        ("solve 'two\nlines\x1b.mtx'", r"no such file: two\nlines\x1b.mtx"),
        ("solve poison2d", "Did you mean poisson2d"),
        ("solve poisson2d:0", "size"),
        ("solve Runs", "folder"),
        ("solve bcsstk18 --rhs b.csv", "no such file: b.csv"),
        ("solve broken.mtx", "broken.mtx"),
        ("solve B.npy", "square"),
        ("solve poisson1d:5 --rhs B.npy", "B.npy has 64 rows, but the matrix has 5"),
        ("solve poisson1d:3 --rhs B.npy", "not as a row"),
        ("solve heat.mtx --rhs B.npy --columns 4", "B.npy has 3 columns"),
        ("solve heat.mtx --x0 B.npy", "3 columns, for 1 right-hand side"),
        ("solve swap.npy --precond jacobi --json", "Try --precond ilu"),
        ("solve ones.npy --precond ilu", "singular. Try --precond auto"),
        ("solve heat.mtx -o x.xlsx", "must end in"),
        ("solve heat.mtx -o missing/x.mtx", "missing/x.mtx"),
        ("solve heat.mtx --plot p.doc", "must end in"),
        ("compare heat.mtx --plot missing/p.png", "missing/p.png"),
    ],
)
def test_bad_input_gets_one_line(run, command, cause):
    Path("Runs").mkdir()
    Path("broken.mtx").write_bytes(Path("heat.mtx").read_bytes()[:200])
    np.save("swap.npy", [[0, 1], [1, 0]])
    np.save("ones.npy", np.ones((2, 2)))
    before = files()
    assert_refused(run(command), cause)
    assert files() == before


@needs_posix
@pytest.mark.parametrize(
    "arguments",
    [
        "heat.mtx -o ./heat.mtx",
        "heat.mtx -o symbolic.svg",
        "heat.mtx --plot symbolic.svg",
        "heat.mtx -o hard.mtx",
        "heat.mtx --rhs B.npy -o cache/../B.npy",
        "heat.mtx --x0 B.npy -o B.npy",
        "nos3 -o cache/nos3.mtx",
    ],
)
def test_output_never_overwrites_input(run, arguments):
    Path("symbolic.svg").symlink_to("heat.mtx")
    Path("hard.mtx").hardlink_to("heat.mtx")
    shutil.copy("heat.mtx", "cache/nos3.mtx")
    before = files()
    assert_refused(run(f"solve {arguments}"), "would overwrite")
    assert files() == before


@pytest.mark.parametrize(
    ("module", "flags", "extra"),
    [("matplotlib", "--plot p.png", "matplotlib"), ("cupy", "--device cuda", "'cupy-cuda13x")],
)
def test_a_missing_extra_is_named(run, monkeypatch, module, flags, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert_refused(run(f"solve heat.mtx {flags}"), f"pip install {extra}")


def test_a_basis_too_large_names_the_flag_to_lower(run):
    done = run("solve poisson1d:1000000 --restart 1000000")
    assert done.status == 2
    assert re.fullmatch(r"krylovqr: error: out of memory.*--restart.*\n", done.err)


def test_a_fault_does_not_pass_for_slow_convergence(run, monkeypatch):
    monkeypatch.setattr(job, "block_cg", lambda *_, **__: 1 / 0)
    done = run("solve heat.mtx --method cg")
    assert done.status == 3
    assert "ZeroDivisionError" in done.err


# The gallery, plots and the other commands


@pytest.mark.parametrize(
    ("name", "path"), [("nos3", "nos3.mtx"), ("HB/nos3", "nos3.mtx"), ("HB/nos1", "HB/nos1.mtx")]
)
def test_suitesparse_names_come_from_the_cache(run_json, name, path):
    Path("cache/HB").mkdir()
    shutil.copy("wind.mtx", Path("cache", path))
    assert run_json(f"solve {name}")["entries"] == WIND.nnz


def test_a_file_comes_before_a_gallery_name(run_json):
    shutil.copy("wind.mtx", "poisson2d")
    assert run_json("solve poisson2d")["rows"] == N


@needs_posix
def test_a_file_name_stays_text_in_the_plot(run):
    name = r"$\nonsense{$ <b>&行列.mtx"
    shutil.copy("heat.mtx", name)
    done = run(f"solve '{name}' --columns 2 --plot p.svg")
    assert (done.status, done.err) == (0, "")
    assert {f"{name}: GMRES with lu", "column 1", "column 2"} <= set(svg_text("p.svg"))


@pytest.mark.parametrize(
    ("name", "magic", "flags"),
    [("p.PNG", b"\x89PNG", "--columns 12"), ("p.pdf", b"%PDF", "--rtol 0 --atol 100")],
)
def test_the_suffix_sets_the_format_of_the_plot(run_json, name, magic, flags):
    run_json(f"solve heat.mtx --plot {name} {flags}")
    assert Path(name).read_bytes().startswith(magic)


def test_compare_reports_what_each_orthogonalizer_did(run_json):
    results = run_json("compare heat.mtx --rhs B.npy --s 5 --plot p.svg")["results"]
    assert list(results) == ORTHOGONALIZERS
    for orth, result in results.items():
        expected = krylovqr.block_gmres(HEAT, B, s=5, orth=orth, measure_orthogonality=True)
        assert result["iterations"] == expected.iterations
        assert result["stats"] == vars(expected.stats)
    assert set(ORTHOGONALIZERS) <= set(svg_text("p.svg"))


def test_compare_times_the_solve_without_the_diagnostic(run_json, monkeypatch):
    clock = SimpleNamespace(now=0, perf_counter=lambda: clock.now)

    def block_gmres(*system, **keywords):
        clock.now += 100 if keywords["measure_orthogonality"] else 1
        return krylovqr.block_gmres(*system, **keywords)

    monkeypatch.setattr(job, "time", clock)
    monkeypatch.setattr(job, "block_gmres", block_gmres)
    assert {r["seconds"] for r in run_json("compare wind.mtx")["results"].values()} == {1}


@pytest.mark.parametrize(("method", "loss"), [("gmres", r"\d\.\de-\d+"), ("cg", "-")])
def test_compare_tabulates_unconverged_solves_too(run, method, loss):
    done = run(f"compare heat.mtx --method {method} --maxiter 4")
    row = rf"^(\w+) +[\d.]+ s +4 +\d+ +\d+ +{loss} +\S+ +max iterations$"
    assert re.findall(row, done.out, re.MULTILINE) == ORTHOGONALIZERS
    assert (done.status, done.out.count("Raise --maxiter")) == (1, 1)


def test_compare_gives_every_row_the_method_that_auto_ends_with(run_json):
    sparse.save_npz("A.npz", SHIFTED)
    flags = "--rhs B.npy --columns 1 --method auto --maxiter 40 --rtol 1e-12"
    table = run_json(f"compare A.npz {flags}", status=1)
    assert table["method"] == "gmres"
    assert {result["iterations"] for result in table["results"].values()} == {40}


def test_doctor_gives_the_exit_status(run, monkeypatch):
    monkeypatch.setattr("krylovqr._cli.doctor.main", lambda: 1)
    assert run("doctor").status == 1


def test_version(run):
    done = run("--version")
    assert (done.status, done.out) == (0, f"krylovqr {krylovqr.__version__}\n")


def test_the_manual_has_every_flag_and_json_field(run, run_json):
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    flags = set(re.findall(r"--[a-z][\w-]*", run("solve --help").out + run("compare --help").out))
    assert set(re.findall(r"--[a-z][\w-]*", page)) == flags | {"--version"}
    fields = run_json("solve heat.mtx") | run_json("compare heat.mtx")
    assert [field for field in fields if f"`{field}`" not in page] == []


# As a process


def test_a_serial_run_does_not_load_what_it_does_not_need():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", "heat.mtx"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"\| +(\w+)", done.stderr))
    assert loaded & {"scipy", "mpi4py", "cupy", "matplotlib"} == {"scipy"}


@needs_posix
def test_a_closed_pipe_does_not_cost_the_solution():
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "solve", "heat.mtx", "--rhs", "B.npy", "-o", "X.npy"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert residuals(HEAT, np.load("X.npy"), B).max() <= 1e-5


@needs_posix
def test_ctrl_c_ends_cleanly():
    before = files()
    with subprocess.Popen(
        [*COMMAND, "solve", "poisson1d:300000", "-o", "B.npy"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, err = process.communicate()
    assert (process.returncode, err) == (130, b"krylovqr: interrupted\n")
    assert files() == before


def on_two_ranks(arguments):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OMPI_MCA_rmaps_base_oversubscribe": "1"}
    command = [MPIEXEC, "-n", "2", *COMMAND, *arguments.split()]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        try:
            out, err = process.communicate(timeout=120)
        finally:
            process.terminate()  # after a hang; unlike a kill, this lets mpiexec end its ranks
    return SimpleNamespace(status=process.returncode, out=out, err=err)


@needs_mpi
def test_two_ranks_solve_and_print_once():
    np.save("x0.npy", B[::-1])
    done = on_two_ranks("solve wind.mtx --rhs B.npy --x0 x0.npy --precond ilu -o X.npy --json")
    assert (done.status, done.err, json.loads(done.out)["ranks"]) == (0, "", 2)
    assert residuals(WIND, np.load("X.npy"), B).max() <= 1e-5


@needs_mpi
def test_two_ranks_solve_a_matrix_numbered_at_random_with_no_flags():
    order = np.random.default_rng(0).permutation(8000)
    A, b = sparse.csr_array(gallery.poisson((20, 20, 20)))[order][:, order], np.cos(order)
    sparse.save_npz("A.npz", A)
    np.save("b.npy", b)
    done = on_two_ranks("solve A.npz --rhs b.npy -o x.npy --json")
    result = json.loads(done.out)
    assert (done.status, result["precond"]) == (0, "amg")
    assert result["iterations"] < 12
    assert residuals(A, np.load("x.npy"), b) <= 1e-5


@needs_mpi
@pytest.mark.parametrize(
    ("arguments", "cause"), [("A.mtx", "no such file"), ("A.npy --precond jacobi", "on rank 1")]
)
def test_bad_input_on_one_rank_ends_both_with_one_line(arguments, cause):
    np.save("A.npy", [[1, 1], [1, 0]])
    done = on_two_ranks(f"solve {arguments}")
    assert (done.status, done.out, done.err.count("krylovqr: error")) == (2, "", 1)
    assert cause in done.err
    assert "Traceback" not in done.err


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (None, "pip install mpi4py"),
        (SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1))), "mpi4py sees 1"),
    ],
)
def test_ranks_that_cannot_meet_do_not_each_solve_alone(run, monkeypatch, module, cause):
    monkeypatch.setitem(sys.modules, "mpi4py", module)
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("PMI_RANK", "0")
    assert_refused(run("solve heat.mtx"), cause)

"""The manual's examples that need another library. They skip where it is not installed."""

import numpy as np
import pytest
import scipy.sparse
from test_docs import BLOCK, PAGES, run, script_of

pytestmark = pytest.mark.host

SCRIPTS = {
    block["needs"]: script_of(page, block["needs"])
    for page in (path.read_text("utf-8") for path in PAGES)
    for block in BLOCK.finditer(page)
    if block["needs"]
}


def recipe(library):
    """The variables that the recipe leaves."""
    pytest.importorskip(library)
    variables = {}
    exec(SCRIPTS[library], variables)
    return variables


def test_no_example_is_left_out():
    assert set(SCRIPTS) == {"fipy", "jax", "simpeg", "torch"}


def test_the_inverse_problem_is_solved_and_ends_in_silence(tmp_path):
    """An optimizer outlives the program, and nanobind would report the set-ups as leaked."""
    pytest.importorskip("torch")
    done = run(SCRIPTS["torch"], tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_example_for_jax():
    variables = recipe("jax")
    right = np.linalg.solve(variables["A"].toarray().T, np.ones(900))
    np.testing.assert_allclose(variables["gradient"], right, rtol=1e-5)


@pytest.fixture(scope="module")
def simpeg():
    return recipe("simpeg")


@pytest.mark.filterwarnings("ignore:The 'pymatsolver.SolverLU' solver might")
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_simpeg_predicts_and_differentiates_as_with_its_own_solver(simpeg):
    from simpeg.maps import ExpMap

    dc, mesh, survey = simpeg["dc"], simpeg["mesh"], simpeg["survey"]
    model, change = np.random.default_rng(0).standard_normal((2, mesh.n_cells))

    def results(solver, **options):
        simulation = dc.Simulation3DNodal(
            mesh, survey=survey, rhoMap=ExpMap(), solver=solver, solver_opts=options
        )
        fields = simulation.fields(model)
        yield simulation.dpred(model, fields)
        yield simulation.Jvec(model, change, fields)
        yield simulation.Jtvec(model, np.array([1.0, 2.0]), fields)

    theirs = results(simpeg["pymatsolver"].SolverLU)
    for found, right in zip(results(simpeg["Krylov"], rtol=1e-10), theirs, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-6 * abs(right).max())


def test_pymatsolver_transposes_and_conjugates(simpeg):
    A = scipy.sparse.diags_array([-1j, 4 + 1j, -2], offsets=[-1, 0, 1], shape=(30, 30)).tocsr()
    B = np.random.default_rng(0).standard_normal((30, 3))
    inverse = simpeg["Krylov"](A, is_symmetric=False, check_accuracy=True)
    for operator, matrix in [
        (inverse, A),
        (inverse.T, A.T),
        (inverse.T.T, A),
        (inverse.conj().T, A.conj().T),
    ]:
        np.testing.assert_allclose(matrix @ (operator * B), B, atol=1e-7)
        np.testing.assert_allclose((B[:, 0] * operator) @ matrix, B[:, 0], atol=1e-7)


def test_fipy_takes_the_steps_of_its_own_solver():
    variables = recipe("fipy")
    heat, solver = variables["heat"], variables["LinearLUSolver"](tolerance=1e-12)
    ours, heat.value = heat.value.copy(), 0.0
    for _ in range(5):
        variables["equation"].solve(heat, dt=10.0, solver=solver)
    assert ours.max() > 0.9
    np.testing.assert_allclose(ours, heat.value, atol=1e-6)

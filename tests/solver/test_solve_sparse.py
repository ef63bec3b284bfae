"""Games that are too large for a dense Jacobian: its pattern, and Newton's method on it."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from scipy import sparse

from benchmarks.solver import moves, peers
from benchmarks.solver.sparse_games import PROGRAMS, heated_plate
from torch_anchor import L1, Ball, NonNegative, Simplex, solve
from torch_anchor._solver import reporting
from torch_anchor._solver.games.arguments import game_of
from torch_anchor._solver.goal import Goal
from torch_anchor._solver.newton import attempts, jacobian, sparse_krylov, sparsity
from torch_anchor._solver.newton.layout import Layout
from torch_anchor._solver.newton.sparse_krylov import IterativePattern
from torch_anchor._solver.newton.sparse_lu import MOST_WORK, SparsePattern
from torch_anchor._solver.run import Run


def scattered(size, per_row, seed=0):
    random = np.random.default_rng(seed)
    rows, columns = np.arange(size).repeat(per_row), random.integers(size, size=size * per_row)
    return sparse.csr_array((random.uniform(1, 2, len(rows)), (rows, columns)), (size, size))


def laplacian(size):
    return sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


def measured(operator, size):
    """The Jacobian at ones, and the evaluations that it took."""
    run = Run(game_of(operator, None, np.ones(size), None, None), Goal(0.0, None), 1e9)
    point = run.begin_stage()
    found = sparsity.Search(run, point, 64).finish()
    layout = Layout(run.space, torch.arange(size)[None], point.z, found)
    entries = jacobian.measure(run, layout, point, point.z, 1e-6)[0].numpy()
    slots = layout.pattern.rows.numpy(), layout.pattern.columns.numpy()
    return sparse.csr_array((entries, slots)), run.total


@pytest.mark.parametrize("size", [1000, 8000])
def test_a_jacobian_takes_a_few_hundred_probes_at_any_size(size):
    matrix = scattered(size, 5)
    found, evaluations = measured(lambda z: matrix @ z**2, size)
    assert abs(found - 2 * matrix).max() < 1e-4 and evaluations < 300


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_dense_row_is_read_from_its_column(symmetric):
    matrix, line = scattered(1000, 3).tolil(), np.random.default_rng(0).normal(size=(2, 1000))
    matrix[:, 0], matrix[0] = line[0][:, None], -3 * line[0 if symmetric else 1]
    matrix = matrix.tocsr()
    if symmetric:
        found, evaluations = measured(lambda z: matrix @ z, 1000)
        assert abs(found - matrix).max() < 1e-5 and evaluations < 300
    else:
        with pytest.raises(jacobian.NotSymmetric):
            measured(lambda z: matrix @ z, 1000)


def test_the_work_of_a_factorisation_is_foreseen():
    def work(matrix):
        return SparsePattern(
            matrix.shape[0], *(torch.tensor(i).long() for i in matrix.nonzero())
        ).work

    line = laplacian(100)
    assert work(sparse.kronsum(line, line)) < 1e8 and work(scattered(15_000, 5)) > MOST_WORK


def iterative(matrix):
    matrix = matrix.tocoo()
    rows, columns = (torch.tensor(each).long() for each in (matrix.row, matrix.col))
    pattern = IterativePattern(matrix.shape[0], rows, columns)
    entries = torch.zeros(1, len(pattern.rows), dtype=torch.float64)
    entries[0, pattern.slots(rows, columns)] = torch.tensor(matrix.data)
    return pattern.matrices(entries)


@pytest.mark.parametrize("curvature", [0, 0.1])
def test_iteration_solves_a_monotone_system_whose_diagonal_spans_twelve_decades(curvature):
    random, links, root = np.random.default_rng(0), scattered(4000, 3), scattered(4000, 2, seed=1)
    matrix, diagonal = (
        links - links.T + curvature * root.T @ root,
        1e6 ** random.uniform(-1, 1, 4000),
    )
    target = random.normal(size=4000)
    solve = iterative(matrix).solver(torch.tensor(diagonal)[None])
    found = solve(torch.tensor(target)[None])[0].numpy()
    assert np.linalg.norm(matrix @ found + diagonal * found - target) < 1e-2 * np.linalg.norm(
        target
    )
    assert not solve(torch.zeros(1, 4000, dtype=torch.float64)).any()


@pytest.mark.parametrize(("shift", "repels"), [(0, False), (-0.05, True)])
def test_iteration_tells_a_matrix_that_is_not_monotone(shift, repels):
    links, root = scattered(2000, 3), scattered(2000, 2, seed=1)[:1000]
    matrix = links - links.T + root.T @ root + shift * sparse.eye_array(2000)
    assert iterative(matrix).has_unstable_eigenvalue(2000, 1e-4).item() == repels


def test_exact_factors_follow_where_iteration_fails(monkeypatch):
    monkeypatch.setattr(attempts, "_ITERATIVE_WORK", 1)
    monkeypatch.setattr(sparse_krylov, "_rough_inverse", lambda *_: None)
    assert solve(**heated_plate(2400).game(), max_evaluations=4000).converged


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_agree_with_clarabel(name, monkeypatch):
    if name == "random QP":  # or the rule would first run for some seconds
        monkeypatch.setattr(attempts, "_ITERATIVE_WORK", 1e7)
    program = PROGRAMS[name](2400 if name != "random LP" else 1500)
    result = solve(**program.game(), max_evaluations=4000)
    found = program.objective(result.solution.numpy()[: len(program.c)])
    assert result.converged and result.residual <= 1e-6
    assert found == pytest.approx(program.objective(peers.clarabel(program)), rel=1e-5, abs=1e-7)


def test_without_scipy_an_exact_game_is_slow_and_no_more(monkeypatch):
    monkeypatch.setattr(attempts.importlib.util, "find_spec", lambda name: None)
    arguments, sizes = heated_plate(2400).game(), []
    operator = arguments.pop("game")
    result = solve(
        lambda z: sizes.append(abs(z).max()) or operator(z), **arguments, max_evaluations=6000
    )
    assert result.status == "max_evaluations" and "pip install scipy" in result.message
    assert np.median(sizes[-1000:]) < 1e3


@pytest.mark.parametrize("constraint", [None, NonNegative(), L1(1e-7), Ball(5)], ids=repr)
@pytest.mark.parametrize("curvature", [0, 1e-6])
def test_an_ill_conditioned_line_under_each_constraint(constraint, curvature):
    matrix, load = laplacian(2100), 1e-6 * np.sin(np.linspace(0, 9, 2100))

    def operator(z):
        return matrix @ z + curvature * z**3 - load

    result = solve(operator, 1e-11, start=0 * load, constraints=constraint, max_evaluations=1500)
    z = result.solution
    moved = z - torch.from_numpy(operator(z.numpy()))
    assert (
        result.converged and (z - (constraint(moved, 1.0) if constraint else moved)).norm() < 2e-11
    )


def test_many_small_simplices():
    matrix, costs = laplacian(800), 1e-4 * np.random.default_rng(0).normal(size=(800, 3))
    result = solve(
        lambda z: matrix @ z + costs,
        1e-11,
        start=0 * costs,
        constraints=Simplex(),
        max_evaluations=1500,
    )
    z = result.solution
    assert (
        result.converged
        and (z - Simplex()(z - torch.tensor(matrix @ z.numpy() + costs))).norm() < 2e-11
    )


def test_a_dense_row_of_its_own_gets_a_probe_for_each_column():
    matrix = laplacian(2100).tolil()
    matrix[0] = matrix[[0]].toarray() + 1e-9
    matrix = matrix.tocsr()
    assert solve(lambda z: matrix @ z - 1e-6, start=np.zeros(2100), max_evaluations=8000).converged


@pytest.mark.parametrize("work", [1, 1e9], ids=["iteration first", "exact factors"])
def test_a_sparse_program_without_a_solution_is_named(work, monkeypatch):
    monkeypatch.setattr(attempts, "_ITERATIVE_WORK", work)
    program = heated_plate(2400)
    program = program._replace(high=program.high / 10)  # the source alone heats it more
    assert solve(**program.game(), max_evaluations=3000).status == "no_solution"


def test_the_table_of_moves_tells_a_move_that_pays(capsys):
    moves.main(["--problems", "heated plate", "log", "--cap", "1000"])
    rows = {
        row.split(" | ")[0]: row.split(" | ")[1] for row in capsys.readouterr().out.splitlines()[4:]
    }
    assert len(rows) == len(moves.MOVES) and rows["| Newton, sparse"] == rows["| logarithms"] == "1"


def small_line():
    matrix, load = laplacian(2100), 1e-6 * np.sin(np.linspace(0, 9, 2100))
    return {"game": lambda z: matrix @ z - load, "start": np.zeros(2100), "max_evaluations": 1500}


def test_past_the_limit_it_says_so_before_the_first_iteration(monkeypatch):
    monkeypatch.setattr(reporting, "MOST_SPARSE", 2000)
    with pytest.warns(UserWarning, match="2,100 variables, and the limit .* is 2,000"):
        assert "the limit" in solve(**small_line() | {"max_evaluations": 1}).message


def test_an_old_scipy_counts_as_none(monkeypatch):
    assert solve(**(arguments := small_line())).converged
    monkeypatch.delattr("scipy.sparse.eye_array")
    assert "SciPy 1.12 or later" in solve(**arguments).message


@pytest.mark.parametrize("function", ["splu", "spilu"])
@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails")])
def test_factors_that_do_not_fit_leave_the_run_to_the_other_methods(function, error, monkeypatch):
    monkeypatch.setattr(f"scipy.sparse.linalg.{function}", failing := Mock(side_effect=error))
    assert solve(**small_line()).status == "max_evaluations" and failing.call_count == 1


def test_an_eigenvalue_that_is_not_found_counts_as_unstable(monkeypatch):
    error = sparse.linalg.ArpackNoConvergence("no convergence", [], [])
    monkeypatch.setattr("scipy.sparse.linalg.eigsh", Mock(side_effect=error))
    assert iterative(laplacian(100)).has_unstable_eigenvalue(100, 1e-4).item()

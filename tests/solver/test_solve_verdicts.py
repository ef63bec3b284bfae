"""solve() on random games in random units: no false verdict, and the true ones named."""

import numpy as np
import pytest
import torch

from torch_anchor import L1, Ball, Box, NonNegative, Simplex, solve
from torch_anchor._solver.newton import attempts


@pytest.fixture
def as_if_large(monkeypatch):
    """Takes the whole Jacobian away, so that a small game goes the way of a large one."""
    monkeypatch.setattr(attempts, "MOST_ENTRIES", 0)


def units(random, count, decades):
    return 10 ** random.uniform(-decades, decades, count)


def program(seed, decades, flaw=None, dtype=torch.float64):
    """The arguments of solve for a degenerate linear program, its costs, and its least cost."""
    random = np.random.default_rng(seed)
    m, n = random.integers(1, 20, 2)

    def some(count, share):
        return random.random(count) * (random.random(count) < share)

    a = random.normal(size=(m, n)) * (random.random((m, n)) < random.choice([0.2, 0.5, 1]))
    equal = random.random(m) < random.choice([0, 0.3])
    x, y = some(n, 0.6), np.where(equal, random.normal(size=m), some(m, 0.6))
    b, c = a @ x + some(m, 0.8) * (y == 0), -a.T @ y + some(n, 0.8) * (x == 0)
    least, amount = c @ x, 10 ** random.uniform(-2, 0)
    if flaw == "infeasible":  # a row that contradicts a sum of the others
        w = some(m, 0.5)
        a, b, equal = np.vstack([a, -w @ a]), np.append(b, -w @ b - amount), np.append(equal, False)
    if flaw == "unbounded":  # a variable that undoes a sum of the others, at a profit
        w = some(n, 0.5)
        a, c = np.column_stack([a, -a @ w]), np.append(c, -c @ w - amount)
    left, right, n = units(random, len(b), decades), units(random, len(c), decades), len(c)
    a, b, c = (
        torch.tensor(v, dtype=dtype) for v in (left[:, None] * a * right, left * b, right * c)
    )
    arguments = {
        "game": lambda z: torch.cat([c + z[n:] @ a, b - a @ z[:n]]),
        "start": torch.zeros(n + len(b), dtype=dtype),
        "constraints": Box([0] * n + np.where(equal, -np.inf, 0).tolist()),
    }
    return arguments, c, least


def monotone(seed, decades, own_rows=False):
    """A curved, strongly monotone game, and the error of a point in the game's natural units."""
    random = np.random.default_rng(seed)
    n = random.integers(2, 25)
    skew, factor = random.normal(size=(n, n)), random.normal(size=(n, n // 2))
    matrix = torch.tensor((skew - skew.T + 0.1 * factor @ factor.T) / n**0.5 + 0.01 * np.eye(n))
    columns = torch.tensor(units(random, n, decades))
    rows = torch.tensor(units(random, n, decades)) if own_rows else columns
    answer, bounded = torch.tensor(random.normal(size=n)), seed % 2
    answer = answer.clamp(min=0) if bounded else answer
    bend = [torch.zeros_like, torch.tanh, lambda u: u**3][0 if own_rows else seed % 3]

    def operator(z):
        u = columns * z
        return rows * (matrix @ (u - answer) + bend(u) - bend(answer) + 0.5 * (answer == 0))

    constraint = NonNegative() if bounded else None
    arguments = {"game": operator, "start": np.zeros(n), "constraints": constraint}
    return arguments, lambda z: (columns * z - answer).abs().max()


@pytest.mark.parametrize("decades", [0, 4])
def test_solvable_programs_reach_their_least_cost(decades):
    for seed in range(40):
        arguments, costs, least = program(seed, decades)
        result = solve(**arguments, max_evaluations=2000)
        assert result.converged, seed
        assert (costs @ result.solution[: len(costs)]).item() == pytest.approx(least, abs=1e-4)


@pytest.mark.parametrize("own_rows", [False, True], ids=["variables", "variables and rows"])
def test_monotone_games_are_solved_in_any_units(own_rows):
    for seed in range(18):
        arguments, error = monotone(seed, 4, own_rows)
        result = solve(**arguments, max_evaluations=3000)
        assert result.converged and error(result.solution) < 1e-2, seed


def test_large_solvable_games_raise_no_false_alarm(as_if_large):
    for seed in range(6):
        for arguments in (program(seed, 4)[0], monotone(seed, 4)[0]):
            assert solve(**arguments, max_evaluations=20_000).converged, seed


@pytest.mark.parametrize("flaw", ["infeasible", "unbounded"])
@pytest.mark.parametrize("decades", [0, 4])
def test_programs_without_a_solution_are_named(flaw, decades):
    for seed in range(20):
        result = solve(**program(seed, decades, flaw)[0], max_evaluations=2000)
        assert result.status == "no_solution", seed


@pytest.mark.parametrize("flaw", ["infeasible", "unbounded"])
def test_large_programs_without_a_solution_are_named(flaw, as_if_large):
    for seed in range(3):
        result = solve(**program(seed, 2, flaw)[0], max_evaluations=20_000)
        assert result.status == "no_solution", seed


@pytest.mark.parametrize("limit", [1e-5, 1e5, 1e9, 1e13])
def test_a_distant_solution_is_found(limit):
    def with_multiplier(z):
        return torch.stack([z[1] - 1, limit - z[0]])

    for result in (
        solve(with_multiplier, start=[0, 0], constraints=NonNegative()),
        solve(lambda z: -torch.ones_like(z), start=[0], constraints=Box(0, limit)),
        solve(lambda z: torch.tanh(z - limit), start=[0]),
    ):
        assert result.converged
        assert result.solution[0].item() == pytest.approx(limit, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("stages", [6, 12])
def test_compound_growth_is_not_taken_for_unbounded(stages):
    """Maximise the last x, where the first is at most 1 and each at most ten times the last."""
    eye = torch.eye(stages, dtype=torch.float64)
    a = eye - 10 * eye.roll(1, 0).tril()
    start = (0 * eye[0], 0 * eye[0])
    result = solve(
        lambda x, y: (y @ a - eye[-1], eye[0] - a @ x),
        start=start,
        constraints=NonNegative(),
        max_evaluations=2000,
    )
    assert result.status != "no_solution"
    assert result.parts[0][-1].item() == pytest.approx(10 ** (stages - 1))


def test_a_game_that_no_move_helps_runs_to_its_budget():
    """A user's own prox allows one unit only, so this is slow, and that is no verdict."""
    arguments, _ = monotone(1, 4)
    arguments["constraints"] = lambda z, step: z.clamp(min=0) / (1 + 1e-9 * step)
    assert solve(**arguments, max_evaluations=4000).status == "max_evaluations"


@pytest.mark.parametrize("decades", [0, 4])
def test_float32_ends_at_its_rounding_error(decades):
    for seed in range(10):
        arguments, costs, least = program(seed, decades, dtype=torch.float32)
        result = solve(**arguments, max_evaluations=1000)
        assert result.converged and result.solution.dtype == torch.float32, seed
        assert result.residual <= 1e-6 or "rounding error of float32" in result.message
        assert (costs @ result.solution[: len(costs)]).item() == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tolerance_below_the_rounding_error_is_said_to_be(dtype):
    target = torch.linspace(1, 2, 7, dtype=dtype)
    result = solve(lambda z: z**3 - target, 1e-30, start=torch.ones_like(target))
    assert result.status == "stalled" and "below the rounding error" in result.message
    assert result.evaluations < 200 and result.residual < 30 * torch.finfo(dtype).eps


@pytest.mark.parametrize("curved", [False, True])
def test_newton_does_not_settle_on_a_saddle_of_one_player(curved):
    """The loss x² + y² + 4xy has a saddle at 0, and with its quartic term minima at ±(1, −1)."""

    def gradient(z):
        return 2 * z + 4 * z.flip(0) + 2 * curved * z**3

    result = solve(gradient, start=[0.11, 0.1])
    assert result.status == ("converged" if curved else "diverged")
    assert not curved or result.solution.tolist() == pytest.approx([1, -1], abs=1e-5)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("first", [Simplex(3), Ball(2), Box(-1, 2)], ids=repr)
@pytest.mark.parametrize("second", [Simplex(), Ball(1), L1(0.5)], ids=repr)
def test_constraints_stay_exact_in_any_units(first, second, large, request):
    if large:
        request.getfixturevalue("as_if_large")
    random = np.random.default_rng(0)
    left, right = (torch.tensor(units(random, count, 1 if large else 3)) for count in (6, 5))
    a = left[:, None] * torch.tensor(random.normal(size=(6, 5))) * right
    c, b = left * torch.tensor(random.normal(size=6)), right * torch.tensor(random.normal(size=5))

    def operator(x, y):
        for part, constraint in ((x, first), (y, second)):  # every probe is feasible
            torch.testing.assert_close(constraint(part, 0.0), part, rtol=0, atol=1e-13)
        return a @ y + c, right**2 * y + b - x @ a

    result = solve(
        operator, start=(0 * c, 0 * b), constraints=[first, second], max_evaluations=3000
    )
    assert result.converged
    for part, g, constraint in zip(
        result.parts, operator(*result.parts), (first, second), strict=True
    ):
        assert (part - constraint(part - g, 1.0)).norm() <= result.residual + 1e-9

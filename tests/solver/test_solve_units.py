"""What solve() calls converged is right in any units, and is a minimum for each player."""

import math

import numpy as np
import pytest
import torch

from benchmarks.solver.steep_games import STEEP, entropic_prices, quantal_response
from support.solver_problems import rescaled_program
from torch_anchor import Ball, Box, NonNegative, SaddleOperator, Simplex, problems, solve
from torch_anchor._solver.newton import attempts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("decades", [0, 3, 8])
@pytest.mark.parametrize("curvature", [0, 1])
def test_units_change_neither_the_answer_nor_the_status(decades, curvature):
    for seed in range(22, 32):
        arguments, error = rescaled_program(seed, decades, curvature)
        result = solve(**arguments, max_evaluations=3000)
        assert result.converged and error(result.solution) < 1e-4, seed


@pytest.mark.parametrize("curvature", [0, 1])
def test_nor_do_they_without_a_jacobian(curvature, monkeypatch):
    monkeypatch.setattr(attempts, "MOST_ENTRIES", 0)
    for seed in range(8):
        arguments, error = rescaled_program(seed, 5, curvature)
        result = solve(**arguments, max_evaluations=5000)
        assert result.converged and error(result.solution) < 1e-4, seed


@pytest.mark.parametrize("decades", [0, 6])
def test_no_units_hide_a_contradiction(decades):
    for seed in range(12):
        arguments, _ = rescaled_program(seed, decades, 0, "infeasible")
        assert solve(**arguments, max_evaluations=2000).status == "no_solution", seed


@pytest.mark.parametrize("volatility", [1, 1e-3, 1e-7])
@pytest.mark.parametrize("assets", [10, 3000])
def test_a_small_variance_beside_a_budget(volatility, assets):
    variances = volatility**2 * np.linspace(1, 4, assets)
    result = solve(
        lambda w, price: (variances * w + price, 1 - w.sum(keepdims=True)),
        start=(np.full(assets, 1 / assets), np.zeros(1)),
        constraints=[NonNegative(), None],
        max_evaluations=5000,
    )
    assert result.converged
    np.testing.assert_allclose(result.parts[0], 1 / variances / (1 / variances).sum(), rtol=1e-4)


def test_a_distant_start_does_not_loosen_the_test():
    result = solve(lambda z: 1e-15 * (z**3 + z - 130), start=[1e4])
    assert result.converged and result.solution.item() == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize(
    "operator",
    [
        lambda z: z**3,
        torch.exp,
        lambda z: z + 0.1 + 0.2 - 0.3,
        lambda z: (z + 1e-17).exp() - 1 + 1e-17,
    ],
    ids=["triple root", "fading", "lost in a sum", "below the last digit"],
)
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_rows_whose_terms_all_vanish_converge_too(operator, start):
    result = solve(operator, start=[start] * 2, max_evaluations=1000)
    assert result.converged and result.residual < 1e-9


def test_a_function_that_rounds_inside_converges_to_its_own_error():
    result = solve(lambda z: (1e4 * (z.float() ** 3 - 2)).double(), start=[1.0])
    assert result.converged and result.solution.item() == pytest.approx(2 ** (1 / 3), rel=1e-6)


def test_single_precision_converges_far_from_where_the_units_were_measured():
    costs = 2 + torch.rand(5, 5, generator=torch.Generator().manual_seed(0))

    def operator(f, g):
        plan = ((f[:, None] + g - costs) / 0.05).exp()
        return plan.sum(1) - 0.2, plan.sum(0) - 0.2

    result = solve(operator, start=(torch.zeros(5), torch.zeros(5)), max_evaluations=3000)
    assert result.converged and result.residual < 1e-5


@pytest.mark.parametrize("name", STEEP)
def test_steep_games_converge(name):
    arguments, error = STEEP[name]()
    result = solve(**arguments, max_evaluations=5000)
    assert result.converged and error(*result.parts) < 1e-4


def test_a_steep_game_is_not_said_to_jump():
    arguments, error = entropic_prices(100, 0.005)
    result = solve(**arguments, max_evaluations=20_000)
    assert result.converged and error(*result.parts) < 1e-4


def test_every_point_of_a_game_in_logarithms_is_feasible():
    arguments, _ = quantal_response(4, 0.01)
    operator, sums = arguments.pop("game"), []
    solve(lambda x, y: sums.append([x.sum(), y.sum()]) or operator(x, y), **arguments)
    torch.testing.assert_close(torch.tensor(sums), torch.ones(len(sums), 2).double())


@pytest.mark.parametrize(
    ("operator", "answer"),
    [
        (lambda z: [math.exp(z[0]) - 1e9], math.log(1e9)),
        (lambda z: [math.log(z[0]) + 9], math.exp(-9)),
    ],
)
def test_an_error_at_a_trial_only_shortens_the_step(operator, answer):
    assert solve(operator, start=[1.0]).solution.item() == pytest.approx(answer, rel=1e-5)


def test_an_error_that_no_step_avoids_is_raised():
    calls = iter([True])

    def operator(z):
        if not next(calls, False):
            raise ValueError("my own mistake")
        return z - 1

    with pytest.raises(ValueError, match="my own mistake"):
        solve(operator, start=[0.0])


@pytest.mark.parametrize("form", ["closure", "parts", "vector"])
def test_a_lagrangian_does_not_end_at_its_maximum(form):
    """The least x + y on the unit circle, from the diagonal, which no step leaves."""

    def operator(z):
        return torch.cat([1 + 2 * z[2] * z[:2], 1 - z[:2].square().sum(0, keepdim=True)])

    point, multiplier = leaf(1, 1), leaf(0)
    if form == "closure":
        result = solve(
            point, multiplier, closure=lambda: point.sum() + multiplier * (point @ point - 1)
        )
    elif form == "parts":
        result = solve(lambda z: operator(torch.cat(z)).split(2), start=(point, multiplier))
    else:
        result = solve(operator, start=[1, 1, 0])
    assert result.converged and result.solution[:2].sum().item() == pytest.approx(-(2**0.5))


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize(
    ("loss", "start", "constraint", "least"),
    [
        (lambda x: (x @ x - 1) ** 2, [0, 0], None, 0),
        (lambda x: (x[0] * x[1] - 1) ** 2, [0, 0], None, 0),
        (lambda x: -x @ x, [0.5, 0.5], Simplex(), -1),
        (lambda x: x[0] - x[1] ** 2, [0, 0], Box([0, -1], 1), -1),
        (lambda x: -x[0] - 2 * x[1] ** 2, [1, 0], Ball(), -2.125),
    ],
    ids=["maximum", "saddle", "simplex", "beside a bound", "on a sphere"],
)
def test_a_player_leaves_a_start_that_is_no_minimum(loss, start, constraint, least, unit):
    x = leaf(*start)
    assert solve(x, closure=lambda: unit * loss(x), constraints=[constraint]).converged
    assert loss(x).item() == pytest.approx(least, abs=1e-6)


def test_a_player_that_its_constraint_holds_stays():
    x = leaf(1, 0)
    result = solve(x, closure=lambda: -x[0] - 0.4 * x[1] ** 2, constraints=[Ball()])
    assert result.converged and x.tolist() == [1, 0] and result.evaluations < 6


def test_a_maximum_with_nothing_beyond_is_named():
    x, y = leaf(0), leaf(0)
    result = solve(x, y, closure=lambda: (x**2 + y**2).sum())
    assert result.status == "stalled" and "player 2 is at a maximum" in result.message
    assert result.solution.tolist() == [0, 0] and result.residual == 0


def test_a_point_that_attracts_though_a_player_is_at_its_worst_gives_a_warning():
    game, x, y = problems.Comonotone(), leaf(1), leaf(1)
    with pytest.warns(UserWarning, match="could lower its loss") as caught:
        result = solve(x, y, closure=lambda: game.objective(x, y))
    assert result.converged and "no Nash" in result.message and caught[0].filename == __file__
    assert solve(game).converged  # its rho says as much


@pytest.mark.parametrize("form", ["players", "SaddleOperator", "Problem"])
@pytest.mark.parametrize("cut", [torch.detach, torch.round])
def test_a_player_without_a_gradient_is_named(form, cut):
    def objective(x, y):
        return ((x - 1) ** 2 - (cut(y) - 2) ** 2).sum()

    x, y = leaf(0), leaf(0)
    with pytest.warns(UserWarning, match="G was zero for (player 2|y|discriminator) ") as caught:
        if form == "Problem":
            result = solve(problems.Problem(x, y, objective=objective))
        else:
            game = [x, y] if form == "players" else SaddleOperator(x, y)
            result = solve(game, closure=lambda: objective(x, y))
    assert str(caught[0].message) in result.message


def test_a_player_that_starts_at_its_best_is_not():
    x, y = leaf(0), leaf(2)
    assert solve(x, y, closure=lambda: ((x - 1) ** 2 - (y - 2) ** 2).sum()).converged


def linear_game(seed, size):
    generator = torch.Generator().manual_seed(seed)
    skew, (truth, *_) = torch.randn(2, size, size, generator=generator, dtype=torch.float64)
    spread = 2 * torch.rand(size, generator=generator, dtype=torch.float64) - 1
    return skew - skew.T + 0.1 * torch.eye(size), truth, spread


@pytest.mark.parametrize(
    "decades, unit, offset, starts_there",
    [(20, 1, 0, False), (60, 1, 0, False), (0, 1e-6, 1e9, False), (0, 1e-6, 1e9, True)],
)
def test_extreme_units_and_offsets_give_no_wrong_answer(decades, unit, offset, starts_there):
    solved = 0
    for seed, size in enumerate([3, 6, 12, 40] * 2):
        matrix, truth, spread = linear_game(seed, size)
        units = unit * 10 ** (decades * spread)
        offsets = offset / units * (torch.arange(size) == 1)

        def G(u, matrix=matrix, truth=truth, units=units, offsets=offsets):
            return units * (matrix @ (units * (u - offsets) - truth))

        result = solve(G, start=offsets * starts_there, max_evaluations=600)
        error = (units * (result.solution - offsets) - truth).abs().max()
        assert not result.converged or error < 1e-2, seed
        solved += result.converged
    assert solved >= 4


def test_a_start_that_is_large_in_one_variable_is_no_solution_for_another():
    def G(z):
        return 1e-9 * torch.stack([z[0] - 1e12 + z[1] - 5, z[1] - 5 - (z[0] - 1e12)])

    result = solve(G, start=[1e12, 0.0])
    assert result.converged and result.solution[1] == pytest.approx(5, abs=0.01)


def test_a_minimisation_that_runs_out_of_budget_is_sent_to_a_minimiser():
    matrix, truth, _ = linear_game(0, 5)
    for slope, is_one_loss in ((matrix.T @ matrix, True), (matrix, False)):
        result = solve(
            lambda z, slope=slope: slope @ (z - truth) + z**3,
            0,
            start=[0.0] * 5,
            max_evaluations=25,
        )
        assert result.status == "max_evaluations" and ("BFGS" in result.message) == is_one_loss


@pytest.mark.parametrize("unit", [1, 1e-5, 1e-9, 1e-14])
@pytest.mark.parametrize("offset", [1e4, 1e6, 1e8])
def test_an_offset_in_a_small_unit_hides_no_error(unit, offset):
    payoffs = torch.randn(12, 9, generator=torch.Generator().manual_seed(0)).double()
    shifted, start = unit * (payoffs + offset), [torch.ones(n).double() / n for n in (12, 9)]
    game = solve(lambda x, y: (shifted @ y, -shifted.T @ x), start=start, constraints=Simplex())
    x, y = game.parts
    assert game.converged and (payoffs.T @ x).max() - (payoffs @ y).min() < 0.01
    far = 1700 * offset
    root = solve(lambda z: unit * (z - far - 600), start=torch.tensor([far]).double())
    assert root.converged and abs(root.solution.item() - far - 600) < 1

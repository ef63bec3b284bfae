"""solve(): the three kinds of game, answers checked from outside, and every way to stop."""

import math

import pytest
import torch
from matrix_game import linear_program_value, random_payoff
from robust_regression import RobustRegression, load_cases, reference_weights

from torch_anchor import L1, Ball, Box, NonNegative, SaddleOperator, Simplex, problems, solve


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("game", "budget"),
    [
        (problems.AlmostBilinear(0.01), 70),
        (problems.AlmostBilinear(10), 50),
        (problems.Bilinear(10, 4), 450),
        (problems.HuberBilinear(), 400),
        (problems.Comonotone(), 250),
        (problems.OuyangXu(4), 600),
        (problems.DiracGAN(), 100),
        (problems.RockPaperScissors(), 100),
    ],
    ids=lambda value: type(value).__name__,
)
def test_finds_the_known_solution(game, budget):
    result = solve(game, 1e-7, max_evaluations=budget)
    assert result.converged and result.residual <= 1e-7
    assert result.history[-1] == (result.evaluations, result.residual)
    assert torch.equal(result.solution, game.point())
    torch.testing.assert_close(result.solution, game.solution, rtol=0, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_matrix_games_agree_with_the_linear_program(seed):
    payoff = random_payoff(8, seed)[:, :6] + 3
    game = problems.MatrixGame(payoff)
    x, y = game.split(solve(game, 1e-7).solution)
    assert min(x.min(), y.min()) >= 0
    assert [x.sum().item(), y.sum().item()] == pytest.approx([1, 1], abs=1e-12)
    for guarantee in ((x @ payoff).max(), (payoff @ y).min()):
        assert guarantee.item() == pytest.approx(linear_program_value(payoff), abs=1e-6)


def test_robust_regression_agrees_with_lbfgs():
    game = RobustRegression(load_cases()[::10, -6:], ridge=0.1)
    assert solve(game).converged
    torch.testing.assert_close(game.x.detach(), reference_weights(game), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "constraint",
    [None, Box(-1, 1), NonNegative(), Simplex(), Ball(1), L1(0.5), lambda z, step: z / (1 + step)],
    ids=lambda constraint: type(constraint).__name__,
)
def test_a_plain_operator_keeps_its_shape_and_meets_its_constraint(constraint):
    # G vanishes at the start, which the constraint does not allow to be the answer.
    start, calls = tensor([2, -0.25], [0.5, 0.75]), []
    target = start.clone()
    result = solve(lambda z: calls.append(z) or z - target, start=start, constraints=constraint)
    expected = constraint(target, 1.0) if constraint else target
    torch.testing.assert_close(result.solution, expected, rtol=0, atol=1e-6)
    assert result.evaluations == len(calls) and torch.equal(start, target)


@pytest.mark.parametrize("zero_sum", [True, False])
def test_a_saddle_operator_with_its_closure(zero_sum):
    x, y = tensor(3.0).requires_grad_(), tensor(-1.0).requires_grad_()

    def closure():  # a multiplier holds x at 1 or more, where x² would like 0
        value = (x**2 + y * (1 - x)).sum()
        return value if zero_sum else (value, -value)

    game = SaddleOperator(x, y, zero_sum)
    result = solve(game, closure=closure, constraints=[None, NonNegative()])
    assert result.solution.tolist() == [x.item(), y.item()] == pytest.approx([1, 2], abs=1e-5)


def test_steps_back_from_where_the_loss_is_undefined():
    x, y, seen = tensor(10.0).requires_grad_(), tensor(0.0).requires_grad_(), []

    def closure():
        seen.append(x.item())
        return (x * x.log() + 4 * x - y**2).sum()

    assert solve(SaddleOperator(x, y), closure=closure).converged
    assert min(seen) < 0 and x.item() == pytest.approx(math.exp(-5), rel=1e-4)


ENDINGS = {
    "unbounded": (torch.ones_like, None, "no_solution", 100),
    "infeasible": (
        lambda z: torch.stack([z[1], 2 - z[0]]),
        Box(tensor(0, -math.inf), tensor(1, math.inf)),
        "no_solution",
        2500,
    ),
    "wrong sign": (lambda z: -z, None, "diverged", 500),
    "nan at once": (lambda z: z * math.nan, None, "not_finite", 1),
    "nan on the way": (lambda z: z.sqrt() + 1, None, "not_finite", 500),
    "jump": (lambda z: z.sign() + 0.5, None, "stalled", 5000),
    "noise": (lambda z: z + 0.1 * torch.randn_like(z), None, "stalled", 5000),
}


@pytest.mark.parametrize(
    ("operator", "constraint", "status", "most"), ENDINGS.values(), ids=ENDINGS
)
def test_a_hopeless_run_ends_promptly_and_says_why(operator, constraint, status, most):
    torch.manual_seed(0)
    result = solve(operator, start=[1.0, 2.0], constraints=constraint, max_evaluations=most + 1)
    assert (result.status, result.converged) == (status, False)
    assert result.evaluations <= most and result.solution.isfinite().all()
    assert f"{result.evaluations:,} evaluations" in result.message


@pytest.mark.parametrize(("name", "cause"), [("jump", "G jumps"), ("noise", "G is noisy")])
def test_only_a_g_that_does_not_repeat_itself_is_called_noisy(name, cause):
    assert cause in solve(ENDINGS[name][0], start=[1.0, 2.0]).message


@pytest.mark.parametrize("budget", [1, 2, 25, 26])
def test_the_budget_is_exact_and_the_best_point_is_returned(budget):
    game = problems.HuberBilinear()
    result = solve(game, max_evaluations=budget)
    assert (result.status, result.evaluations) == ("max_evaluations", budget)
    assert game.operator(game.point()).norm().item() == pytest.approx(result.residual)
    assert result.residual <= min(residual for _, residual in result.history)


def test_an_interrupt_leaves_the_best_point_in_the_weights():
    free, calls = problems.HuberBilinear(), iter(range(25))

    def operator(z):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return free.operator(z)

    game = problems.Problem(free.point(), operator=operator)
    with pytest.raises(KeyboardInterrupt):
        solve(game)
    torch.testing.assert_close(game.point(), solve(free, max_evaluations=25).solution)


def test_progress_bar_and_monitor(capsys, tmp_path):
    result = solve(problems.HuberBilinear(), progress=True, monitor=tmp_path)
    assert f"{result.evaluations} gradients" in capsys.readouterr().err
    log = next(tmp_path.iterdir()).read_bytes()
    for tag in (
        b"operator/norm_squared/y",
        b"anchor/distance",
        b"anchor/restarts",
        b"path/turning",
    ):
        assert tag in log


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game, _: solve(game, -1), "tolerance"),
        (lambda game, _: solve(game, math.nan), "tolerance"),
        (lambda game, _: solve(game, relative_tolerance=-1), "relative_tolerance"),
        (lambda game, _: solve(game, differentiable="yes"), "True or False"),
        (lambda game, _: solve(game, batch_dim=1), "batch_dim=1"),
        (lambda game, _: solve([game.x, game.y]), "closure="),
        (lambda game, _: solve([game.x, game.x], closure=game), "share"),
        (lambda game, _: solve([game.x[:1], game.y], closure=game), "slice"),
        (lambda game, _: solve([game.x, game.y], closure=lambda: [game()] * 3), "3 value"),
        (lambda game, _: solve([game.x, game.y], closure=lambda: game().detach()), "no gradient"),
        (lambda game, _: solve(game.operator, start=[1, 1], constraints=Box([0] * 3)), "not fit"),
        (lambda game, _: solve(lambda z: z.sum(), start=[1, 1]), "shaped like"),
        (lambda game, _: solve(game, max_evaluations=0), "max_evaluations"),
        (lambda game, _: solve(game, start=[1.0]), "no use"),
        (lambda game, _: solve(game, constraints=Simplex()), "no use"),
        (lambda game, _: solve(game.operator), "start="),
        (lambda game, _: solve(game.operator, start=[1, 1], constraints=Simplex), "constraint="),
        (lambda game, _: solve(torch.eye(2)), "MatrixGame"),
        (lambda game, saddle: solve(saddle), "closure="),
        (lambda game, saddle: solve(saddle, game), "by keyword"),
        (lambda game, saddle: solve(saddle, closure=game, constraints=Ball()), "pair"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    game = problems.DiracGAN()
    with pytest.raises((TypeError, ValueError), match=message):
        call(game, SaddleOperator(game.x, game.y))
    assert game.point().tolist() == [1, 1]

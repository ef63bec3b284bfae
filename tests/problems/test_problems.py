import copy
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize

from torch_anchor.constraints import Simplex
from torch_anchor.problems import (
    AlmostBilinear,
    Bilinear,
    Comonotone,
    DiracGAN,
    HuberBilinear,
    MatrixGame,
    OuyangXu,
    Problem,
    RockPaperScissors,
    SimplexGame,
)

SMOOTH = [
    Bilinear(5, 30),
    AlmostBilinear(0.3, size=3),
    Comonotone(),
    HuberBilinear(0.3, 0.2),
    OuyangXu(7),
    DiracGAN(),
]
WITH_GRADIENT = [*SMOOTH, RockPaperScissors(), MatrixGame([[1, -2, 3], [0, 4, -1]])]
GAMES = [*WITH_GRADIENT, SimplexGame()]


def each(games):
    return pytest.mark.parametrize("game", games, ids=lambda game: type(game).__name__)


def points(game, count, seed=0):
    """Random rows in the ball of radius 2, where every game's constants hold."""
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randn(count, len(game.point()), dtype=torch.float64, generator=generator)
    return rows.renorm(2, 0, 2.0)


@each(WITH_GRADIENT)
def test_operator_is_the_saddle_gradient_of_the_objective(game):
    by_autograd = Problem(game.x, game.y, objective=game.objective)
    for z in points(game, 5):
        torch.testing.assert_close(game.operator(z), by_autograd.operator(z))


@each(SMOOTH)
def test_operator_vanishes_at_the_solution_and_not_at_the_start(game):
    assert game.operator(game.solution).norm() < 1e-14
    assert game.operator(game.point()).norm() > 0.1


@each(GAMES)
def test_stated_constants_hold(game):
    a, far = points(game, 2000), points(game, 2000, seed=1)
    for b in (far, a.lerp(far, 1e-3)):
        change = game.operator(a) - game.operator(b)
        ratios = change.norm(dim=1) / (a - b).norm(dim=1)
        assert game.lipschitz / 3 < ratios.max() <= game.lipschitz * (1 + 1e-9)
        slack = (change * (a - b)).sum(1) - (game.rho or 0) * change.square().sum(1)
        assert (slack.min() > -1e-12) == (game.rho is not None)


@each(GAMES)
def test_a_batch_is_evaluated_row_by_row(game):
    rows = points(game, 4)
    torch.testing.assert_close(game.operator(rows), torch.stack([game.operator(z) for z in rows]))


@each(GAMES)
def test_a_copy_in_another_dtype_steps_on_its_own(game):
    start, twin = game.point(), copy.deepcopy(game).float()
    twin.step(torch.optim.SGD(twin.param_groups(), lr=0.1))
    torch.testing.assert_close(twin.point(), (start - 0.1 * game.operator(start)).float())
    assert torch.equal(game.point(), start)


def test_bilinear_has_the_chosen_condition_number():
    spectrum = torch.linalg.svdvals(Bilinear(20, 100).matrix)
    assert (spectrum[0].item(), spectrum[-1].item()) == pytest.approx((1, 0.01))


def test_default_comonotone_game():
    assert Comonotone()().item() == pytest.approx(2 * math.sqrt(2) / 3)
    assert Comonotone().backward()[0].item() == pytest.approx((2 * math.sqrt(2) - 1) / 3)


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_a_plain_function_is_driven_in_the_shape_of_its_start(shape):
    def operator(z):
        assert z.shape == shape
        return z - z.cos()

    start = torch.zeros(shape)
    game = Problem(start, operator=operator)
    opt = torch.optim.SGD(game.param_groups(), lr=0.5)
    for _ in range(30):
        game.step(opt)
    torch.testing.assert_close(game.z.detach(), torch.full(shape, 0.7390851))
    assert not start.any()


def test_a_subclass_needs_only_an_objective():
    class Game(Problem):
        def objective(self, x, y):
            return x.sum() * y

    game = Game(torch.ones(2, 2, dtype=torch.float64), 3)
    with torch.no_grad():
        game.backward()
        game.backward()
    assert game.x.grad.tolist() == [[3, 3], [3, 3]]
    assert game.y.grad.item() == -4
    assert game().item() == 12


def test_an_objective_whose_gradient_is_constant():
    game = Problem([1, 2], [3], objective=lambda x, y: x.sum() + y.sum())
    assert game.backward().tolist() == [1, 1, -1]


def test_groups_name_the_players_and_carry_constraints():
    assert [sorted(group) for group in Bilinear(2).param_groups()] == [["params", "player"]] * 2
    groups = RockPaperScissors().param_groups()
    assert [group["player"] for group in groups] == ["x", "y"]
    assert all(isinstance(group["constraint"], Simplex) for group in groups)


def minimax_strategy(payoff):
    rows, columns = payoff.shape
    answer = linprog(
        [0] * rows + [1],
        A_ub=np.hstack([payoff.T, -np.ones((columns, 1))]),
        b_ub=np.zeros(columns),
        A_eq=[[1] * rows + [0]],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    return answer.x[:-1], answer.fun


def test_matrix_game_agrees_with_a_linear_program():
    payoff = np.random.default_rng(0).normal(size=(6, 9))
    (x, value), (y, _) = minimax_strategy(payoff), minimax_strategy(-payoff.T)
    game, answer = MatrixGame(payoff), torch.tensor([*x, *y])
    assert game.gap(answer) < 1e-9
    assert game.objective(*game.strategies(answer)).item() == pytest.approx(value)
    assert game.gap() == pytest.approx(payoff.mean(0).max() - payoff.mean(1).min())


def test_rock_paper_scissors():
    game = RockPaperScissors()
    assert (game().item(), game.gap()) == (1, 2)
    assert game.gap(game.solution) < 1e-15


def test_davis_yin_zero_agrees_with_scipy():
    game = SimplexGame()
    quadratic, payoff = game.quadratic.numpy(), game.payoff.numpy()
    # The second player's best reply is a vertex: minimise xᵀQx/2 + t subject to Kx ≤ t.
    answer = minimize(
        lambda v: v[:-1] @ quadratic @ v[:-1] / 2 + v[-1],
        np.full(49, 1 / 48),
        jac=lambda v: np.append(quadratic @ v[:-1], 1),
        bounds=[(0, None)] * 48 + [(None, None)],
        constraints=[
            {"type": "eq", "fun": lambda v: v[:-1].sum() - 1},
            {"type": "ineq", "fun": lambda v: v[-1] - payoff @ v[:-1]},
        ],
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    assert game.gap() >= abs(game().item() - answer.fun) > 0.01
    opt = torch.optim.SGD(game.parameters(), lr=1.0)  # Davis and Yin's own iteration
    for _ in range(5000):
        game.step(opt)
    assert game.gap() < 1e-5
    assert game().item() == pytest.approx(answer.fun, abs=1e-6)
    np.testing.assert_allclose(game.strategies()[0], answer.x[:-1], atol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Problem([1.0]), "neither an objective nor an operator"),
        (lambda: Problem([math.nan], operator=abs), "finite"),
        (lambda: Problem([], operator=abs), "one or more"),
        (lambda: Problem([1], torch.ones(1), operator=abs), "share a dtype"),
        (lambda: Problem([1], operator=abs, lipschitz=0), r"lipschitz .* \(0, inf\), got 0"),
        (lambda: Problem([1], operator=abs, solution=[0, 0]), "solution has 2 numbers"),
        (lambda: Problem([1], operator=abs, constraints=Simplex()), "for each of the players"),
        (lambda: Problem([1, 2], operator=torch.sum).backward(), "shaped like its argument"),
        (lambda: Problem([1, 2], [1, 2], objective=torch.mul).backward(), "one number"),
        (lambda: Problem([1], objective=torch.sum).backward(), "needs two players"),
        (lambda: Problem([1], [1], operator=abs)(), "no objective"),
        (lambda: Bilinear(2.5), "size must be a whole number"),
        (lambda: Bilinear(5, 0.5), "condition_number"),
        (lambda: MatrixGame([1, 2]), "must be a matrix"),
        (lambda: SimplexGame(splitting=1), "below 2/‖Q‖"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        build()


def test_a_frozen_player_gets_no_gradient():
    game = Problem([1.0], [2.0], objective=lambda x, y: x @ y)
    game.y.requires_grad_(False)
    game.step(torch.optim.SGD(game.parameters(), lr=0.25))
    assert game.point().tolist() == [0.5, 2.0]


def test_a_matrix_game_is_float64_only_where_the_device_has_it(monkeypatch):
    payoffs = ([[1, 0], [0, 2]], torch.eye(2), torch.eye(2, dtype=torch.long))
    assert {MatrixGame(payoff).point().dtype for payoff in payoffs} == {torch.float64}
    monkeypatch.setattr("torch_anchor.problems._problem._WITHOUT_FLOAT64", ("cpu",))
    for game in map(MatrixGame, payoffs):
        assert {tensor.dtype for tensor in game.state_dict().values()} == {torch.float32}

"""Gradients through solve(), against finite differences and closed forms."""

import copy

import pytest
import torch
from torch.autograd import gradcheck

from torch_anchor import L1, Ball, Box, NonNegative, SaddleOperator, Simplex, problems, solve


def data(*shapes):
    torch.manual_seed(0)
    return [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]


CONSTRAINTS = [None, NonNegative(), Box(-0.3, 0.4), Simplex(2), Ball(0.5), Ball(9), L1(0.4)]


@pytest.mark.parametrize(
    "constraint",
    [*CONSTRAINTS, lambda z, step: (z / (1 + step)).clamp(max=0.1)],
    ids=lambda c: type(c).__name__,
)
def test_a_function(constraint):
    def layer(coupling, target):
        def operator(z):
            return torch.linalg.cross(coupling, z) + z + z**3 - target

        return solve(operator, start=[0] * 3, constraints=constraint, differentiable=True).solution

    assert gradcheck(layer, data(3, 3))


@pytest.mark.parametrize("form", ["list", "SaddleOperator", "Problem"])
def test_two_players(form):
    def layer(matrix):
        def objective(x, y):
            return x @ matrix @ y + (x - 1).square().sum() - (y + 1).square().sum()

        x, y = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in matrix.shape)
        pair = [None, Simplex()]
        if form == "Problem":
            game = problems.Problem(x, y, objective=objective, constraints=pair)
            return solve(game, differentiable=True).parts
        game = [x, y] if form == "list" else SaddleOperator(x, y)
        return solve(
            game, closure=lambda: objective(x, y), constraints=pair, differentiable=True
        ).parts

    assert gradcheck(layer, data((2, 3)))


def test_the_payoff_of_a_matrix_game():
    (noise,) = data((3, 3))
    payoff = problems.RockPaperScissors().payoff + 0.1 * noise
    assert gradcheck(lambda a: solve(problems.MatrixGame(a), differentiable=True).solution, payoff)
    assert torch.equal(copy.deepcopy(problems.MatrixGame(payoff)).payoff, payoff)


@pytest.mark.parametrize("constraint", [Simplex(), Ball(0.7)], ids=repr)
def test_a_batch(constraint):
    def layer(targets):
        options = {"constraints": constraint, "batch_dim": 0, "differentiable": True}
        return solve(lambda z: z + z**3 - targets, start=0 * targets, **options).solution

    assert gradcheck(layer, data((3, 3)))


@pytest.mark.parametrize(("size", "decades"), [(30, 4), (3000, 0.5)])
def test_the_closed_form_of_a_bounded_game_in_any_units(size, decades):
    (targets,) = data(size)
    slopes = torch.logspace(-decades, decades, size, dtype=torch.float64) ** 2
    options = {"start": torch.zeros(size).double(), "constraints": NonNegative()}
    result = solve(lambda z: slopes * z - targets, differentiable=True, **options)
    (slopes * result.solution).sum().backward()
    torch.testing.assert_close(targets.grad, (targets > 0).double())


def test_a_network_learns_through_an_equilibrium():
    torch.manual_seed(0)
    network, inputs = torch.nn.Linear(2, 3), torch.randn(8, 2)
    wanted = Simplex()(0.1 * inputs @ torch.randn(2, 3))
    optimizer, losses = torch.optim.Adam(network.parameters(), lr=0.05), []
    for _ in range(40):
        costs = 0.3 * network(inputs)
        options = {"constraints": Simplex(), "batch_dim": 0, "differentiable": True}
        shares = solve(lambda z, c=costs: z + c, start=torch.zeros(8, 3), **options).solution
        losses.append((shares - wanted).square().mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 30


def test_only_the_data_gets_a_gradient_and_only_on_request():
    x, target = data(2, 2)
    assert not solve(x, closure=lambda: (x - target).square().sum()).solution.requires_grad
    result = solve(x, closure=lambda: (x - 2 * target).square().sum(), differentiable=True)
    result.solution.sum().backward()
    assert target.grad.tolist() == pytest.approx([2, 2]) and x.grad.abs().max() < 1e-12


def test_a_gradient_that_means_nothing_gives_a_warning():
    (target,) = data(1)
    options = {"start": [0, 0], "differentiable": True}
    unfinished = solve(lambda z: z**3 - target, max_evaluations=3, **options)
    with pytest.warns(UserWarning, match="budget"):
        unfinished.solution.sum().backward()
    ambiguous = solve(lambda z: (z.sum() - target).expand(2), **options)
    with pytest.warns(UserWarning, match="not be unique"):
        ambiguous.solution[0].backward()


def test_a_numpy_function_is_refused():
    with pytest.raises(TypeError, match="NumPy"):
        solve(lambda z: z.copy() - 1, start=[0], differentiable=True)

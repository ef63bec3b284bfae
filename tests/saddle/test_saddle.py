"""SaddleOperator."""

import pytest
import torch
from torch import nn

from support import assert_same, batch, every_class, gan_losses, players, snapshot, weights
from torch_anchor import EAG, SaddleOperator

pytestmark = pytest.mark.usefixtures("device")


def scalars(zero_sum=True):
    x, y = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (2.0, 3.0))
    return x, y, SaddleOperator(x, y, zero_sum=zero_sum)


def test_the_operator_of_one_objective_and_of_two_losses():
    x, y, game = scalars()
    x.grad = torch.ones_like(x)
    assert game.operator(lambda: x * y).tolist() == [3, -2]
    assert game.norm_squared(lambda: x * y) == 13
    assert (x.grad, y.grad) == (1, None)
    x, y, game = scalars(zero_sum=False)
    assert game.operator(lambda: (x * y, x**2 * y)).tolist() == [3, 4]


def test_backward_takes_losses_or_a_closure_and_accumulates_without_leaks():
    x, y, game = scalars(zero_sum=False)
    shared = x * y
    assert game.backward(shared, 10 * shared) == (6, 60)
    game.backward((x * y, 10 * x * y))
    game.backward(lambda: [x * y, 10 * x * y])
    assert (x.grad, y.grad) == (9, 60)


@pytest.mark.parametrize("zero_sum", [True, False])
def test_the_estimate_of_r_is_the_jacobians_norm(zero_sum):
    torch.manual_seed(0)
    x, y, a, b = torch.randn(3), torch.randn(2), torch.randn(3, 2), torch.randn(3, 2)
    game = SaddleOperator(x.requires_grad_(), y.requires_grad_(), zero_sum)
    second = -a if zero_sum else b
    jacobian = torch.cat(
        [torch.cat([torch.eye(3), a], 1), torch.cat([second.T, torch.zeros(2, 2)], 1)]
    )

    def closure():
        first = x @ x / 2 + x @ a @ y
        return first if zero_sum else (first, x @ b @ y)

    wanted = torch.linalg.matrix_norm(jacobian, 2).item()
    assert game.estimate_lipschitz(closure) == pytest.approx(wanted, rel=1e-3)
    assert game.estimate_lipschitz(lambda: x.sum() if zero_sum else (x.sum(), y.sum())) == 0


class NoMaximize(torch.optim.Optimizer):
    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def step(self):
        for group in self.param_groups:
            group["params"][0].data -= group["lr"] * group["params"][0].grad


@pytest.mark.parametrize("kind", [torch.optim.SGD, NoMaximize])
def test_any_optimizer_descends_and_ascends_with_per_player_options(kind):
    x, y, game = scalars()
    optimizer = kind(game.param_groups(discriminator={"lr": 0.5}), lr=0.25)
    assert game.step(optimizer, lambda: x * y) == 6
    assert (x, y) == (2 - 0.25 * 3, 3 + 0.5 * 2)


@every_class
def test_one_objective_equals_two_opposite_losses(make):
    def run(zero_sum):
        pair = players()
        game = SaddleOperator(*pair, zero_sum=zero_sum)
        optimizer = make(game.param_groups())

        def closure():
            value = gan_losses(*pair, batch(0), zero_sum=True)
            return value if zero_sum else (value, -value)

        for _ in range(4):
            game.step(optimizer, closure)
        return weights(nn.ModuleList(pair))

    torch.testing.assert_close(run(True), run(False))


@every_class
@pytest.mark.parametrize("culprit, name", [(0, "generator"), (1, "discriminator")])
@pytest.mark.parametrize("fault", ["loss", "gradient"])
def test_the_player_that_is_not_finite_is_named_and_training_goes_on(make, culprit, name, fault):
    def run(broken_pass):
        pair = nn.ModuleList(players())
        game = SaddleOperator(*pair, zero_sum=False)
        optimizer, seen = make(game.param_groups()), []

        def closure():
            seen.append(snapshot(pair, optimizer))
            losses = list(gan_losses(*pair, batch(0)))
            if len(seen) == broken_pass:
                zero = 0 * pair[culprit][0].bias.sum()
                losses[culprit] = losses[culprit] + (zero.log() if fault == "loss" else zero.sqrt())
            return losses

        while optimizer.iteration < 4:
            try:
                game.step(optimizer, closure)
            except FloatingPointError as error:
                assert f"{name}'s {fault} is not finite" in str(error)
                assert_same(snapshot(pair, optimizer), seen[-1])
        return snapshot(pair, optimizer), len(seen)

    wanted, passes = run(None)
    for broken_pass in (3, 4):
        assert_same(run(broken_pass), (wanted, passes + 1))


def test_a_frozen_player_stays():
    x, y, game = scalars(zero_sum=False)
    y.requires_grad_(False)
    game.step(EAG(game.param_groups(), lr=0.1), lambda: (x * y, -y))
    assert x < 2 and y == 3


def test_misuse_is_explained():
    x, y, game = scalars()
    spent = nn.Linear(1, 1).parameters()
    list(spent)
    for message, attempt in {
        "Got 2 loss.*zero_sum=False": lambda: game.backward(x, y),
        "Got 1 loss.*two losses": lambda: SaddleOperator(x, y, False).backward(x),
        r"shape \(2,\)": lambda: game.backward(torch.stack([x, y])),
        "is None": lambda: game.backward(lambda: None),
        "does not depend": lambda: game.backward(x.detach()),
        "discriminator is empty": lambda: SaddleOperator(x, spent),
        "generator is empty": lambda: SaddleOperator(nn.ReLU(), y),
        "generator holds a float": lambda: SaddleOperator(1.0, y),
        "shared by": lambda: SaddleOperator([x, y], y),
        "zero_sum='no'": lambda: SaddleOperator(x, y, "no"),
        "both players would minimise": lambda: game.step(EAG([x, y], 0.1), lambda: x * y),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            attempt()
    assert (x, y, x.grad, y.grad) == (2, 3, None, None)


def test_the_lipschitz_estimate_leaves_the_running_statistics_alone():
    generator, critic = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)), nn.Linear(4, 1)
    before = [buffer.clone() for buffer in generator.buffers()]
    game = SaddleOperator(generator, critic)
    assert game.estimate_lipschitz(lambda: critic(generator(batch(0))).tanh().mean(), 3) > 0
    assert_same(list(generator.buffers()), before)

"""solve() as users call it: NumPy, tolerances, many players, batches and odd tensors."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

from torch_anchor import L1, Ball, Box, NonNegative, SaddleOperator, Simplex, problems, solve

MATRIX = np.array([[2.0, 1.0], [-1.0, 1.0]])


def leaf(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: MATRIX @ z - [4, 1],
        lambda z: np.array([2 * z[0] + z[1] - 4, z[1] - z[0] - 1]),
        lambda z: np.tanh(z - np.array([1, 2])),
        lambda z: [z[0] - 1, z[1] - 2],
        lambda z: (z.copy() - [1, 2])[::-1][::-1],
        lambda z: (z - torch.tensor([1, 2])).numpy(),
    ],
)
@pytest.mark.parametrize("start", [np.zeros(2), [0, 0], torch.zeros(2).double()], ids=type)
def test_a_numpy_function(function, start):
    calls = []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = solve(lambda z: calls.append(z) or function(z), start=start)
    assert result.solution.tolist() == pytest.approx([1, 2], abs=1e-5)
    assert result.evaluations == len(calls)


def test_a_torch_function_gets_tensors_whatever_the_start():
    kinds = set()
    solve(lambda z: kinds.add(type(z)) or z - 1, start=np.zeros(2))
    assert kinds == {torch.Tensor}


def test_the_error_of_a_broken_function_is_its_own():
    with pytest.raises(RuntimeError, match="size"):
        solve(lambda z: torch.eye(3).double() @ z, start=[0, 0])


def test_a_function_may_raise_where_only_a_probe_goes():
    def operator(z):
        if abs(z.item()) > 50:
            raise OverflowError
        return z - 3

    assert solve(operator, start=[0.0]).solution.item() == pytest.approx(3)


def test_a_function_may_write_to_its_argument_and_reuse_its_result():
    buffer = torch.zeros(2).double()
    result = solve(lambda z: buffer.copy_(z.sub_(2).pow_(3).add_(1)), start=[0, 5])
    assert result.solution.tolist() == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("size", [1e-30, 1e-7, 1, 1e14])
def test_the_default_tolerance_follows_the_size_of_g(size):
    result = solve(lambda z: size * (z**3 + z - 130), start=[0.0])
    assert result.converged and result.solution.item() == pytest.approx(5, abs=1e-4)


def test_a_given_tolerance_is_absolute_and_either_kind_suffices():
    def flat(z):
        return 1e-7 * (z - 5)

    assert solve(flat, 1e-6, start=[0.0]).evaluations == 1
    assert solve(flat, 1e-6, start=[0.0], relative_tolerance=1e-9).solution.item() == 0
    result = solve(flat, start=[0.0], relative_tolerance=1e-9)
    assert result.converged and abs(result.solution.item() - 5) <= 5e-9
    game = problems.HuberBilinear()
    first = game.backward().norm()
    assert 1e-6 * first < solve(game, relative_tolerance=0.5).residual <= first / 2


def test_solving_again_ends_at_once():
    game = problems.Bilinear(5, 3)
    shifted = problems.Problem(game.point(), operator=lambda z: game.operator(z - 1))
    assert solve(shifted).evaluations > 10 and solve(shifted).evaluations <= 2


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-3, 1, 1e3)])
def test_three_players_with_a_loss_each(units):
    """Cournot: firm i sells (10 + Σ costs)/4 − its cost, unless that is below zero."""
    outputs, costs = [leaf(1.0) for _ in range(3)], (1, 2, 8)

    def losses():
        price = 10 - sum(outputs)
        return [unit * (c - price) * q for unit, c, q in zip(units, costs, outputs, strict=True)]

    result = solve(outputs, 1e-9, closure=losses, constraints=[NonNegative()] * 3)
    assert result.solution.tolist() == [q.item() for q in outputs]
    assert result.solution.tolist() == pytest.approx([10 / 3, 7 / 3, 0], abs=1e-5)


@pytest.mark.parametrize("form", ["two arguments", "list", "SaddleOperator"])
@pytest.mark.parametrize("given", ["nested", "flat", "dict"])
def test_two_modules_with_a_constraint_for_each_tensor(form, given):
    torch.manual_seed(0)
    first, second = nn.Linear(2, 1).double(), nn.Linear(2, 1, bias=False).double()

    def objective():
        own = (first.weight - 3).square().sum() + (first.bias + 1).square().sum()
        return own + (first.weight * second.weight).sum() - second.weight.square().sum()

    constraints = {
        "nested": [[Box(0, 1), NonNegative()], None],
        "flat": [Box(0, 1), NonNegative(), None],
        "dict": {first.weight: Box(0, 1), first.bias: NonNegative()},
    }[given]
    game = {"two arguments": (first, second), "list": ([first, second],)}.get(form)
    result = solve(
        *game or [SaddleOperator(first, second)], closure=objective, constraints=constraints
    )
    assert result.solution.tolist() == pytest.approx([1, 1, 0, 0.5, 0.5], abs=1e-5)
    assert [part.shape for part in result.parts] == [(1, 2), (1,), (1, 2)]


@pytest.mark.parametrize("spread", [False, True])
def test_a_function_of_several_tensors(spread):
    def operator(x, y):
        return x - torch.tensor([5.0, 1.0, -9.0]), y - x.sum()

    result = solve(
        operator if spread else lambda z: operator(*z),
        start=(np.zeros(3), np.zeros((1, 1))),
        constraints=[Simplex(total=8), L1(3)],
    )
    assert result.solution.tolist() == pytest.approx([6, 2, 0, 5], abs=1e-5)
    assert result.parts[1].shape == (1, 1)


@pytest.mark.parametrize(
    "part", [np.zeros(2), np.zeros(1), torch.zeros(1), torch.zeros(2), [0, 0], 0.0], ids=repr
)
def test_equal_parts_are_players_if_the_function_takes_each(part):
    result = solve(lambda x, y: (x + y - 3, y - x - 1), start=(part, part))
    assert [x.mean().item() for x in result.parts] == pytest.approx([1, 2], abs=1e-5)


@pytest.mark.parametrize(
    ("function", "entry"), [(lambda z: (z[0] - 3, z[1] - 3), 0.5**0.5), (lambda z: z - 3, 0.5)]
)
def test_or_if_it_returns_each(function, entry):
    calls, start = [], (np.zeros(2), np.zeros(2))
    result = solve(lambda z: calls.append(z) or function(z), start=start, constraints=Ball())
    torch.testing.assert_close(result.solution, torch.full((2, 2), entry).double())
    assert result.evaluations == len(calls)


def stacked_games(count, decades):
    torch.manual_seed(0)
    scales = torch.logspace(-decades, decades, count).double()
    payoffs = torch.randn(count, 5, 5).double() * scales[:, None, None]

    def operator(z):
        return torch.stack([(payoffs @ z[1, ..., None])[..., 0], -(z[0, :, None] @ payoffs)[:, 0]])

    def gaps(z):
        return -operator(z).amin(-1).sum(0) / scales

    return {"game": operator, "start": np.full((2, count, 5), 0.2), "constraints": Simplex()}, gaps


@pytest.mark.parametrize("batch_dim", [None, 1, -2])
def test_a_batch_of_games_costs_little_more_than_one(batch_dim):
    arguments, gaps = stacked_games(300, 1.5)
    result = solve(**arguments, batch_dim=batch_dim, max_evaluations=200)
    assert result.converged and gaps(result.solution).max() < 1e-5


def test_each_game_of_a_batch_has_its_own_tolerance():
    scales = torch.logspace(-9, 3, 5).double()[:, None]
    result = solve(lambda z: scales * (z**3 + z - 2), start=np.full((5, 2), 9), batch_dim=0)
    torch.testing.assert_close(result.solution, torch.ones(5, 2).double(), rtol=0, atol=1e-3)


def test_each_game_of_a_batch_has_its_own_ball():
    targets = torch.tensor([[3, 4], [0.3, 0.4]], dtype=torch.float64)
    result = solve(lambda z: z - targets, start=0 * targets, constraints=Ball(), batch_dim=0)
    assert result.solution.flatten().tolist() == pytest.approx([0.6, 0.8, 0.3, 0.4], abs=1e-6)


def test_rows_that_only_look_like_a_batch():
    result = solve(lambda z: 2 * z - z.roll(7, 0) - 1, start=torch.rand(20, 3).double())
    torch.testing.assert_close(result.solution, torch.ones(20, 3).double(), rtol=0, atol=1e-5)


def test_frozen_unused_complex_and_mixed_tensors():
    wide, narrow, frozen = leaf(0.0), leaf(0.0, dtype=torch.float32), torch.tensor([7.0])
    wave, unused = leaf(0j, dtype=torch.complex128), leaf(4.0)

    def objective():
        return ((wide - frozen) ** 2 + (wave - 3 - 4j).abs() ** 2 - (narrow - 2) ** 2).sum()

    game = SaddleOperator([wide, frozen, wave], [narrow, unused])
    assert solve(
        game,
        closure=objective,
        constraints={wave: Ball(), frozen: Box(0, 6), unused: NonNegative()},
    ).converged
    values = [tensor.item() for tensor in (wide, frozen, wave, narrow, unused)]
    assert values == pytest.approx([6, 6, 0.6 + 0.8j, 2, 4], abs=1e-4)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_sixteen_bits_end_at_their_rounding_error(dtype):
    result = solve(lambda z: z**3 - 2, start=torch.ones(3, dtype=dtype), max_evaluations=500)
    assert result.converged and result.solution.dtype == dtype
    assert result.solution.tolist() == pytest.approx([2 ** (1 / 3)] * 3, rel=0.01)


def test_a_run_repeats_itself_and_leaves_the_global_generator_alone(device):
    state = torch.get_rng_state()
    first, second = (solve(problems.HuberBilinear()) for _ in range(2))
    assert torch.equal(first.solution, second.solution) and first.history == second.history
    assert torch.equal(state, torch.get_rng_state())

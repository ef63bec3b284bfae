"""Each game of a batch has an ending of its own, and a failure spoils no other."""

import math
import os
import subprocess
import sys

import pytest
import torch

from torch_anchor import L1, NonNegative, Simplex, solve
from torch_anchor._solver.newton import attempts

FAILURES = {
    "no_solution": lambda z: -torch.ones_like(z),
    "diverged": lambda z: -z - 1,
    "not_finite": lambda z: (z + 1).sqrt() + 1,
    "stalled": lambda z: (z - 1).sign() + 0.5,
}


def mixed(failures, count=6):
    """The first games fail in these ways, and the others have the answer that comes second."""
    answers = torch.linspace(1, 2, 3 * count).double().view(count, 3)

    def operator(z):
        rows = list(z**3 + z - answers**3 - answers)
        rows[: len(failures)] = [fail(row) for fail, row in zip(failures, z, strict=False)]
        return torch.stack(rows)

    return {"game": operator, "start": 0 * answers, "batch_dim": 0}, answers[len(failures) :]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("statuses", [*([status] for status in FAILURES), [*FAILURES]], ids=str)
def test_a_failure_is_named_and_the_others_are_solved(statuses, large, monkeypatch):
    if large:
        monkeypatch.setattr(attempts, "MOST_ENTRIES", 0)
    arguments, answers = mixed([FAILURES[status] for status in statuses])
    result = solve(**arguments, max_evaluations=20_000)
    if large:  # at a step that suits the others, it grows too slowly to be said to diverge
        statuses = [status.replace("diverged", "stalled") for status in statuses]
    assert result.statuses == (*statuses, *["converged"] * len(answers))
    assert result.status == statuses[0] and "(game 0; " in result.message
    assert result.residual == max(result.residuals) and result.residuals[-1] <= 1e-6
    torch.testing.assert_close(result.solution[len(statuses) :], answers, rtol=0, atol=1e-5)


@pytest.mark.parametrize("constraint", [None, L1(1e-9)], ids=repr)
def test_a_game_that_is_undefined_at_its_start(constraint):
    arguments, answers = mixed([lambda z: z * math.nan])
    result = solve(**arguments, constraints=constraint)
    assert result.statuses[:2] == ("not_finite", "converged") and not result.solution[0].any()
    torch.testing.assert_close(result.solution[1:], answers, rtol=0, atol=1e-5)


def test_a_summed_loss_that_one_game_makes_undefined():
    x, targets = torch.ones(3, 1, requires_grad=True), torch.tensor([[2], [math.nan], [3]])
    result = solve(x, closure=lambda: (x - targets).square().sum(), batch_dim=0)
    assert result.statuses == ("converged", "not_finite", "converged")
    assert x.flatten().tolist() == pytest.approx([2, 1, 3])


def test_many_infeasible_programs_cost_little_more_than_one():
    """The least x with x >= 1 and x <= limit."""
    limits = torch.linspace(0.05, 2.05, 200).double()

    def operator(z):
        x, above, below = z.T
        return torch.stack([1 - above + below, x - 1, limits - x], 1)

    options = {"constraints": NonNegative(), "batch_dim": 0, "max_evaluations": 500}
    result = solve(operator, start=torch.zeros(200, 3).double(), **options)
    assert result.statuses == tuple("converged" if x >= 1 else "no_solution" for x in limits)


def test_the_games_that_are_solved_when_the_budget_ends_say_so():
    arguments, _ = mixed([lambda z: (z - 1).sign() + 0.5])
    result = solve(**arguments, max_evaluations=500)
    assert result.statuses == ("max_evaluations", *["converged"] * 5)


def test_only_the_game_at_a_maximum_moves_on():
    x, wells = torch.zeros(2, 1, dtype=torch.float64, requires_grad=True), torch.tensor([[1], [-1]])
    assert solve(x, closure=lambda: (x**2 - wells).square().sum(), batch_dim=0).converged
    assert x.abs().flatten().tolist() == pytest.approx([1, 0], abs=1e-6)


def test_games_that_are_not_independent_are_still_solved_together():
    def operator(z):
        return z**3 + 2 * z - z.roll(1, 0) - torch.arange(4.0)[:, None]

    result = solve(operator, start=torch.zeros(4, 2).double(), batch_dim=0)
    assert result.converged and operator(result.solution).norm(dim=1).max() <= 1e-6


def test_a_large_batch_in_single_precision_ends_at_its_rounding_error():
    targets = torch.randn(256, 10, generator=torch.Generator().manual_seed(0))
    options = {"constraints": Simplex(), "batch_dim": 0, "differentiable": True}
    result = solve(
        lambda z: z + z**3 / 10 - targets, start=0 * targets, max_evaluations=600, **options
    )
    assert result.converged and result.residual < 1e-5


def test_one_game_has_one_status():
    result = solve(lambda z: z - 1, start=[0, 0])
    assert result.statuses == ("converged",) and result.residuals == (result.residual,)


def test_a_batch_of_wide_games_is_factorised_with_two_threads():
    """In a process of its own, since the fault is a hang inside MKL."""
    script = """if True:
    import torch
    from torch_anchor._solver.newton.pattern import Pattern, every_slot
    torch.set_num_threads(2)
    matrices, vectors = torch.randn(2, 200, 200).double(), torch.randn(2, 200).double()
    batch = Pattern(200, *every_slot(200)).matrices(matrices.flatten(1))
    torch.testing.assert_close(batch.times(batch.solver(0 * vectors)(vectors)), vectors)
    """
    environment = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120, env=environment)

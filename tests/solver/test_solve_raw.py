"""solve() on raw data, against other solvers' answers and counts, and its parts one by one."""

import numpy as np
import pytest
import torch

from benchmarks.solver import games, peers
from benchmarks.solver.baselines import first_residual
from torch_anchor import FEG, L1, Ball, Box, Simplex, problems, solve
from torch_anchor._solver.accelerators.gmres import gmres
from torch_anchor._solver.accelerators.probed_scaling import ProbedScaling
from torch_anchor._solver.base_iteration import BaseIteration
from torch_anchor._solver.games.arguments import game_of
from torch_anchor._solver.games.sets import set_of
from torch_anchor._solver.goal import Goal
from torch_anchor._solver.run import Run


@pytest.mark.parametrize("name", ["diabetes", "wine", "breast_cancer"])
def test_ridge_has_its_closed_form(name):
    features, targets = games.raw_data(name)
    result = solve(games.ridge(name), max_evaluations=100)
    expected = torch.linalg.solve(
        features.T @ features + torch.eye(features.shape[1]), targets @ features
    )
    assert result.converged
    torch.testing.assert_close(result.parts[0], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: games.ridge("wine"),
        games.river_basin,
        games.cournot,
        lambda: problems.Bilinear(50, 100),
    ],
    ids=["ridge", "river basin", "Cournot", "bilinear"],
)
def test_smooth_games_take_at_most_three_times_newton_krylov(build):
    tolerance = 1e-6 * first_residual(build())
    theirs = peers.newton_krylov(build(), tolerance, 5000, {})
    assert solve(build(), tolerance, max_evaluations=3 * theirs).converged


def test_the_river_basin_has_its_published_equilibrium():
    outputs = solve(games.river_basin()).solution[:3]
    assert outputs.tolist() == pytest.approx([21.145, 16.028, 2.726], abs=1e-3)


@pytest.mark.parametrize("name", ["wine", "breast_cancer"])
def test_the_lasso_meets_its_optimality_conditions(name):
    game = games.lasso(name)
    w, weight = solve(game, max_evaluations=200).solution, game.constraints[0].weight
    g = game.operator(w)
    assert (w == 0).any() and (g[w == 0].abs() <= weight).all()
    assert (g + weight * w.sign())[w != 0].norm() <= 1e-6


def test_the_hinge_loss_closes_its_duality_gap():
    features, targets = games.raw_data("wine")
    cases = features * torch.where(targets > targets.mean(), 1, -1)[:, None]
    w, a = solve(games.hinge("wine"), max_evaluations=1000).parts
    primal = w @ w / 2 + (1 - cases @ w).clamp(min=0).sum()
    assert primal.item() == pytest.approx((a.sum() - (a @ cases).square().sum() / 2).item())


@pytest.mark.parametrize("size", [12, 50], ids=["small", "too large for a Jacobian"])
def test_transport_agrees_with_highs(size):
    game = games.transport(size)
    result = solve(game, max_evaluations=7000)
    cost = game.program[2] @ result.parts[0].numpy()
    assert result.converged and cost == pytest.approx(peers.highs(game.program), rel=1e-5)


def test_denoising_takes_at_most_three_times_chambolle_pock():
    game = games.Denoising(32, 0)
    theirs = peers.chambolle_pock(game, 1e-6, 1000, (1.0, 0.5))
    assert game.gap(*solve(game, 0, max_evaluations=3 * theirs).parts) <= 1e-6


@pytest.mark.peers
def test_regret_matching_and_pdlp_finish_their_problems():
    game = games.matrix_game(5)(0)
    start = [part.numpy() for part in game.split(game.point())]
    counts = [peers.regret_matching(game.payoff.numpy(), start, gap, 5000) for gap in (1e-2, 1e-8)]
    assert 1 < counts[0] < counts[1]
    program = games.random_program(0, 10, 15, 0).program
    assert peers.pdlp(program, 1e-6, 10_000)[0] > 10


def started(problem):
    run = Run(game_of(problem, None, None, None, None), Goal(0.0, None), 1000)
    start = run.begin_stage()
    return run, BaseIteration(run, start._replace(f=start.g))


@pytest.mark.parametrize(
    "build", [problems.HuberBilinear, problems.Comonotone, lambda: games.matrix_game(8)(0)]
)
def test_the_rule_visits_the_points_of_the_optimizer(build):
    (_, rule), game = started(build()), build()
    optimizer = FEG(game.param_groups(), restart="adaptive")
    for _ in range(25):
        trial = rule.advance()
        game.step(optimizer)
        torch.testing.assert_close(trial.z, game.point())
    assert rule.restarts > 0


def test_probes_find_the_units_and_the_players():
    random = np.random.default_rng(0)
    units = torch.tensor(10 ** random.uniform(-4, 4, 70))
    plain = torch.tensor(random.normal(size=(40, 30)))
    a = units[:40, None] * plain * units[40:]
    game = problems.Problem(1 / units, operator=lambda z: torch.cat([a @ z[40:], -z[:40] @ a]))
    run, rule = started(game)
    scaling = ProbedScaling(run, rule)
    assert scaling.split == 40 and run.evaluations <= 40
    for side in (scaling.scale * units).split(40):
        assert side.max() / side.min() < 6  # from 1e8


@pytest.mark.parametrize(
    "constraint", [Simplex([1, 2]), Ball(0.5), Box(-1, 0.3), L1(0.4)], ids=repr
)
def test_a_prox_with_a_step_for_each_entry_leaves_a_normal(constraint):
    torch.manual_seed(0)
    part = set_of(constraint, torch.empty(2, 6), torch.empty(0).double(), None)
    for _ in range(20):
        u, steps = 2 * torch.randn(12).double(), 10 ** (3 * torch.rand(12).double() - 2)
        z = part.prox(u, steps)
        normal = (u - z) / steps
        torch.testing.assert_close(constraint((z + normal).view(2, 6), 1.0).flatten(), z)
        assert part.residual(z, -normal).norm() < 1e-9


def test_gmres_knows_its_residual():
    torch.manual_seed(0)
    matrix, target = torch.randn(30, 30).double() + 6 * torch.eye(30), torch.randn(30).double()
    estimates = list(gmres(lambda v: matrix @ v, target, 30, 1e-12))
    assert len(estimates) > 3 and estimates[-1].share < 1e-11
    for solution, share, _ in estimates:
        left = (matrix @ solution - target).norm() / target.norm()
        assert left.item() == pytest.approx(share, abs=1e-12)

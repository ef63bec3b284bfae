"""Constraints, adaptive restarts and the average anchor on the methods that are given R."""

import itertools

import pytest
import torch

from torch_anchor import (
    EAG,
    FEG,
    L1,
    AnchoredAdam,
    AnchoredExtraAdam,
    AnchoredPopov,
    Ball,
    Box,
    Monitor,
    Simplex,
    problems,
)

METHODS = [EAG, AnchoredPopov, FEG]


def game_with(*constraints):
    free = problems.Bilinear(4, 3)
    x, y = (
        c(part, 0.0) if c else part
        for c, part in zip(constraints, free.split(free.point()), strict=True)
    )
    return problems.Problem(x, y, operator=lambda z: free.operator(z) + 1, constraints=constraints)


def prox(game, z, step):
    parts = zip(game.constraints, game.split(z), strict=True)
    return torch.cat([c(part, step) if c else part for c, part in parts])


def naive(method, game, step, rho=0.0, average=False):
    """Yields (iterate, anchor, normal) after each iteration, for R = 1."""
    z = anchor = ahead = game.point()
    normal, gradient = 0 * z, game.operator
    for k in itertools.count():
        beta = 1 / (k + (1 if method is FEG else 2))
        w = z + beta * (anchor - z)
        if method is FEG:
            residual = (1 - beta) * (gradient(z) + normal)
            half = prox(game, w - (step + 2 * rho) * residual, 0.0)
            u = w - step * gradient(half) - 2 * rho * residual
        else:
            ahead = prox(game, w - step * gradient(z if method is EAG else ahead), step)
            u = w - step * gradient(ahead)
        z = prox(game, u, step)
        normal = (u - z) / step
        if average:
            anchor = anchor + (z - anchor) * 1.5 / (k + 1.5)
        yield z, anchor, normal
        scaled = {EAG: step, AnchoredPopov: 2 * step, FEG: 0}[method] ** 2
        step *= 1 - scaled / ((k + 1) * (k + 3) * (1 - scaled))


@pytest.mark.parametrize("anchor", ["fixed", "average"])
@pytest.mark.parametrize(
    "constraints", [(None, None), (Simplex(), Box(-0.3, 0.2)), (L1(0.5), Ball(0.5))], ids=repr
)
@pytest.mark.parametrize(
    ("method", "options"), [*((m, {}) for m in METHODS), (FEG, {"rho": -0.05})]
)
def test_matches_the_naive_recurrence(method, options, constraints, anchor):
    game = game_with(*constraints)
    optimizer = method(game.param_groups(), 0.25, 1.0, anchor=anchor, **options)
    expected = naive(method, game_with(*constraints), 0.25, average=anchor == "average", **options)
    for iterate, mean, _ in itertools.islice(expected, 12):
        game.step(optimizer)
        with optimizer.at_iterate():
            torch.testing.assert_close(game.point(), iterate)
        with optimizer.at_anchor():
            torch.testing.assert_close(game.point(), mean)


@pytest.mark.parametrize("method", METHODS)
def test_every_point_is_feasible(method):
    game = game_with(Box(-0.3, 0.2), Box(-0.3, 0.2))
    optimizer = method(game.param_groups(), lipschitz=1.0, restart=7)
    for _ in range(40):
        game.backward()
        optimizer.step()
        with optimizer.at_iterate():
            iterate = game.point()
        for z in (game.point(), iterate):
            assert z.min() >= -0.3 and z.max() <= 0.2


def test_constrained_feg_keeps_its_bound():
    game = problems.RockPaperScissors()
    optimizer = FEG(game.param_groups(), lipschitz=game.lipschitz)
    budget, worst = 2 * game.lipschitz * (game.point() - game.solution).norm(), 0
    for k in range(1, 80):
        game.step(optimizer)
        normal = torch.cat([optimizer.state[param]["normal"] for param in game.parameters()])
        worst = max(worst, (game.operator(game.point()) + normal).norm() * k / budget)
    assert 0.5 < worst <= 1


@pytest.mark.parametrize("method", METHODS)
def test_adaptive_restarts_follow_the_constrained_residual(method):
    gaps = {}
    for restart in (None, "adaptive"):
        game = problems.MatrixGame([[5, 6, 4], [4, 5, 6], [6, 4, 5.5]])  # G is far from zero
        optimizer = method(game.param_groups(), lipschitz=2.0, restart=restart)
        for _ in range(300):
            game.step(optimizer)
        with optimizer.at_iterate():
            gaps[restart] = game.gap()
    assert gaps["adaptive"] < gaps[None] / 100


def test_an_anchor_that_has_stood_for_half_the_run_is_replaced():
    game = problems.Problem([0.0], operator=torch.ones_like)
    optimizer, restarts = EAG(game.param_groups(), lr=0.1, restart="adaptive"), []
    for iteration in range(50):
        game.step(optimizer)
        if optimizer.param_groups[0]["age"] == 1:
            restarts.append(iteration)
    assert restarts == [0, 11, 22, 44]


def test_the_average_anchor_removes_the_noise_that_stalls_the_fixed_one():
    free, steps, ends = problems.Bilinear(5, 2), 2000, {}
    for anchor in ("fixed", "average"):
        noisy = problems.AdditiveNoise(free, 0.1)
        game = problems.Problem(free.point().repeat(16, 1), operator=noisy.sample)
        optimizer = AnchoredPopov(game.param_groups(), lipschitz=1.0, anchor=anchor)
        for _ in range(steps):
            game.step(optimizer)
        with optimizer.at_anchor() if anchor == "average" else optimizer.at_iterate():
            ends[anchor] = free.operator(game.z.detach()).square().sum(1).median()
    limit = 10 * 0.1**2 / steps
    assert ends["average"] < 3 * limit < ends["fixed"] / 100


def test_the_monitor_draws_the_constrained_residual():
    class Writer(dict):
        def add_scalar(self, tag, value, iteration):
            self[tag] = value

    game, writer = game_with(Simplex(), Box(-0.3, 0.2)), Writer()
    *_, (z, _, normal) = itertools.islice(naive(FEG, game, 1.0), 5)
    optimizer = FEG(game.param_groups(), lipschitz=1.0)
    with Monitor(optimizer, writer, every=5):
        for _ in range(6):
            game.step(optimizer)
    expected = (game.operator(z) + normal).square().sum().item()
    assert writer["operator/norm_squared"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "constraint",
    [Box(torch.zeros(2), 1), lambda z: z, lambda z, step: z.sum(), lambda z, step: z * (1 / step)],
)
def test_a_constraint_that_does_not_fit_is_refused_at_once(constraint):
    with pytest.raises(ValueError, match=r"does not fit .* shape \(3,\)"):
        FEG([torch.zeros(3)], lr=0.1, constraint=constraint)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        *((method, {"anchor": "descending"}, "need not vanish") for method in METHODS),
        (AnchoredPopov, {"anchor_gradient": 0.5}, "moving anchors alone"),
        (AnchoredAdam, {}, "clamp the weights"),
        (AnchoredExtraAdam, {}, "clamp the weights"),
    ],
)
def test_a_constraint_is_refused_where_it_would_mislead(method, options, message):
    game = problems.RockPaperScissors()
    with pytest.raises(ValueError, match=message):
        method(game.param_groups(), lr=0.1, **options)

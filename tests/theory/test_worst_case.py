"""Computed worst cases, against closed forms, PEPit, exact arithmetic and runs on games."""

import contextlib
import functools
import itertools
import math
import pickle
import subprocess
import sys
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import torch
from torch.optim import SGD

from benchmarks.cost import worst_case as worst_case_cost
from torch_anchor import (
    EAG,
    FEG,
    AnchoredAdam,
    AnchoredExtraAdam,
    AnchoredOptimizer,
    AnchoredPopov,
    Box,
    Certificate,
    worst_case,
    worst_cases,
)
from torch_anchor._theory import program
from torch_anchor.problems import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torch_anchor.TheoryWarning")
eag, feg, popov = (partial(method, lipschitz=1) for method in (EAG, FEG, AnchoredPopov))


def tight(value):
    """From the exact value to a little above it: a bound may never be below."""
    return pytest.approx(value * (1 + 5e-5), rel=5e-5 / (1 + 5e-5) + 1e-12, abs=0)


def reached(make, game, iterations, at="iterate"):
    """‖G‖² after a run, over ‖z^0 − z*‖²."""
    distance_squared = (game.point() - game.solution).square().sum()
    opt = make(list(game.parameters()))
    for _ in range(iterations):
        game.step(opt)
    with getattr(opt, f"at_{at}", contextlib.nullcontext)():
        return float(game.operator(game.point()).square().sum() / distance_squared)


class Rule(torch.optim.Optimizer):
    """A user's method: the weights fall by ``move(gradient, state)``."""

    def __init__(self, params, move):
        super().__init__(params, {})
        self.move = move

    @torch.no_grad()
    def step(self):
        for weights in self.param_groups[0]["params"]:
            weights -= self.move(weights.grad, self.state[weights])


# Known values.


@pytest.mark.parametrize(
    ("make", "bounds"), [(eag, (0.1338, 0.2448, 0.1120)), (popov, (0.4409, 0.5539, 0.4217))]
)
def test_the_three_anchors_at_ten_iterations(make, bounds):
    for anchor, bound in zip(("fixed", "ascending", "descending"), bounds, strict=True):
        assert worst_case(partial(make, anchor=anchor), 10).bound == pytest.approx(bound, abs=1e-4)


@pytest.mark.parametrize(("lipschitz", "rho"), [(1, 0), (1e6, 0), (1e-6, 0), (2, -1 / 6), (1, 0.3)])
def test_feg_has_the_bound_of_its_theorem(lipschitz, rho):
    make = partial(FEG, lipschitz=lipschitz, rho=rho)
    result = worst_case(make, 6, lipschitz=lipschitz, rho=rho)
    assert result.bound == tight(4 / ((1 / lipschitz + 2 * rho) * 6) ** 2)
    if rho == 0:  # f = Rxy attains it
        assert result.lower_bound == pytest.approx(4 * lipschitz**2 / 36)
        assert (result.problem.curvature, result.problem.coupling) == pytest.approx((0, lipschitz))


@pytest.mark.parametrize("measure", ["norm_squared", "distance_squared"])
@pytest.mark.parametrize(
    ("lr", "mu"), [(0.1, 0), (10, 0), (1e-9, 0), (0, 0), (0.3, 0.3), (0.9, 0.9), (0.5, 1), (1, 1)]
)
def test_descent_ascent_contracts_or_grows_at_its_known_rate(lr, mu, measure):
    result = worst_case(partial(SGD, lr=lr), 12, strong_monotonicity=mu, measure=measure)
    exact = (1 - 2 * lr * mu + lr**2) ** 12
    assert result.bound == tight(exact)
    assert result.lower_bound == pytest.approx(exact, rel=1e-6, abs=0)


def test_a_cocoercive_game_has_the_known_rate_of_averaged_iterations():
    result = worst_case(partial(SGD, lr=1), 10, rho=1)
    assert result.bound == tight((10 / 11) ** 10 / 11)
    assert result.lower_bound == pytest.approx((10 / 11) ** 10 / 11)


def test_a_periodic_restart_is_part_of_the_method():
    once, twice = worst_cases(partial(feg, restart=4), [4, 8], progress=False)
    assert once.bound == tight(4 / 4**2)
    assert twice.lower_bound > 4 / 8**2


@pytest.mark.parametrize("make", [eag, popov, partial(eag, anchor="ascending")])
def test_no_computed_bound_is_above_a_theorem(make):
    result = worst_case(make, 7)
    opt = make(result.problem.param_groups())
    certificate = Certificate(opt, result.problem)
    for _ in range(7):
        result.problem.step(opt)
    assert certificate.status == "proven"
    assert certificate.norm_squared == pytest.approx(result.lower_bound)
    assert result.lower_bound < result.bound < certificate.bound


# PEPit, with each recurrence written again in its terms.


def pepit_bound(run, mu):
    from PEPit import PEP
    from PEPit.operators import LipschitzStronglyMonotoneOperatorCheap

    pep = PEP()
    operator = pep.declare_function(LipschitzStronglyMonotoneOperatorCheap, mu=mu, L=1.0)
    solution, start = operator.stationary_point(), pep.set_initial_point()
    pep.set_initial_condition((start - solution) ** 2 <= 1)
    pep.set_performance_metric(operator.gradient(run(operator.gradient, start)) ** 2)
    return pep.solve(verbose=0, solver="CLARABEL")


def descending_eag(operator, z, step=0.618, c=9.0):
    anchor, gradient = z, operator(z)
    for k in range(6):
        w = z + (anchor - z) / (k + 2)
        z = w - step * operator(w - step * gradient)
        gradient, delta = operator(z), math.expm1(1 / (k + 1) ** 2)
        anchor = anchor - (k + 2) * delta / c * gradient
        c /= 1 + delta
        step *= 1 - step**2 / ((k + 1) * (k + 3) * (1 - step**2))
    return z


def fixed_popov(operator, z, step=0.25):
    anchor, gradient = z, operator(z)
    for k in range(6):
        w = z + (anchor - z) / (k + 2)
        gradient = operator(w - step * gradient)
        z = w - step * gradient
        step *= 1 - 4 * step**2 / ((k + 1) * (k + 3) * (1 - 4 * step**2))
    return z


@pytest.mark.parametrize("mu", [0.0, 0.2])
@pytest.mark.parametrize(
    ("make", "run"),
    [
        (partial(eag, anchor="descending", c0=9), descending_eag),
        (partial(popov, lr=0.25), fixed_popov),
    ],
)
def test_pepit_finds_the_same_bound(make, run, mu):
    ours = worst_case(make, 6, strong_monotonicity=mu).bound
    assert ours == pytest.approx(pepit_bound(run, mu), rel=1e-4)


# Runs on games.

METHODS = {
    "EAG descending": partial(eag, anchor="descending", anchor_gradient="fresh"),
    "Popov between": partial(popov, anchor="ascending", anchor_gradient=0.4),
    "FEG restarted": partial(feg, rho=-0.2, restart=2),
    "extragradient": partial(eag, anchor="none"),
    "average": partial(popov, anchor="average"),
    "momentum": partial(SGD, lr=0.2, momentum=0.5, nesterov=True),
}
CLASSES = {
    "monotone": {},
    "strongly monotone": {"strong_monotonicity": 0.3},
    "comonotone": {"rho": -0.2},
    "cocoercive": {"rho": 0.5},
}


@functools.cache
def random_operator(seed, rho=0.0, strong_monotonicity=0.0):
    """A 1-Lipschitz G of the class, with G(0) = 0. Without ρ it has kinks."""
    random = torch.Generator().manual_seed(seed)
    size = 2 + seed % 4
    a, b = torch.randn(2, size, size, dtype=torch.float64, generator=random)
    share, width = (torch.rand(2, generator=random) ** 2).tolist()
    identity = torch.eye(size, dtype=torch.float64)
    if rho:  # G is ρ-comonotone when its inverse is ρ plus a monotone map
        inverse = a - a.T + share * b @ b.T + 1e-3 * identity
        while torch.linalg.svdvals(inverse + rho * identity)[-1] < 1:
            inverse *= 1.05
        return torch.linalg.inv(inverse + rho * identity).matmul
    skew, b = (a - a.T) / torch.linalg.matrix_norm(a - a.T, 2), b / torch.linalg.matrix_norm(b, 2)

    def operator(z):
        monotone = (1 - share) * skew @ z + share * b.T @ (b @ z).clamp(-width, width)
        return torch.lerp(monotone, z, strong_monotonicity)

    return operator


@pytest.mark.parametrize("games", CLASSES.values(), ids=CLASSES)
@pytest.mark.parametrize("name", METHODS)
def test_no_game_exceeds_the_bound_and_the_worst_one_reaches_the_lower(name, games):
    make, at = METHODS[name], "anchor" if name == "average" else "iterate"
    result = worst_case(make, 5, at=at, **games)
    runs = []
    for seed in range(20):
        random = torch.Generator().manual_seed(100 + seed)
        start, solution = torch.randn(2, 2 + seed % 4, dtype=torch.float64, generator=random)
        operator = random_operator(seed, **games)
        game = Problem(
            start, operator=lambda z, g=operator, s=solution: g(z - s), solution=solution
        )
        runs.append(reached(make, game, 5, at))
    assert result.bound / 10 < max(runs) <= result.bound

    worst = pickle.loads(pickle.dumps(result)).problem
    a, b = worst.curvature, worst.coupling
    assert a**2 + b**2 <= 1 + 1e-12
    assert a >= games.get("rho", 0) * (a**2 + b**2) + games.get("strong_monotonicity", 0) - 1e-12
    assert reached(make, worst, 5, at) == pytest.approx(result.lower_bound)
    assert result.lower_bound <= result.bound


def test_no_linear_game_in_the_plane_is_worse_than_the_one_returned():
    make = partial(eag, anchor="descending", restart=4)
    radius, angle = torch.cartesian_prod(torch.linspace(0, 1, 80), torch.linspace(0, 1.57, 80)).T
    eigenvalues = torch.polar(radius.double(), angle.double())
    z = torch.ones_like(eigenvalues)
    opt = make([z])
    for _ in range(2 * 9):
        z.grad = eigenvalues * z
        opt.step()
    on_grid = (eigenvalues * z).abs().square().max().item()
    assert on_grid <= worst_case(make, 9).lower_bound <= 1.01 * on_grid


# The certificate.


def test_the_certificate_holds_in_exact_arithmetic(monkeypatch):
    checked = []

    def certify(*arguments, real=program.certify):
        checked.append((*arguments, real(*arguments)))
        return checked[-1][-1]

    monkeypatch.setattr(program, "certify", certify)
    worst_case(partial(eag, anchor="descending"), 4)
    left, right, target, multipliers, tau = map(np.vectorize(Fraction, otypes="O"), checked[-1])
    products = (left.T * np.maximum(multipliers, 0)) @ right

    def is_positive_definite(tau):
        form = -np.outer(target, target) - (products + products.T) / 2
        form[0, 0] += tau
        while len(form) and form[0, 0] > 0:
            form = form[1:, 1:] - np.outer(form[1:, 0], form[0, 1:]) / form[0, 0]
        return len(form) == 0

    assert is_positive_definite(tau.item())
    assert not is_positive_definite(tau.item() * Fraction(9999, 10000))


@pytest.mark.parametrize("spoil", [np.zeros_like, np.negative, lambda m: m * math.nan, np.flip])
def test_wrong_multipliers_give_no_bound_whatever_the_solver_says(spoil, monkeypatch):
    def solve(*arguments, real=program._solve):
        gram, multipliers = real(*arguments)
        return gram, spoil(multipliers)

    monkeypatch.setattr(program, "_solve", solve)
    with pytest.raises(RuntimeError, match="no certificate that passed"):
        worst_case(feg, 3)


def test_poor_multipliers_prove_a_looser_bound(monkeypatch):
    def solve(*arguments, real=program._solve):
        gram, multipliers = real(*arguments)
        return gram, 2 * multipliers

    monkeypatch.setattr(program, "_solve", solve)
    assert worst_case(feg, 2).bound > 1.1 * 4 / 2**2


def test_a_solver_that_stops_early_gives_a_looser_bound_and_never_a_false_one(monkeypatch):
    import cvxpy

    exact = worst_case(eag, 5).bound
    loose = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-3)
    monkeypatch.setattr(
        cvxpy.Problem, "solve", functools.partialmethod(cvxpy.Problem.solve, **loose)
    )
    assert exact * (1 + 1e-4) < worst_case(eag, 5).bound < 1.1 * exact


def test_leaving_far_conditions_until_they_are_violated_loses_nothing(monkeypatch):
    make = partial(popov, anchor="ascending")
    monkeypatch.setattr(program, "_NEAR", 100)
    whole = worst_case(make, 14).bound
    monkeypatch.setattr(program, "_NEAR", 0)
    assert worst_case(make, 14).bound == pytest.approx(whole, rel=1e-4)

    # Nor does a certificate that fails after an earlier, looser one has passed.
    rounds, real = itertools.count(), program.certify
    monkeypatch.setattr(
        program, "certify", lambda *a: math.inf if next(rounds) in (1, 2) else real(*a)
    )
    assert worst_case(make, 14).bound == pytest.approx(whole, rel=5e-4)
    assert next(rounds) > 3


# Other people's optimizers.


class Subclassed(AnchoredOptimizer):
    def __init__(self, params):
        super().__init__(params, 0.5, anchor="none")

    def phases(self):
        return (self.look_ahead, self.correct)

    def look_ahead(self, v, group):
        v.weights.add_(v.lead.copy_(v.grad, -group["lr"]))

    def correct(self, v, group):
        v.weights.add_(v.lead, -1).add_(v.grad, -group["lr"])


class WithClosure(SGD):
    @torch.no_grad()
    def step(self, closure):
        (weights,) = self.param_groups[0]["params"]
        closure()
        start = weights.clone()
        weights.data = start - weights.grad.mul_(0.5)
        closure()
        weights.data = start - weights.grad.mul_(0.5)


def from_cooper(params):
    from cooper.optim import ExtraSGD

    return ExtraSGD(params, lr=0.5)


@pytest.mark.parametrize(
    "make", [Subclassed, WithClosure, pytest.param(from_cooper, marks=pytest.mark.peers)]
)
def test_extragradient_has_one_worst_case_however_it_is_written(make):
    theirs, ours = worst_case(make, 5), worst_case(partial(EAG, lr=0.5, anchor="none"), 5)
    assert (theirs.bound, theirs.lower_bound) == pytest.approx((ours.bound, ours.lower_bound))
    assert theirs.gradients == ours.gradients == 10


def test_a_scheduler_in_a_hook_is_part_of_the_method():
    def make(params):
        opt = SGD(params, lr=1)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)
        opt.register_step_post_hook(lambda *_: scheduler.step())
        return opt

    assert worst_case(make, 3).bound == tight((1 + 1) * (1 + 1 / 4) * (1 + 1 / 16))


def test_it_neither_depends_on_nor_changes_the_global_state(recwarn):
    state = torch.get_rng_state(), np.random.get_state()[1].copy()
    with torch.no_grad(), torch.autocast("cpu"):
        assert worst_case(feg, np.int64(2), lipschitz=torch.tensor(1.0)).bound == tight(1)
    assert torch.equal(state[0], torch.get_rng_state())
    assert (state[1] == np.random.get_state()[1]).all()
    worst_case(partial(feg, lr=1.1), 2)
    assert not recwarn.list


# Refusals.


def halving(when):
    """A step that halves when ``when(gradient, last gradient)``."""

    def move(gradient, state):
        state["lr"] = state.get("lr", 0.5) / (2 if state and when(gradient, state["last"]) else 1)
        state["last"] = gradient
        return state["lr"] * gradient

    return partial(Rule, move=move)


REFUSED = {
    "Adam": (torch.optim.Adam, "not linear.*divides by their size"),
    "AnchoredAdam": (AnchoredAdam, "not linear.*divides by their size"),
    "AnchoredExtraAdam": (AnchoredExtraAdam, "not linear.*divides by their size"),
    "RMSprop": (torch.optim.RMSprop, "not linear"),
    "LBFGS": (torch.optim.LBFGS, "not linear"),
    "adaptive restarts": (partial(eag, restart="adaptive"), "not linear.*adaptive.*restart=10"),
    "untuned": (partial(FEG, restart="adaptive"), "not linear.*adaptive"),
    "a wide constraint": (partial(eag, constraint=Box(-1e30, 1e30)), "not linear.*constraint"),
    "weight decay": (partial(SGD, lr=0.1, weight_decay=1e-6), "weight_decay=0"),
    "maximize": (partial(feg, maximize=True), "Leave maximize out"),
    "signs": (partial(Rule, move=lambda g, _: g.sign()), "takes signs"),
    "rare clipping": (partial(Rule, move=lambda g, _: g.clamp(-1e9, 1e9)), "clips"),
    "0/0": (partial(Rule, move=lambda g, _: g / g.abs()), "nan.*not linear"),
    "noise": (partial(Rule, move=lambda g, _: g * torch.rand(())), "random"),
    "float32": (partial(Rule, move=lambda g, _: 0.5 * g.float()), "float64"),
    "coordinates": (partial(Rule, move=lambda g, _: g.roll(1)), "not linear"),
    "on a rise": (halving(lambda g, last: g.norm() > 2 * last.norm()), "depend on the gradients"),
    "on a fall": (halving(lambda g, last: g.norm() < last.norm() / 100), "depend on the gradients"),
    "on a turn": (halving(lambda g, last: g @ last < 0), "depend on the gradients"),
}


@pytest.mark.parametrize(("make", "reason"), REFUSED.values(), ids=REFUSED)
def test_a_method_without_a_worst_case_is_refused_with_the_reason(make, reason):
    with pytest.raises(ValueError, match=reason):
        worst_case(make, 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (eag, "more than 80 gradients.*at most 40 iterations"),
        (popov, "at most 79 iterations"),
        (partial(SGD, lr=0), "more than 80 gradients"),
        (AnchoredExtraAdam, "not linear"),
    ],
)
def test_a_long_run_is_refused_before_anything_is_solved(make, message, monkeypatch):
    monkeypatch.delattr(program, "_solve")
    with pytest.raises(ValueError, match=message):
        worst_cases(make, [1, 10**9])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"iterations": 0}, ValueError, "whole number above zero"),
        ({"iterations": 2.0}, ValueError, "whole number"),
        ({"iterations": True}, ValueError, "whole number"),
        ({"iterations": [1, 2]}, ValueError, "call worst_cases"),
        ({"lipschitz": 0}, ValueError, "above zero"),
        ({"lipschitz": None}, TypeError, "lipschitz=None"),
        ({"rho": math.nan}, ValueError, "finite"),
        ({"strong_monotonicity": -1}, ValueError, "from 0 to 1"),
        ({"strong_monotonicity": 0.6, "rho": 2}, ValueError, "from 0 to 0.5"),
        ({"measure": "gap"}, ValueError, "'norm_squared' or 'distance_squared'"),
        ({"at": "weights"}, ValueError, "'iterate' or 'anchor'"),
        ({"make_optimizer": SGD, "at": "anchor"}, ValueError, "no at_anchor"),
        ({"make_optimizer": SGD([torch.ones(1)])}, TypeError, "Pass a function"),
        ({"make_optimizer": lambda p: None}, TypeError, "returned a NoneType"),
        ({"make_optimizer": lambda p: SGD([torch.ones(1)])}, ValueError, "other parameters"),
        ({"make_optimizer": partial(SGD, lr=1e12), "iterations": 9}, ValueError, "step size"),
        ({"make_optimizer": partial(SGD, lr=1e300), "iterations": 9}, ValueError, "step size"),
    ],
)
def test_bad_arguments_are_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        worst_case(**{"make_optimizer": eag, "iterations": 2, **arguments})


def test_a_sweep_shows_its_progress_and_one_bound_is_silent(capsys):
    results = worst_cases(popov, range(1, 4))
    assert "3/3" in capsys.readouterr().err
    assert [(each.iterations, each.gradients) for each in results] == [(1, 2), (2, 3), (3, 4)]
    assert worst_case(popov, 3).bound == results[-1].bound
    assert capsys.readouterr() == ("", "")


def test_cvxpy_is_an_extra(monkeypatch):
    script = "import sys, torch_anchor; sys.exit('cvxpy' in sys.modules or 'scipy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"needs cvxpy.*\[worst-case\]"):
        worst_case(eag, 2)


def test_the_cost_benchmark_reports_each_method(capsys):
    worst_case_cost.main(["--iterations", "2"])
    rows = [line.split()[:3] for line in capsys.readouterr().out.splitlines()[1:]]
    assert rows == [["AnchoredPopov", "2", "3"], ["EAG", "2", "4"]]

import copy
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reproduce_paper import Seeds, measure, paper_c0

from torch_anchor import EAG, FEG, AnchoredAdam, AnchoredPopov, Certificate, SaddleOperator
from torch_anchor.constraints import L1, Ball, Box, Simplex
from torch_anchor.problems import (
    AdditiveNoise,
    AlmostBilinear,
    Bilinear,
    Comonotone,
    CoordinateSampling,
    DiracGAN,
    Problem,
    RockPaperScissors,
    SimplexGame,
)

pytestmark = pytest.mark.filterwarnings("ignore::torch_anchor.TheoryWarning")
quick = settings(max_examples=8, derandomize=True, deadline=None, database=None)

# Each method, with the largest α_0·R of its theorem.
PROVEN = {
    "EAG-V": (EAG, 0.749, {}),
    "EAG-V ascending": (EAG, 0.749, {"anchor": "ascending"}),
    "EAG-V ascending fresh": (EAG, 0.749, {"anchor": "ascending", "anchor_gradient": "fresh"}),
    "EAG-C": (EAG, 1 / 8, {"variant": "C"}),
    "Popov": (AnchoredPopov, 1 / math.sqrt(12), {}),
    "FEG": (FEG, 1.0, {}),
    "FEG ascending": (FEG, 1.0, {"anchor": "ascending"}),
}
each_proven = pytest.mark.parametrize(("method", "largest", "options"), PROVEN.values(), ids=PROVEN)


@st.composite
def monotone_games(draw):
    """A rotation, a convex quadratic and a clipped term, mixed so that R is nearly attained."""
    size, scale = draw(st.integers(2, 5)), draw(st.sampled_from([1e-3, 1.0, 50.0]))
    curvature, clipped = draw(st.sampled_from([0, 0.03, 3])), draw(st.sampled_from([0, 0.2, 0.9]))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 10_000)))
    a, b = torch.randn(2, size, size, dtype=torch.float64, generator=generator)
    start, solution = torch.randn(2, size, dtype=torch.float64, generator=generator)
    matrix = a - a.T + curvature * b @ b.T
    matrix /= torch.linalg.matrix_norm(matrix, 2)

    def operator(z):
        return scale * (matrix @ (z - solution)).lerp((z - solution).clamp(-0.3, 0.3), clipped)

    return Problem(start, operator=operator, lipschitz=scale, rho=0, solution=solution)


def violations(game, opt, iterations=25):
    """Which of the two promises break in a run, and the certificate at its end."""
    certificate, broken = Certificate(opt, game), set()
    rounding = 1e-10 * game.lipschitz * (game.point() - game.solution).square().sum()
    for _ in range(iterations):
        before = certificate.lyapunov
        game.step(opt)
        if before is not None and not certificate.lyapunov <= before + rounding:
            broken.add("lyapunov")
        if not certificate.norm_squared <= certificate.bound * (1 + 1e-10):
            broken.add("bound")
    return broken, certificate


def run(game, opt, iterations):
    certificate = Certificate(opt, game)
    for _ in range(iterations):
        game.step(opt)
    return certificate


@each_proven
@quick
@given(game=monotone_games(), share=st.sampled_from([1, 1, 0.6, 0.1]))
def test_proven_promises_hold_at_every_iterate(method, largest, options, game, share):
    lr = share * largest / game.lipschitz
    broken, certificate = violations(game, method(game.parameters(), lr, game.lipschitz, **options))
    assert (broken, certificate.status) == (set(), "proven")
    assert (certificate.lyapunov is None) == ("variant" in options)


@each_proven
def test_a_step_out_of_range_trips_the_checks(method, largest, options):
    game = AlmostBilinear()
    opt = method(game.parameters(), 2.0, largest / 2, **options)
    broken, certificate = violations(game, opt)
    assert broken == ({"bound"} if "variant" in options else {"bound", "lyapunov"})
    assert certificate.status == "none"
    assert "certificate/bound" not in certificate.scalars()


@pytest.mark.parametrize("anchor", ["fixed", "ascending"])
@pytest.mark.parametrize("rho", [-0.45, -1 / 3, 0.5])
def test_feg_on_comonotone_games(anchor, rho):
    game = Comonotone(rho)
    broken, certificate = violations(game, FEG(game.parameters(), 1.0, rho=rho, anchor=anchor))
    assert (broken, certificate.status) == (set(), "proven")


def test_feg_without_its_rho_trips_the_checks():
    game = Comonotone()
    broken, certificate = violations(game, FEG(game.parameters(), 1.0))
    assert broken == {"bound", "lyapunov"}
    assert "ρ = 0" in certificate.reason


@quick
@given(game=monotone_games())
def test_popov_version_1_keeps_its_lyapunov_value_falling(game):
    options = {"anchor": "ascending", "anchor_gradient": "fresh"}
    opt = AnchoredPopov(game.parameters(), lipschitz=game.lipschitz, **options)
    assert violations(game, opt)[0] == set()


@pytest.mark.parametrize("constraint", [Box(-0.3, 0.5), Simplex(), Ball(0.5), L1(0.4)], ids=repr)
@quick
@given(free=monotone_games())
def test_feg_keeps_its_bound_under_constraints(constraint, free):
    solution = constraint(free.solution, 1 / free.lipschitz)
    shift = free.solution - solution  # over a step, the constraint's push at the solution
    game = Problem(
        free.point(),
        operator=lambda z: free.operator(z + shift) - free.lipschitz * shift,
        lipschitz=free.lipschitz,
        rho=0,
        solution=solution,
        constraints=[constraint],
    )
    broken, certificate = violations(game, FEG(game.param_groups(), lipschitz=game.lipschitz))
    assert (broken, certificate.status) == (set(), "proven")


def test_feg_attains_its_bound_on_xy():
    game = Problem([1], [0], objective=torch.dot, lipschitz=1, rho=0, solution=[0, 0])
    opt = FEG(game.param_groups(), lipschitz=1)
    certificate = Certificate(opt, game)
    for k in range(1, 23):
        game.step(opt)
        if k % 4 == 2:
            assert game.point().tolist() == pytest.approx([0, 2 / k])
            assert certificate.norm_squared == pytest.approx(certificate.bound)


@pytest.mark.parametrize(
    ("method", "options", "constant", "divisor"),
    [
        (EAG, {}, 27, 11 * 12),
        (EAG, {"variant": "C"}, 260, 11**2),
        (AnchoredPopov, {}, 92, 11 * 12),
        (FEG, {}, 4, 10**2),
    ],
)
def test_bounds_have_the_published_constants(method, options, constant, divisor):
    game = AlmostBilinear(3.0)  # R² = 10, D² = 2
    certificate = run(game, method(game.parameters(), lipschitz=game.lipschitz, **options), 10)
    assert math.ceil(certificate.bound * divisor / 20 - 1e-9) == constant


def test_lyapunov_value_is_the_papers_whenever_the_anchor_moves():
    values = []
    for gradient in ("reuse", "fresh"):
        game = AlmostBilinear(0.0)
        opt = EAG(game.parameters(), 0.5, 1, anchor="ascending", anchor_gradient=gradient, c0=20)
        values.append(run(game, opt, 1).lyapunov)
    z, g = torch.tensor([0.25, 1.25]), torch.tensor([1.25, -0.25])
    anchor = 1 + 2 * (math.e - 1) / 20 * g
    expected = 3 * (4 / 9) * g @ g + 2 * g @ (z - anchor) + 20 / math.e * anchor @ anchor
    assert values == pytest.approx([expected.item()] * 2)


@pytest.mark.parametrize(
    ("method", "anchor", "low", "high"),
    [
        (EAG, "fixed", -2.35, -1.65),
        (AnchoredPopov, "fixed", -2.35, -1.65),
        (FEG, "fixed", -2.35, -1.65),
        (EAG, "none", -1.35, -0.65),
    ],
)
def test_measured_slope_on_a_hard_game(method, anchor, low, high):
    game = Bilinear(50, condition_number=30)
    curve = measure(game, method(game.parameters(), lipschitz=1, anchor=anchor), 1000)
    assert low < curve.slope < high


@pytest.mark.parametrize("anchor", ["fixed", "ascending"])
@pytest.mark.parametrize("sigma", [0.1, 30])
def test_stochastic_bound_holds_in_the_mean_under_decaying_variance(anchor, sigma):
    # 500 independent games side by side: both sides of the bound are 500 times their mean.
    game = AdditiveNoise(AlmostBilinear(0.1, size=500), sigma, decay=4)
    opt = EAG(game.parameters(), lipschitz=game.lipschitz, anchor=anchor, anchor_gradient="fresh")
    curve = measure(game, opt, 100)
    assert curve.status == "stated by the paper"
    assert curve.share_of_bound < 1
    assert curve.slope < -1.5


def test_noise_breaks_the_exact_bound_and_enters_the_stochastic_one_as_stated():
    oracle = AdditiveNoise(Bilinear(3), 30)
    game = Seeds(oracle, 2000)
    opt = EAG(game.parameters(), 0.5, 1)
    exact, noisy = Certificate(opt, game.game), run(game, opt, 1)
    assert exact.bound < noisy.norm_squared < noisy.bound
    # sum(0) = 2A_0α_0R(1 + 1/(1 − β_0))·Var.
    total = 2 * 0.5**2 * 3 * (2000 * 6 * 30**2)
    alpha = 0.5
    for k in range(5000):
        alpha *= 1 - alpha**2 / ((k + 1) * (k + 3) * (1 - alpha**2))
    assert noisy.bound - exact.bound == pytest.approx(4 * total / (alpha * 6), rel=0.03)


@pytest.mark.parametrize(
    ("method", "epsilon", "options", "anchor", "expected"),
    [
        (EAG, 0.01, {}, "fixed", 2.652e-06),
        (EAG, 0.01, {}, "ascending", 1.786e-05),
        (EAG, 0.01, {}, "descending", 1.533e-07),
        (AnchoredPopov, 10, {}, "fixed", 1.090e-03),
        (AnchoredPopov, 10, {"anchor_gradient": "fresh"}, "ascending", 1.208e-02),
        (AnchoredPopov, 10, {"anchor_gradient": "fresh"}, "descending", 8.671e-06),
        (AnchoredPopov, 10, {}, "ascending", 1.156e-02),
        (AnchoredPopov, 10, {}, "descending", 1.586e-05),
    ],
)
def test_values_of_an_independent_implementation(method, epsilon, options, anchor, expected):
    game = AlmostBilinear(epsilon)
    lr = 0.675 / game.lipschitz if method is EAG else None
    opt = method(game.parameters(), lr, game.lipschitz, anchor=anchor, c0=paper_c0(game), **options)
    assert run(game, opt, 2000).norm_squared == pytest.approx(expected, rel=5e-4)


def noisy():
    return CoordinateSampling(Bilinear(2))


@pytest.mark.parametrize(
    ("make_game", "method", "options", "reason"),
    [
        (Bilinear, EAG, {"anchor": "average"}, "fixed or moving"),
        (Bilinear, EAG, {"anchor": "ascending", "c0": 7}, "c0 >= 11.8"),
        (Bilinear, EAG, {"anchor": "ascending", "variant": "C"}, "no published proof"),
        (Bilinear, EAG, {"lr": 0.8}, "lr < 0.75"),
        (Bilinear, EAG, {"anchor": "descending", "variant": "C"}, "no published proof"),
        (Bilinear, FEG, {"restart": 2}, "restarts"),
        (Bilinear, FEG, {"restart": "adaptive"}, "restarts"),
        (Bilinear, FEG, {"restart": "adaptive", "lipschitz": None}, "restarts"),
        (DiracGAN, FEG, {}, "does not state"),
        (RockPaperScissors, FEG, {}, "constraints are not"),
        (noisy, FEG, {}, "for EAG-V"),
        (noisy, EAG, {}, "K_G = 16"),
        (noisy, EAG, {"anchor": "ascending", "condition_number": 16}, "fresh"),
        (lambda: AdditiveNoise(Bilinear(2), 0.1), EAG, {}, "K_G = inf"),
    ],
)
def test_nothing_is_promised_outside_the_theory(make_game, method, options, reason):
    game = make_game()
    options = {"lipschitz": game.lipschitz, **options}
    certificate = run(game, method(game.parameters(), **options), 3)
    assert certificate.status == "none"
    assert reason in certificate.reason
    assert "certificate/bound" not in certificate.scalars()


def test_under_constraints_only_feg_has_a_bound():
    game = RockPaperScissors()
    assert "for FEG" in run(game, EAG(game.param_groups(), lipschitz=2), 1).reason


def test_a_changed_step_or_unequal_groups_void_the_proof():
    game = Bilinear(2)
    opt = EAG(game.param_groups(), lipschitz=1)
    certificate = run(game, opt, 1)
    for factor in (0.5, 2):
        opt.param_groups[1]["lr"] *= factor
        game.step(opt)
        assert "learning rate" in certificate.reason
    opt = EAG([{"params": [game.x], "lr": 0.1}, {"params": [game.y]}], lipschitz=1)
    assert "different settings" in Certificate(opt, game).reason


@pytest.mark.parametrize("method", [torch.optim.SGD, AnchoredAdam])
def test_any_optimizer_is_measured(method):
    game = AlmostBilinear(0.0)
    scalars = Certificate(method(game.parameters(), lr=0.1), game).scalars()
    assert scalars == {"certificate/norm_squared": 2, "certificate/distance_squared": 2}


def test_without_a_solution_the_lyapunov_value_remains():
    game = SimplexGame()
    certificate = run(game, FEG(game.parameters(), lipschitz=2), 3)
    assert set(certificate.scalars()) == {"certificate/norm_squared", "certificate/lyapunov"}
    assert certificate.lyapunov < 0


@pytest.mark.parametrize(("anchor", "status"), [("fixed", "proven"), ("ascending", "none")])
def test_attached_late_it_claims_only_what_it_can_know(anchor, status):
    game = Bilinear(2)
    opt = EAG(game.parameters(), lipschitz=1, anchor=anchor)
    early, late = run(game, opt, 3), run(game, opt, 1)
    assert (late.status, late.lyapunov) == (status, early.lyapunov)
    assert late.bound == (early.bound if status == "proven" else None)


def test_it_leaves_the_run_alone():
    watched = noisy()
    alone = copy.deepcopy(watched)
    opts = [EAG(game.parameters(), 0.1, anchor="ascending") for game in (watched, alone)]
    certificate = Certificate(opts[0], watched)
    for _ in range(5):
        certificate.scalars()
        watched.step(opts[0])
        alone.step(opts[1])
    assert torch.equal(watched.point(), alone.point())
    del certificate
    assert not opts[0]._optimizer_step_pre_hooks


def test_misuse_is_explained():
    game = Bilinear(2)
    opt = EAG(game.parameters(), lipschitz=1)
    with pytest.raises(ValueError, match="does not hold this problem's weights"):
        Certificate(opt, Bilinear(2))
    with pytest.raises(TypeError, match="needs a Problem"):
        Certificate(opt, game.operator)
    game.backward()
    opt.step()
    with pytest.raises(RuntimeError, match="phase 1"):
        Certificate(opt, game).scalars()


def test_an_averaging_anchor_has_a_residual_of_its_own():
    game = RockPaperScissors()
    opt = EAG(game.param_groups(), lipschitz=game.lipschitz, anchor="average")
    certificate = Certificate(opt, game)
    for _ in range(5):
        game.step(opt)
    copied = RockPaperScissors()
    with opt.at_anchor():
        copied.load_state_dict(game.state_dict())
    there = Certificate(torch.optim.SGD(copied.parameters()), copied)
    assert there.anchor_norm_squared is None
    assert certificate.scalars()["certificate/anchor_norm_squared"] == there.norm_squared
    assert there.norm_squared != certificate.norm_squared


def edit(**options):
    return lambda game, opt: [group.update(options) for group in opt.param_groups]


def clip(game, opt):
    game.backward()
    torch.nn.utils.clip_grad_norm_(game.parameters(), 0.01)
    opt.step()
    game.step(opt)


@pytest.mark.parametrize(
    "spoil, reason",
    [
        (lambda game, opt: game.y.requires_grad_(False), "frozen"),
        (lambda game, opt: opt.param_groups[1].update(maximize=True), "maximize"),
        (lambda game, opt: opt.param_groups[1].update(condition_number=4), "different settings"),
        (edit(anchor="fixed"), "anchor has changed"),
        (edit(c0=1e6), "c0 has changed"),
        (edit(lipschitz=1.01), "lipschitz has changed"),
        (lambda game, opt: game.x.data.clamp_(-0.01, 0.01), "between two steps"),
        (clip, "not the game's G"),
    ],
)
def test_a_hypothesis_that_has_failed_once_voids_the_proof(spoil, reason):
    game = Bilinear(2)
    opt = EAG(game.param_groups(), 0.5, 1, anchor="descending")
    certificate = run(game, opt, 3)
    assert certificate.status == "proven"
    saved = [dict(group) for group in opt.param_groups]
    spoil(game, opt)
    game.step(opt)
    game.requires_grad_()
    for group, old in zip(opt.param_groups, saved, strict=True):
        group.update({name: old[name] for name in opt.defaults})
    assert certificate.status == "none" and reason in certificate.reason


@pytest.mark.parametrize(
    "operator, solution, reason",
    [
        (lambda z: 1.1 * z, 0, "slope of 1.1"),
        (lambda z: -0.1 * z, 0, "contradict ρ"),
        (lambda z: z, 0.1, "stated solution"),
    ],
)
def test_a_false_claim_about_the_game_is_noticed(operator, solution, reason):
    game = Problem([1.0], operator=operator, lipschitz=1, rho=0, solution=[solution])
    assert reason in run(game, EAG(game.parameters(), lipschitz=1), 2).reason


def test_the_bound_allows_for_the_rounding_of_float32():
    solution = torch.tensor([1000.0, -1000.0])

    def operator(z):
        return torch.stack([z[1] - solution[1], solution[0] - z[0]])

    game = Problem(solution + 0.01, operator=operator, lipschitz=1, rho=0, solution=solution)
    certificate = Certificate(opt := FEG(game.parameters(), lipschitz=1), game)
    for _ in range(600):
        game.step(opt)
        assert certificate.norm_squared <= certificate.bound
    assert certificate.status == "proven"


def test_a_game_between_two_modules_gets_its_bound_and_is_left_alone():
    def train(is_watched):
        torch.manual_seed(0)
        h, f, x = torch.nn.Linear(2, 1), torch.nn.Linear(2, 1), torch.randn(16, 2)

        def objective():
            return (f(x) * h(x)).mean()

        game = SaddleOperator(h, f)
        lipschitz = 1.01 * game.estimate_lipschitz(objective)
        opt = EAG(game.param_groups(), lipschitz=lipschitz, anchor="descending")
        known = {"closure": objective, "rho": 0, "solution": torch.zeros(6)}
        certificate = Certificate(opt, game, **known) if is_watched else None
        for _ in range(30):
            before = certificate and certificate.lyapunov
            game.step(opt, objective)
            if certificate:
                assert certificate.lyapunov <= before
                assert certificate.norm_squared <= certificate.bound
        if certificate:
            assert certificate.status == "proven"
            assert (
                "its rho"
                in Certificate(EAG(game.param_groups(), 0.1), game, closure=objective).reason
            )
            with pytest.raises(TypeError, match="with closure="):
                Certificate(opt, game)
        return torch.cat([param.flatten() for param in game.parameters()])

    assert train(True).equal(train(False))

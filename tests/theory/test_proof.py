"""docs/reference/proof.md, checked: its identities symbolically, and its numbers in intervals.

Each identity is between quadratic forms, so it holds for vectors if it holds for numbers.
"""

import math
import re

import pytest
import sympy
import torch
from mpmath import iv

from support import ROOT
from torch_anchor import EAG, FEG, AnchoredPopov, Certificate, TheoryWarning, problems, worst_cases
from torch_anchor._anchored.core import sequences
from torch_anchor._theory import moving_anchor
from torch_anchor._theory.moving_anchor import HEAD, prove

k, alpha, z, anchor, g0, g_half, g1, g_old, d = sympy.symbols("k alpha z anchor g0 gh g1 go d")


def is_zero(expression):
    return sympy.cancel(sympy.together(expression)) == 0


def decayed(scaled):
    return 1 - scaled**2 / ((k + 1) * (k + 3) * (1 - scaled**2))


def anchored_step(decay):
    """For EAG-V and Popov: V_k − V_{k+1} less monotonicity's term, A_k, A_{k+1}, and the square."""
    now, ahead = (
        alpha * (k + 1) * (k + 2) / 2,
        alpha * decayed(decay * alpha) * (k + 2) * (k + 3) / 2,
    )
    z1 = z + (anchor - z) / (k + 2) - alpha * g_half
    fall = now * g0**2 + (k + 1) * g0 * (z - anchor) - ahead * g1**2 - (k + 2) * g1 * (z1 - anchor)
    room = 1 - (decay * alpha) ** 2
    square = room * (g_half - (1 - (1 - room) / ((k + 1) * room)) * g1) ** 2
    return fall - 2 * now / alpha * (z - z1) * (g0 - g1), now, ahead, square


def test_a_step_of_eag():
    rest, now, _, square = anchored_step(1)
    lipschitz = (alpha * (g_half - g0)) ** 2 - (g1 - g_half) ** 2
    assert is_zero(rest - now / alpha**2 * (lipschitz + square))
    assert not is_zero(rest - now / alpha**2 * (lipschitz + 1.01 * square))


def test_a_step_of_popov():
    rest, now, ahead, square = anchored_step(2)
    d1, weight = alpha * (g_half - g_old), now / (4 * alpha**2)
    terms = weight * (d1**2 - (g1 - g_half) ** 2 + square) + now * (d**2 - (g0 - g_old) ** 2)
    terms += (weight - ahead) * d1**2 + now / 2 * (g_half - 2 * g0 + g_old) ** 2
    assert is_zero(rest + now * d**2 - ahead * d1**2 - terms)
    # So A_{k+1} <= 3·A_k, which is at most the weight for 12α² <= 1.
    assert is_zero(ahead / now - decayed(2 * alpha) * (3 - 2 * k / (k + 1)))


def test_a_step_of_feg():
    rho, share = sympy.Symbol("rho"), k / (k + 1)
    s, w = alpha + 2 * rho, z + (anchor - z) / (k + 1)
    half, z1 = w - share * s * g0, w - alpha * g_half - 2 * rho * share * g0

    def value(k, z, g):
        return (s * k**2 / 2 - rho * k) * g**2 + k * g * (z - anchor)

    terms = k * (k + 1) * ((z - z1) * (g0 - g1) - rho * (g0 - g1) ** 2)
    terms += (k + 1) ** 2 / (2 * alpha) * ((z1 - half) ** 2 - alpha**2 * (g1 - g_half) ** 2)
    assert is_zero(value(k, z, g0) - value(k + 1, z1, g1) - terms)
    assert is_zero(
        value(k, z, g0) - k * (g0 * z - rho * g0**2) - s / 2 * (k * g0) ** 2 + k * g0 * anchor
    )


def matrix(sign, b, mu, nu, s, move):
    spare, mixed, pull = mu * s / 2 - move, sign * b / 2 - move, -sign - mu / 2
    return [[spare + sign * b, mixed, pull], [mixed, spare, -sign], [pull, -sign, nu]]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_move_of_the_anchor(sign):
    """With the solution at zero, and g and e already multiplied by B."""
    b, mu, nu, s, move, g, e, held = sympy.symbols("b mu nu s Delta g e V")
    value, moved = held - sign * move * g * (g + e), anchor + sign * move * (g + e)
    monotone, vector = held - s / 2 * (g**2 + e**2) + g * anchor, sympy.Matrix([g, e, anchor])
    form = (vector.T * sympy.Matrix(matrix(sign, b, mu, nu, s, move)) * vector)[0]
    before = (b + mu * move) * held + (1 + nu * move) * anchor**2
    assert is_zero(before - (b * value + moved**2) - move * (mu * monotone + form))
    least = b * (2 * s - b) / 4 * g**2 + (anchor - b * g / 2) ** 2
    assert is_zero(b * (s / 2 * g**2 - g * anchor) + anchor**2 - least)


def test_the_tail_of_the_steps_telescopes():
    def rest(k):
        return (1 / (k + 1) + 1 / (k + 2)) / 2

    assert is_zero(rest(k) - rest(k + 1) - 1 / ((k + 1) * (k + 3)))


def is_semidefinite(rows, is_stale):
    """By Schur's complements. Only the last pivot may be zero."""
    kept = (0, 1, 2) if is_stale else (0, 2)
    rows = [[iv.mpf(rows[i][j]) for j in kept] for i in kept]
    while len(rows) > 1:
        (pivot, *top), *others = rows
        if not pivot.a > 0:
            return False
        rows = [
            [x - first * y / pivot for x, y in zip(row, top, strict=True)] for first, *row in others
        ]
    return rows[0][0].a >= 0


def step_one_holds(method, steps):
    """Whether no term of step 1 has a negative weight. Beyond the head the steps only shorten."""
    if not method.decay:
        return 0 < method.tau <= 1 and method.step > 0
    facts = [step.a > 0 and (method.decay * step).b < 1 for step in steps]
    if method.decay == 2:  # A_{k+1} <= A_k/4α_k²
        growths = (steps[k + 1] / steps[k] * (k + 3) / (k + 1) for k in range(HEAD))
        facts += [
            (4 * step**2 * growth).b <= 1 for step, growth in zip(steps, growths, strict=False)
        ]
        facts.append((12 * steps[HEAD] ** 2).b <= 1)
    return all(facts)


def holds(method, proof):
    """Whether the multipliers prove the constant. This shares no arithmetic with the package."""
    step, inverse, b, mu = (
        iv.mpf(method.step),
        1 / iv.mpf(method.c0),
        iv.mpf(proof.b[-1]),
        iv.mpf(proof.mu),
    )
    steps, moves = [step], [iv.mpf(0)]
    for k in range(HEAD + 1):
        scaled = (method.decay * steps[-1]) ** 2
        steps.append(steps[-1] * (1 - scaled / (1 - scaled) / ((k + 1) * (k + 3))))
    for k in range(1, HEAD + 1):
        moves.append(inverse * (iv.exp(iv.mpf(1) / k**2) - 1))
        inverse += moves[-1]
    scaled = (method.decay * steps[-1]) ** 2
    least = steps[-1] * (1 - scaled / (1 - scaled) / (HEAD + 2))
    rest = iv.exp(iv.pi**2 / 6) / method.c0 - inverse
    tail = (matrix(method.sign, b, proof.tail_nu * b, proof.tail_nu, least, x) for x in (0, rest))
    facts = [is_semidefinite(rows, method.is_stale) for rows in tail]
    facts += [step_one_holds(method, steps), least.a > 0]

    bs, widths = (
        {HEAD: b},
        [iv.mpf(k + 2) / (k + 1) if method.decay else 1 for k in range(HEAD + 1)],
    )
    for k in range(HEAD, 0, -1):
        rows = matrix(method.sign, bs[k], mu, proof.nu[k], steps[k] * widths[k], moves[k])
        facts.append(is_semidefinite(rows, method.is_stale))
        bs[k - 1] = (bs[k] + mu * moves[k]) / (1 + proof.nu[k] * moves[k])
    budget = 1 + bs[0] * step if method.decay else iv.mpf(1)
    for k in range(1, HEAD + 1):
        budget *= 1 + proof.nu[k] * moves[k]
        room = proof.constant * bs[k] * (2 * steps[k] * widths[k] - bs[k])
        facts.append((room - 4 * budget * widths[k]).a >= 0)
    budget *= iv.exp(proof.tail_nu * rest)
    facts.append((proof.constant * b * (2 * least - b) - 4 * budget).a >= 0)
    facts.append(proof.constant >= 2 or not method.decay)  # FEG claims nothing at k = 0.
    return all(facts) and min(proof.mu, proof.b[-1], proof.tail_nu) > 0


CASES = {
    "EAG-V, descending": (EAG, {"anchor": "descending"}),
    "Popov, version 1, descending": (
        AnchoredPopov,
        {"anchor": "descending", "anchor_gradient": "fresh"},
    ),
    "Popov, version 2, descending": (AnchoredPopov, {"anchor": "descending"}),
    "Popov, version 1, ascending": (
        AnchoredPopov,
        {"anchor": "ascending", "anchor_gradient": "fresh"},
    ),
    "Popov, version 2, ascending": (AnchoredPopov, {"anchor": "ascending"}),
    "FEG, descending": (FEG, {"anchor": "descending"}),
}
every_case = pytest.mark.parametrize("name", CASES)


def certified(name, game=None, **changes):
    game, (kind, options) = game or problems.Bilinear(2), CASES[name]
    optimizer = kind(game.param_groups(), lipschitz=game.lipschitz, **options | changes)
    return optimizer, Certificate(optimizer, game)


def proof_of(name, heavier=1.0, longer=1.0):
    default = certified(name)[0].param_groups[0]
    lr = longer * default["lr"]
    c0 = heavier * certified(name, lr=lr)[0].param_groups[0]["c0"]
    method = certified(name, lr=lr, c0=c0)[1]._moving_method()
    return method, prove(method)


@every_case
@pytest.mark.parametrize(
    ("heavier", "longer"), [(1, 1), (1 / 1.0099, 0.01), (3, 1), (1e4, 1), (1, 0.5)]
)
def test_the_numbers_hold_in_interval_arithmetic(name, heavier, longer):
    assert holds(*proof_of(name, heavier, longer))


def test_so_they_do_at_the_longest_step_of_eag():
    assert holds(*proof_of("EAG-V, descending", 1 / 1.0099, 0.75 / 0.618))


@pytest.mark.parametrize("rho", [-0.3, 1.0])
def test_so_they_do_for_feg_with_a_rho(rho):
    method = certified("FEG, descending", rho=rho)[1]._moving_method()
    assert holds(method, proof := prove(method)) and (proof.constant < 2) == (rho > 0)


@pytest.mark.parametrize(
    "name, change",
    [
        ("EAG-V, descending", {"step": 1.5}),  # f = xy breaks the constant that would come out
        ("Popov, version 2, descending", {"step": 0.75}),
        ("FEG, descending", {"tau": 1.5}),
    ],
)
def test_a_step_that_step_one_excludes_has_no_proof(name, change, monkeypatch):
    method = proof_of(name, 10)[0]._replace(**change)
    assert prove(method) is None
    monkeypatch.setattr(moving_anchor, "_LONGEST_STEPS", {method.decay: 9})
    assert not holds(method, prove.__wrapped__(method))


@every_case
def test_a_broken_step_fails_the_check(name):
    method, proof = proof_of(name)
    assert not holds(method, proof._replace(constant=0.95 * proof.constant))
    assert not holds(method, proof._replace(tail_nu=proof.tail_nu / 2))
    assert not holds(method, proof._replace(nu=(*proof.nu[:7], proof.nu[7] - 0.01, *proof.nu[8:])))
    assert not holds(method._replace(c0=method.c0 / 2), proof)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("move", [0, sympy.Rational(1, 3)])
def test_the_corollary(sign, move):
    """In units of α_∞. The matrix is linear in the move, so its two ends suffice."""
    assert sympy.Matrix(
        matrix(sign, sympy.Rational(1, 2), sympy.Integer(3), 6, 1, move)
    ).is_positive_definite


def test_no_move_is_above_a_third_of_the_last_inverse_weight():
    """Δ_k·c_∞, from c_k = c_{k−1}·exp(−1/k²). Beyond the head it is below 1/k²."""
    later = iv.pi**2 / 6
    for k in range(1, HEAD + 1):
        assert sequences.c_factor(k - 1) == pytest.approx(math.exp(-1 / k**2))
        later -= (term := iv.mpf(1) / k**2)
        assert ((1 - iv.exp(-term)) * iv.exp(-later)).b < (iv.mpf(1) / 3).a


def test_the_steps_keep_a_share_of_the_first():
    """The losses add up to at most a²/(1 − a²) times 3/4, for a = 3/4."""
    a = sympy.Rational(3, 4)
    total = sympy.summation(1 / ((k + 1) * (k + 3)), (k, 0, sympy.oo))
    assert 1 - a**2 / (1 - a**2) * total == sympy.Rational(1, 28)


def test_the_page_has_these_constants():
    page = (ROOT / "docs/reference/proof.md").read_text("utf-8")
    for name in CASES:
        stated = re.search(rf"^\| {name} \|(.*)\|$", page, re.MULTILINE)[1].split("|")
        found = [proof_of(name, heavier)[1].constant for heavier in (1, 3, 1e4)]
        assert list(map(float, stated)) == [math.ceil(10 * each) / 10 for each in found], name


@every_case
def test_the_bound_is_above_the_worst_case(name):
    kind, options = CASES[name]
    constant = proof_of(name)[1].constant
    for result in worst_cases(
        lambda params: kind(params, lipschitz=1, **options), [1, 2, 6], progress=False
    ):
        k = result.iterations
        assert (
            result.lower_bound
            <= result.bound * 1.001
            <= constant / (k**2 if kind is FEG else (k + 1) * (k + 2))
        )


def random_game(seed):
    """Monotone and curved, with a Lipschitz constant that is not one."""
    generator = torch.Generator().manual_seed(seed)
    skew, factor, start = torch.randn(3, 6, 6, generator=generator, dtype=torch.float64)
    linear = (skew - skew.T) * 10.0 ** -(seed % 3) + 0.1 * (seed % 2) * factor @ factor.T
    lipschitz = torch.linalg.matrix_norm(linear, 2).item() + 0.5
    return problems.Problem(
        3 * start[0],
        operator=lambda z: linear @ z + 0.5 * z.clamp(-0.1, 0.1),
        lipschitz=lipschitz,
        rho=0.0,
        solution=0 * start[0],
    )


def assert_certified(game, optimizer, certificate, iterations):
    for _ in range(iterations):
        before = certificate.lyapunov
        game.step(optimizer)
        assert certificate.norm_squared <= certificate.scalars()["certificate/bound"]
        assert certificate.lyapunov <= before + 1e-9 * abs(before)
    assert certificate.status == "proven"


@every_case
def test_runs_on_random_games_keep_the_bound(name):
    for seed, iterations in enumerate([HEAD + 20, 20, 20, 20]):
        game = random_game(seed)
        assert_certified(game, *certified(name, game), iterations)


@pytest.mark.parametrize(
    ("name", "game", "changes"),
    [
        ("FEG, descending", problems.Comonotone(), {"rho": -1 / 3}),
        ("Popov, version 2, ascending", random_game(1), {"anchor_gradient": 0.4}),
        ("EAG-V, descending", random_game(2), {"anchor_gradient": "fresh", "condition_number": 4}),
    ],
)
def test_so_do_the_other_options(name, game, changes):
    assert_certified(game, *certified(name, game, **changes), 30)


@every_case
@pytest.mark.parametrize("option", ["c0", "lr"])
def test_outside_the_range_there_is_no_claim(name, option):
    default = certified(name)[0].param_groups[0][option]
    with pytest.warns(TheoryWarning):
        _, certificate = certified(name, **{option: default * (0.9 if option == "c0" else 1.25)})
    assert certificate.status == "none" and option in certificate.reason
    assert "certificate/bound" not in certificate.scalars()


def test_nor_is_there_under_noise():
    _, certificate = certified(
        "EAG-V, descending", problems.AdditiveNoise(problems.Bilinear(2), 0.1, decay=4)
    )
    assert certificate.status == "none" and "stochastic" in certificate.reason

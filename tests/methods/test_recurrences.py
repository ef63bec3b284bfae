"""Every optimizer against its naive version, at every point where a gradient is taken."""

import itertools
import math

import pytest
import torch

from support import naive
from torch_anchor import EAG, FEG, AnchoredAdam, AnchoredExtraAdam, AnchoredPopov, SaddleOperator

ANCHORS = ["fixed", "ascending", "descending", "none"]
START = torch.tensor([0.9, -0.4, 0.3, 1.1, -0.7], dtype=torch.float64)
COUPLING = torch.tensor([[0.6, -0.3], [0.2, 0.7], [-0.5, 0.1]], dtype=torch.float64)
R, C0, ITERATIONS = 2.0, 400.0, 25


def objective(x, y):
    return x.cosh().log().sum() / 2 + x @ COUPLING @ y - (1 + y**2).sqrt().sum() / 3


def operator(z):
    x, y = z[:3], z[3:]
    return torch.cat([x.tanh() / 2 + COUPLING @ y, y / (1 + y**2).sqrt() / 3 - COUPLING.T @ x])


def check(build, reference, anchor_lags=False):
    """Compare the gradient points, the iterates and the anchors of the two."""
    wanted_points = []
    wanted = reference(lambda z: wanted_points.append(z) or operator(z))
    wanted = list(itertools.islice(wanted, ITERATIONS + 1))

    x, y = (part.clone().requires_grad_() for part in START.split(3))
    game = SaddleOperator(x, y)
    optimizer, points = build(game.param_groups()), []
    anchored = optimizer.param_groups[0]["anchor"] != "none"

    def closure():
        points.append(torch.cat([x, y]).detach())
        return objective(x, y)

    for k in range(ITERATIONS):
        game.step(optimizer, closure)
        assert (optimizer.iteration, optimizer.phase) == (k + 1, 0)
        with optimizer.at_iterate():
            torch.testing.assert_close(torch.cat([x, y]), wanted[k][0], rtol=0, atol=1e-12)
        with optimizer.at_anchor():
            if anchored and k > 0:
                bar = wanted[k - anchor_lags][1]
                torch.testing.assert_close(torch.cat([x, y]), bar, rtol=0, atol=1e-12)
    torch.testing.assert_close(points, wanted_points[: len(points)], rtol=0, atol=1e-12)
    return len(points)


@pytest.mark.parametrize("condition_number", [1, 4])
@pytest.mark.parametrize("variant", ["V", "C"])
@pytest.mark.parametrize("gradient", ["reuse", "fresh"])
@pytest.mark.parametrize("anchor", ANCHORS)
def test_eag(anchor, gradient, variant, condition_number):
    lr, fresh = 0.17 if variant == "V" else 0.03, gradient == "fresh"
    options = {"anchor": anchor, "anchor_gradient": gradient, "variant": variant, "c0": C0}
    gradients = check(
        lambda groups: EAG(groups, lr, R, condition_number=condition_number, **options),
        lambda G: naive.eag(G, START, lr, R, anchor, C0, condition_number, fresh, variant == "C"),
        anchor_lags=not fresh,
    )
    assert gradients == ITERATIONS * (3 if fresh else 2)


@pytest.mark.parametrize("condition_number", [1, 4])
@pytest.mark.parametrize("gradient, t", [("reuse", 0), ("fresh", 1), (0, 0), (0.3, 0.3), (1.0, 1)])
@pytest.mark.parametrize("anchor", ANCHORS)
def test_popov(anchor, gradient, t, condition_number):
    options = {"anchor": anchor, "anchor_gradient": gradient, "condition_number": condition_number}
    gradients = check(
        lambda groups: AnchoredPopov(groups, 0.07, R, c0=C0, **options),
        lambda G: naive.popov(G, START, 0.07, R, anchor, C0, condition_number, t),
    )
    assert gradients == 1 + ITERATIONS * (2 if t else 1)


@pytest.mark.parametrize("rho", [0.0, -0.1, 0.2])
@pytest.mark.parametrize("anchor", ANCHORS)
def test_feg(anchor, rho):
    check(
        lambda groups: FEG(groups, 1 / R, R, rho=rho, anchor=anchor, c0=C0),
        lambda G: naive.feg(G, START, 1 / R, rho, anchor, C0),
        anchor_lags=True,
    )


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("extra", ["plain", "l2", "decoupled", "amsgrad"])
@pytest.mark.parametrize("anchor", [*ANCHORS, "average"])
@pytest.mark.parametrize("kind", [AnchoredAdam, AnchoredExtraAdam])
def test_adam_direction(kind, anchor, extra, fused):
    lr, betas, amsgrad = 0.05, (0.5, 0.9), extra == "amsgrad"
    decay = 0.1 if extra in ("l2", "decoupled") else 0.0
    options = {"anchor": anchor, "c0": C0, "push": 1.5, "average_rate": 0.2, "fused": fused}
    options["decoupled_weight_decay"] = extra == "decoupled"
    reference = naive.anchored_adam if kind is AnchoredAdam else naive.anchored_extra_adam
    l2, decoupled = (0.0, decay) if extra == "decoupled" else (decay, 0.0)
    check(
        lambda groups: kind(groups, lr, betas, 1e-8, decay, amsgrad, **options),
        lambda G: reference(
            naive.Direction(G, betas, 1e-8, l2, amsgrad), START, lr, anchor, C0, 1.5, 0.2, decoupled
        ),
        anchor_lags=kind is AnchoredExtraAdam and anchor != "average",
    )


def run(build, iterations):
    x, y = (part.clone().requires_grad_() for part in START.split(3))
    game = SaddleOperator(x, y)
    optimizer = build(game.param_groups())
    for _ in range(iterations):
        game.step(optimizer, lambda: objective(x, y))
    return torch.cat([x, y]).detach()


@pytest.mark.peers
def test_without_anchor_it_is_coopers_extra_adam():
    from cooper.optim import ExtraAdam

    options = {"lr": 0.05, "betas": (0.5, 0.9), "eps": 0.0}  # the two place eps differently
    ours = run(lambda groups: AnchoredExtraAdam(groups, anchor="none", **options), 30)
    torch.testing.assert_close(ours, run(lambda groups: ExtraAdam(groups, **options), 30))


@pytest.mark.parametrize("decoupled", [False, True])
def test_the_first_step_without_anchor_is_adams(decoupled):
    options = {"lr": 0.05, "weight_decay": 0.3}
    adam = torch.optim.AdamW if decoupled else torch.optim.Adam
    ours = run(
        lambda g: AnchoredAdam(g, anchor="none", decoupled_weight_decay=decoupled, **options), 1
    )
    torch.testing.assert_close(ours, run(lambda groups: adam(groups, **options), 1))


def test_without_a_push_it_is_adam():
    options = {"lr": 0.05, "betas": (0.5, 0.9), "weight_decay": 0.1}
    ours = run(lambda groups: AnchoredAdam(groups, push=0, **options), 30)
    torch.testing.assert_close(ours, run(lambda groups: torch.optim.Adam(groups, **options), 30))


@pytest.mark.parametrize("kind", [EAG, AnchoredPopov])
def test_a_reusing_group_beside_a_fresh_one_keeps_its_own_recurrence(kind):
    def final(*gradients):
        points = [START.clone().requires_grad_() for _ in gradients]
        pairs = zip(points, gradients, strict=True)
        groups = [{"params": z, "anchor_gradient": gradient} for z, gradient in pairs]
        optimizer = kind(groups, lipschitz=R, anchor="descending")
        while optimizer.iteration < 10:
            for z in points:
                z.grad = operator(z.detach())
            optimizer.step()
        return points

    torch.testing.assert_close(final("reuse", "fresh"), final("reuse") + final("fresh"))


@pytest.mark.parametrize(
    "kind, ratio, limit", [(EAG, 0.618, 0.43654), (AnchoredPopov, 0.288675, 0.21511), (FEG, 1, 1)]
)
def test_defaults_follow_from_either_constant(kind, ratio, limit):
    by_r = kind([START.clone()], lipschitz=R).param_groups[0]
    by_lr = kind([START.clone()], lr=by_r["lr"]).param_groups[0]
    assert by_r["lr"] == pytest.approx(ratio / R, rel=1e-6)
    assert by_lr["lipschitz"] == pytest.approx(R)
    assert by_r["c0"] == pytest.approx(1.01 * math.exp(math.pi**2 / 6) * R / limit, rel=3e-5)
    noisy = kind([START.clone()], lipschitz=R, condition_number=4).param_groups[0]
    assert noisy["lr"] == pytest.approx(by_r["lr"] / 2)


@pytest.mark.parametrize("kind", [EAG, AnchoredPopov, FEG, AnchoredAdam, AnchoredExtraAdam])
@pytest.mark.parametrize("shape", [(700, 1000), (300_001,), (2, 300_000), ()])
def test_a_tensor_cut_into_blocks_moves_like_its_entries(kind, shape):
    torch.manual_seed(0)
    large = torch.randn(shape, dtype=torch.float64)
    picks = torch.linspace(0, large.numel() - 1, 50).long()
    few, before, after = large.flatten()[picks], torch.ones(3).double(), torch.ones(3).double()
    whole, sample = (kind(p, lr=0.1, anchor="descending") for p in ([before, large, after], [few]))
    for _ in range(4):
        for z in (before, large, after, few):
            z.grad = z.sin()
        whole.step()
        sample.step()
    torch.testing.assert_close(large.flatten()[picks], few, rtol=0, atol=1e-13)
    assert torch.equal(before, after) and before[0] != 1


@pytest.mark.parametrize("kind", [EAG, AnchoredPopov, FEG, AnchoredAdam, AnchoredExtraAdam])
def test_the_fast_path_in_float32_follows_float64(kind):
    start = torch.linspace(-2, 2, 300_000, dtype=torch.float64)
    exact, fast = [start.clone(), start[:7].clone()], [start.float(), start[:7].float()]
    unfused = {"fused": False} if "Adam" in kind.__name__ else {}
    optimizers = kind(exact, lr=0.01, **unfused), kind(fast, lr=0.01)
    for _ in range(30):
        for z in exact + fast:
            z.grad = z.sin() + 2
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close([z.double() for z in fast], exact, rtol=0, atol=1e-5)

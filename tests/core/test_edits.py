"""Edits to the weights, and gradients that go missing."""

import copy
import functools

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from support import VARIANTS, assert_same
from torch_anchor import AnchoredAdam, AnchoredAdamW, AnchoredExtraAdam, Box, NonNegative

LR = 0.01
SIGNS = {"lr": LR, "betas": (0.0, 0.0), "weight_decay": 0}  # no step is longer than lr
OFFSETS = {
    "AnchoredAdam": functools.partial(AnchoredAdam, **SIGNS),
    "AnchoredExtraAdam": functools.partial(AnchoredExtraAdam, **SIGNS),
    "AnchoredAdamW": functools.partial(AnchoredAdamW, **SIGNS, average_rate=0.7),
}
every_offset = pytest.mark.parametrize("make", OFFSETS.values(), ids=OFFSETS)
EDITS = {
    "reset": lambda w: w[0].zero_(),
    "mask": lambda w: w.mul_(torch.tensor([1.0, 0.0, 1.0])),
    "clip": lambda w: w.clamp_(-1, 1),
    "renormalise": lambda w: w.div_(w.norm()),
    "load": lambda w: w.copy_(torch.tensor([7.0, -7.0, 0.0])),
}


def iterate(optimizer):
    with optimizer.at_iterate():
        return torch.cat([p.detach().clone() for g in optimizer.param_groups for p in g["params"]])


@every_offset
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("when", [[20], [21], range(20, 60)], ids=["even", "odd", "always"])
def test_an_edit_acts_as_under_adam_to_within_a_few_steps(make, edit, when):
    def path(optimizer_for, repeats):
        weight, stream = torch.tensor([5.0, -3.0, 2.0]), torch.Generator().manual_seed(0)
        optimizer = optimizer_for([weight])
        for index in range(60):
            if index % repeats == 0:  # so that both phases of an iteration see one gradient
                weight.grad = torch.randn(3, generator=stream) * (index < 20)
            optimizer.step()
            if index in when:
                EDITS[edit](weight)
            yield weight.clone(), optimizer

    adam = functools.partial(torch.optim.Adam, **SIGNS)
    for (ours, optimizer), (theirs, _) in zip(path(make, 2), path(adam, 2), strict=True):
        assert (ours - theirs).abs().max() < 12 * LR
        assert (iterate(optimizer) - theirs).abs().max() < 12 * LR


@every_offset
def test_a_second_optimizer_on_the_same_weight_adds_its_own_moves_alone(make):
    def travel(*slopes):
        weight = torch.zeros(1, dtype=torch.float64)
        optimizers = [make([weight]) for _ in slopes]
        for _ in range(50):
            for optimizer, slope in zip(optimizers, slopes, strict=True):
                weight.grad = torch.full_like(weight, slope)
                optimizer.step()
        return weight.item()

    assert travel(-1, 0, -2) == pytest.approx(travel(-1) + travel(-2), rel=1e-6)


@pytest.mark.parametrize("name", [name for name in VARIANTS if name != "FEG-untuned"])
@pytest.mark.parametrize("missing", [0, 1])
def test_a_gradient_that_is_always_missing_in_one_phase_leaves_no_look_ahead(name, missing):
    always, sometimes = torch.zeros(1), torch.zeros(1)
    optimizer = VARIANTS[name]([always, sometimes])
    for index in range(200):
        always.grad = torch.full((1,), (-1.0) ** (index // 2))
        sometimes.grad = None if index % 2 == missing else always.grad.clone()
        optimizer.step()
    assert sometimes.abs() < 8 * VARIANTS[name].keywords["lr"]  # a hundred would add up


def test_a_look_ahead_that_gets_no_correction_is_taken_back():
    always, sometimes = torch.zeros(1), torch.zeros(1)
    optimizer = AnchoredExtraAdam([always, sometimes], **SIGNS)
    for index in range(40):
        always.grad, sometimes.grad = torch.ones(1), None if index % 2 else torch.ones(1)
        optimizer.step()
    assert sometimes == 0 and always == pytest.approx(-20 * LR)


ACTIONS = st.lists(
    st.tuples(
        st.sampled_from(["step"] * 6 + ["edit", "mask", "freeze", "restart", "reload", "eval"]),
        st.sampled_from([-1.0, 0.0, 1.0, 1.0, None]),
        st.sampled_from([-1.0, 0.3, None]),
    ),
    min_size=30,
    max_size=60,
)


def act(make, actions):
    """Yields the optimizer after each action, with the size of the edit that it made, if any."""
    params = [torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    optimizer = make(params)
    for action, *slopes in actions:
        before = params[0].item()
        if action == "step":
            optimizer.train()
            for param, slope in zip(params, slopes, strict=True):
                has_gradient = slope is not None and param.requires_grad
                param.grad = torch.full_like(param, slope) if has_gradient else None
            optimizer.step()
        elif action in ("edit", "mask"):
            params[0].data.fill_(before + (slopes[0] or 0) if action == "edit" else 0)
        elif action == "freeze":
            params[0].requires_grad_(not params[0].requires_grad)
        elif action == "reload":
            saved, optimizer = copy.deepcopy(optimizer.state_dict()), make(params)
            optimizer.load_state_dict(saved)
        else:
            getattr(optimizer, action)()
        yield optimizer, action, abs(params[0].item() - before) * (action in ("edit", "mask"))


QUICK = settings(
    max_examples=10, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)


@pytest.mark.parametrize("name", VARIANTS)
@QUICK
@given(actions=ACTIONS)
def test_whatever_happens_the_weights_stay_within_the_sum_of_their_steps(name, actions):
    """With gradients of at most 1 and |d| <= 1, a step adds at most s = lr·(1 + push) + |γ| to the
    largest of |z|, |z̄| and the lead, since a pull only averages them, and γ <= 2·lr. Undoing a pull
    of β <= 1/2 at most doubles what was added or edited in since it. So |w| <= 2(Σs + Σ|edits|).
    """
    make = VARIANTS[name]
    if "Adam" in name:
        make = functools.partial(make, betas=(0.0, 0.0), weight_decay=0)
    length = 3 * make.keywords.get("lr", 0.4)  # FEG finds its own step, and stays in its box
    total = 0.0
    for optimizer, action, edit in act(make, actions):
        total += edit + length * (action == "step")
        largest = max(p.abs().item() for p in optimizer.param_groups[0]["params"])
        assert max(largest, iterate(optimizer).abs().max()) <= 2 * total + 1e-12


@every_offset
@QUICK
@given(actions=ACTIONS)
def test_with_an_offset_the_iterate_moves_by_a_step_and_the_edit_alone(make, actions):
    """z⁺ = z + δ with |δ| <= lr. Freezing makes the look-ahead of push·|u| the iterate, and a new
    push moves the iterate by no more than that: |u| <= lr·(1 − r)/r = 4·lr.
    """
    last, exact = torch.zeros(2), make.func is AnchoredExtraAdam
    for optimizer, action, edit in act(make, actions):
        now = iterate(optimizer)
        slack = LR * (action == "step") + (0 if exact else 8 * LR)
        assert (now - last).abs().max() <= edit + slack + 1e-12
        last = now


@pytest.mark.parametrize("kind", [AnchoredAdam, AnchoredExtraAdam])
@pytest.mark.parametrize("steps", [8, 9])
def test_the_anchor_stays_where_it_is_when_its_option_is_switched(kind, steps):
    weight = torch.full((2,), 5.0, dtype=torch.float64)
    optimizer = kind([weight], **SIGNS)
    (group,) = optimizer.param_groups
    weight.grad = torch.ones_like(weight)
    for _ in range(steps):
        optimizer.step()
    anchor = optimizer.anchors(group)
    with optimizer.at_anchor():
        torch.testing.assert_close([weight], anchor)
        assert_same(optimizer.anchors(group), anchor)
    for option in ("fixed", "average"):
        group["anchor"] = option
        torch.testing.assert_close(optimizer.anchors(group), anchor)


CONSTRAINED = {
    **OFFSETS,
    "optimistic": functools.partial(AnchoredAdam, lr=LR, betas=(0.5, 0.9), anchor="none"),
    "ExtraAdam": functools.partial(AnchoredExtraAdam, lr=LR, betas=(0.5, 0.9), anchor="none"),
}


@pytest.mark.parametrize("make", CONSTRAINED.values(), ids=CONSTRAINED)
@pytest.mark.parametrize(
    "constraint, wanted", [(Box(-0.2, 0.3), [-0.2, 0.1, 0.3]), (NonNegative(), [0.0, 0.1, 0.5])]
)
def test_a_box_holds_every_point_and_is_reached_exactly(make, constraint, wanted):
    weight = torch.tensor([0.2, -0.9, 0.0])
    optimizer = make([weight], constraint=constraint)
    for _ in range(300):
        weight.grad = weight - torch.tensor([-1.0, 0.1, 0.5])
        optimizer.step()
        for point in (weight, iterate(optimizer)):
            assert torch.equal(constraint(point), point)
    assert weight[0] == iterate(optimizer)[0] == wanted[0]
    torch.testing.assert_close(iterate(optimizer), torch.tensor(wanted), rtol=0, atol=4 * LR)


@every_offset
def test_a_box_that_is_never_touched_changes_nothing(make):
    def run(**options):
        weight = torch.ones(3, dtype=torch.float64)
        optimizer = make([weight], weight_decay=0.1, **options)
        for index in range(30):
            weight.grad = (weight + index).sin()
            optimizer.step()
        return weight

    torch.testing.assert_close(run(constraint=Box(-9, 9)), run())

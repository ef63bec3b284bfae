"""What lr means to fresh and to trained layers: schedules, groups, resumes and the multiplier."""

import functools
import inspect
import pickle

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from torch_anchor import MinimaxAdam, MinimaxAdamW, MinimaxSOAP

generator = functools.partial(MinimaxSOAP, player="generator", rotate=False, average=False)


def fresh(rows=32):
    torch.manual_seed(0)
    return torch.randn(rows, 32).double()  # so large that its size stays at the limit


def trained(rows=32):
    return fresh(rows) + torch.randn(32).double()


def vector():
    return torch.zeros(3).double()


def strides(optimizer, steps=80, after=lambda: None):
    """How far a constant gradient moves each group's first weight in the last step."""
    params = [group["params"][0] for group in optimizer.param_groups]
    for _ in range(steps):
        before = [param.clone() for param in params]
        for param in params:
            param.grad = torch.ones_like(param)
        optimizer.step()
        after()
    return [(a - b).mean().item() * 1.02**0.5 for a, b in zip(before, params, strict=True)]


def stride(weight, schedule=None, steps=80, **options):
    optimizer = generator([weight()], **options)
    return strides(optimizer, steps, schedule(optimizer).step if schedule else lambda: None)[0]


class ByHand:
    def __init__(self, optimizer, lr_at):
        self.group, self.lr_at, self.k = optimizer.param_groups[0], lr_at, 0
        self.step()

    def step(self):
        self.k += 1
        self.group["lr"] = self.lr_at(self.k)


@pytest.mark.parametrize("lr", [None, 1.0, 2.0, 0.03, 1e-6, torch.tensor(2e-4)])
@pytest.mark.parametrize("betas", [(0.0, 0.9), (0.9, 0.999)])
def test_a_fresh_layer_takes_the_same_step_whatever_adam_was_given(lr, betas):
    assert stride(fresh, lr=lr, betas=betas) == pytest.approx(0.14 * 2**0.5 * 0.2 / 1.8**0.5)


@pytest.mark.parametrize("weight", [trained, vector])
@pytest.mark.parametrize("lr", [2e-5, 0.3])
@pytest.mark.parametrize("steps", [1, 80])
def test_a_trained_layer_and_a_lone_vector_take_the_lr(weight, lr, steps):
    assert stride(weight, steps=steps, lr=lr) == pytest.approx(lr)


def test_without_an_lr_a_trained_layer_takes_a_short_step_and_a_lone_vector_the_relative_one():
    assert stride(trained) == stride(trained, lr=1.0) == pytest.approx(2e-4)
    assert stride(vector) == pytest.approx(stride(fresh) / 2)


SCHEDULES = {
    "halving": (lambda o: lr_scheduler.StepLR(o, 30, 0.5), 0.25),
    "warm-up": (lambda o: lr_scheduler.LambdaLR(o, lambda k: k / 790), 0.1),
    "by hand": (lambda o: ByHand(o, lambda k: o.defaults["lr"] * k / 800), 0.1),
    "by epochs": (lambda o: lr_scheduler.ConstantLR(o, 0.2, 500), 0.2),
    "up and down": (lambda o: ByHand(o, lambda k: o.defaults["lr"] * min(k / 20, 20 / k)), 0.25),
}


@pytest.mark.parametrize(("schedule", "share"), SCHEDULES.values(), ids=SCHEDULES)
@pytest.mark.parametrize("weight", [fresh, trained])
@pytest.mark.parametrize("lr", [1.0, 3e-4])
def test_a_schedule_scales_the_step(schedule, share, weight, lr):
    assert stride(weight, schedule, lr=lr) == pytest.approx(share * stride(weight, lr=lr))


@pytest.mark.parametrize("lr", [1.0, 1e-3])
@pytest.mark.parametrize("max_lr", [1.0, 1e-4])
def test_one_cycle_rises_to_the_full_step_whatever_the_first_lr(lr, max_lr):
    def cycle(optimizer):
        shape = {"pct_start": 0.5, "anneal_strategy": "linear", "div_factor": 1e9}
        return lr_scheduler.OneCycleLR(optimizer, max_lr, 3000, **shape)

    assert stride(fresh, cycle, lr=lr) == pytest.approx(stride(fresh) * 79 / 1499)


@pytest.mark.parametrize(("steps", "share"), [(100, 0.1), (1200, 0.5)])
def test_noams_form_warms_up_to_the_full_step_and_decays_from_it(steps, share):
    def noam(optimizer):
        rate = lambda k: 1e-6 * min((k + 1) / 300, (300 / (k + 1)) ** 0.5)  # noqa: E731
        return lr_scheduler.LambdaLR(optimizer, rate)

    assert stride(fresh, noam, steps) == pytest.approx(share * stride(fresh, steps=steps))
    assert stride(trained, noam, steps) == pytest.approx(1e-6 * min(steps / 300, 0.5))


@pytest.mark.parametrize("lr", [1.0, 1e-4])
@pytest.mark.parametrize("ratio", [0.01, 0.5, 4, 10])
@pytest.mark.parametrize("weight", [fresh, trained])
def test_groups_keep_their_ratios_and_the_largest_has_the_full_step(lr, ratio, weight):
    groups = [{"params": weight(16), "lr": lr * ratio}, {"params": weight()}]
    full = stride(weight, lr=lr)
    assert strides(generator(groups, lr)) == pytest.approx([ratio * full, full])


def test_a_ratio_that_the_loop_writes_counts_too():
    optimizer = generator([{"params": fresh()}, {"params": fresh(16)}], 1e-4)
    optimizer.param_groups[1]["lr"] = 2.5e-5
    assert strides(optimizer) == pytest.approx([stride(fresh), stride(fresh) / 4])


@pytest.mark.parametrize("weight", [vector, functools.partial(fresh, 16)])
def test_a_group_that_is_far_faster_takes_its_lr(weight):
    optimizer = generator([{"params": fresh()}, {"params": weight(), "lr": 0.3}], 1e-4)
    assert strides(optimizer) == pytest.approx([stride(fresh), 0.3])


@pytest.mark.parametrize("head", [{}, {"lr": 2e-5}, {"lr": 1e-3}])
def test_a_fresh_head_has_the_full_step_beside_a_trained_backbone(head):
    groups = [{"params": trained(64), "lr": 2e-5}, {"params": fresh(), **head}]
    assert strides(generator(groups)) == pytest.approx([2e-5, stride(fresh)])


def test_a_late_group_follows_the_leader():
    optimizer = generator([fresh(16)], 1e-4)
    strides(optimizer, 5)
    optimizer.param_groups[0]["lr"] /= 2
    optimizer = pickle.loads(pickle.dumps(optimizer))
    optimizer.add_param_group({"params": fresh(), "lr": optimizer.param_groups[0]["lr"]})
    assert strides(optimizer)[1] == pytest.approx(stride(fresh) / 2)


def test_a_group_with_its_own_relative_step_leads_itself():
    groups = [{"params": fresh()}, {"params": fresh(16), "lr": 1e-5, "relative_step": 0.07}]
    assert strides(generator(groups, 1e-4))[1] == pytest.approx(stride(fresh) / 8**0.5)


@pytest.mark.parametrize("weight", [fresh, trained])
@pytest.mark.parametrize("lr", [1.0, 1e-4])
def test_step_scale_multiplies_every_step(weight, lr):
    assert stride(weight, lr=lr, step_scale=3) == pytest.approx(3 * stride(weight, lr=lr))


@pytest.mark.parametrize(
    "layers, factor", [(1, 1), (3, 1), (12, 0.5), (24, 8**-0.5), (90, 8**-0.5)]
)
def test_a_deeper_player_takes_shorter_steps(layers, factor):
    optimizer = generator([fresh() for _ in range(layers)])
    assert strides(optimizer) == pytest.approx([factor * stride(fresh)])


def resumed(weight, first, second, lr=None):
    old = generator([param := weight()], **first)
    strides(old, 40)
    optimizer = generator([param], **second)
    optimizer.load_state_dict(old.state_dict())
    optimizer.param_groups[0].update({"lr": lr} if lr else {})
    return strides(optimizer, 40)[0]


@pytest.mark.parametrize("weight", [fresh, trained])
def test_a_lower_lr_after_a_resume_shortens_the_step(weight):
    found = resumed(weight, {"lr": 1e-3}, {"lr": 1e-5}, 1e-5)
    assert found == pytest.approx(stride(weight, lr=1e-3) / 100)


@pytest.mark.parametrize("first", [{}, {"lr": 1e-4}, {"lr": 1e-4, "step_scale": 2.0}])
def test_what_is_given_for_the_step_holds_after_a_resume(first):
    given = {"lr": 1e-4, "step_scale": 0.5}
    assert resumed(fresh, first, given | {"relative_step": False}) == pytest.approx(5e-5)
    found = resumed(trained, first, given | {"relative_step": True})
    assert found == pytest.approx(stride(fresh) / 2)


def test_what_is_not_given_stays_as_it_was_stored():
    first = {"lr": 1e-4, "relative_step": False, "step_scale": 2.0}
    assert resumed(fresh, first, {}) == pytest.approx(2e-4)
    assert resumed(fresh, {}, {"amsgrad": True}) == pytest.approx(stride(fresh))


@pytest.mark.parametrize("ours", [MinimaxSOAP, MinimaxAdam, MinimaxAdamW])
def test_it_takes_the_arguments_of_adam_in_their_places(ours):
    theirs = torch.optim.AdamW if ours is MinimaxAdamW else torch.optim.Adam
    wanted, found = (inspect.signature(each).parameters for each in (theirs, ours))
    assert all(found[name].kind == wanted[name].kind for name in wanted)
    assert list(found)[:6] == list(wanted)[:6]
    layer = nn.Linear(32, 32)
    optimizer = ours(layer.parameters(), 1e-3, (0.9, 0.99), 1e-8, 0.1, True, fused=True)
    layer(torch.ones(32)).sum().backward()
    optimizer.step()
    assert optimizer.is_fresh(layer.weight)

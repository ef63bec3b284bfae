"""What a subclass of MinimaxSOAP may change, and that batching layers changes no step."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from support import assert_same, train, trained, weights
from torch_anchor import Box, Buffer, MinimaxSOAP, averaged_state_dict
from torch_anchor._soap import batches


class OneByOne(MinimaxSOAP):
    def update(self, weights, gradient, state, group):
        assert weights.shape == gradient.shape == state["average"].shape
        assert any(weights is param for param in group["params"])
        super().update(weights, gradient, state, group)


class Signs(MinimaxSOAP):
    def direction(self, gradient, state, group):
        return gradient.sign()


class Constant(MinimaxSOAP):
    def step_length(self, state, group):
        return 0.5


class Halpern(MinimaxSOAP):
    def buffers(self, param, group):
        return {**super().buffers(param, group), "start": Buffer(starts_at_weights=True)}

    def anchored_move(self, weights, direction, length, state, group):
        weights.sub_(direction.sign()).lerp_(state["start"], 1 / (state["k"] + 1))


def moved(kind, steps, **options):
    params = [torch.zeros(3, dtype=torch.float64), torch.zeros(4, 4, dtype=torch.float64)]
    optimizer = kind(params, player="generator", **options)
    for _ in range(steps):
        for param in params:
            param.grad = torch.full_like(param, -7.0)
        optimizer.step()
    return params[0][0].item()


def test_one_method_changes_the_direction_the_length_or_the_anchor():
    assert moved(Signs, 60, lr=0.1) == pytest.approx(6)
    assert moved(Constant, 10) == pytest.approx(5 / 1.02**0.5)
    assert moved(Halpern, 10) == pytest.approx(10 / 2)


SHAPES = [(), (5,), (6, 5), (6, 5), (67, 3), (67, 3), (4, 70, 2), (3, 1, 67), (16, 16), (1, 9)]


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    shapes=st.lists(st.sampled_from(SHAPES), min_size=2, max_size=7),
    beta1=st.sampled_from([0.0, 0.5]),
    seed=st.integers(0, 99),
)
def test_layers_that_step_together_take_the_steps_that_each_takes_alone(shapes, beta1, seed):
    def run(kind):
        torch.manual_seed(seed)
        params = [torch.randn(shape).double() for shape in shapes]
        optimizer = kind(params, betas=(beta1, 0.9), weight_decay=0.1, player="discriminator")
        for _ in range(16):
            for param in params:
                factor = [None, 0.0, torch.nan, *[1.0] * 9][torch.randint(12, ())]
                param.grad = None if factor is None else factor * torch.randn_like(param)
            optimizer.step()
        return [param.clone() for param in params], optimizer.eval().param_groups[0]["params"]

    torch.testing.assert_close(run(MinimaxSOAP), run(OneByOne), rtol=1e-6, atol=1e-8)


def test_layers_are_stacked_once_also_where_some_rest_in_turn(monkeypatch):
    plans, plan = [], batches.plan
    monkeypatch.setattr(batches, "plan", lambda *args: plans.append(args) or plan(*args))
    model, optimizer = trained(MinimaxSOAP, 10)
    optimizer.eval().train().state_dict()
    train(model, optimizer, 10)
    assert len(plans) == 1
    for step in range(20):
        model[0].requires_grad_(step % 2 == 0)
        model[2].requires_grad_(step % 2 == 1)
        train(model, optimizer, 1)
    assert len(plans) == 3


def test_a_tensor_that_is_put_into_the_state_is_the_one_that_steps():
    (model, optimizer), (twin, plain) = trained(MinimaxSOAP, 5), trained(MinimaxSOAP, 5)
    for entry in optimizer.state.values():
        entry["variance"] = 4 * entry["variance"]
    for entry in plain.state.values():
        entry["variance"] *= 4
    assert_same(weights(train(model, optimizer, 3)), weights(train(twin, plain, 3)))
    assert not torch.equal(model[0].weight, train(*trained(MinimaxSOAP, 5), 3)[0].weight)


def test_under_a_constraint_it_finds_the_constrained_minimum():
    """A clamp after a rotated step would stop elsewhere, since the loss couples the entries."""
    torch.manual_seed(0)
    root, target, weight = (
        torch.randn(6, 6) + 3 * torch.eye(6),
        torch.randn(4, 6),
        torch.zeros(4, 6),
    )
    curvature, wanted = root @ root.T, weight.clone()
    optimizer = MinimaxSOAP([weight], constraint=Box(-0.3, 0.3))
    for _ in range(1500):
        weight.grad = (weight - target) @ curvature
        optimizer.step()
        wanted = (wanted - 0.02 * (wanted - target) @ curvature).clamp(-0.3, 0.3)
    optimizer.eval()
    assert 3 < (wanted.abs() < 0.29).sum() < 20
    torch.testing.assert_close(weight, wanted, rtol=0, atol=0.01)


def test_a_constraint_may_come_with_a_resume():
    model, old = trained(MinimaxSOAP, 20)
    optimizer = MinimaxSOAP(model.parameters(), constraint=Box(-0.1, 0.1))
    optimizer.load_state_dict(old.state_dict())
    assert_same(averaged_state_dict(model, optimizer), averaged_state_dict(model, old))
    assert train(model, optimizer, 2)[0].weight.abs().max() == 0.1

"""Closures, phases, context blocks and restarts, also when they are interrupted."""

import contextlib
import copy
import io

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from support import (
    VARIANTS,
    assert_same,
    batch,
    every_class,
    every_variant,
    loss_on,
    network,
    snapshot,
    train,
    trained,
    weights,
)
from torch_anchor import EAG, FEG, AnchoredAdam, AnchoredExtraAdam, AnchoredPopov

pytestmark = pytest.mark.usefixtures("device")


def fail():
    raise KeyError("from the user's code")


@every_class
def test_a_closure_is_called_once_and_may_raise(make):
    model, optimizer = trained(make, 0)
    for index in range(6):
        losses = []

        def closure(index=index, losses=losses):
            optimizer.zero_grad()
            losses.append(loss_on(model, batch(index)))
            losses[-1].backward()
            return losses[-1]

        with pytest.raises(KeyError):
            optimizer.step(lambda closure=closure: (closure(), fail()))
        with torch.no_grad():
            assert optimizer.step(closure) is losses[1]
        assert len(losses) == 2
    assert_same(snapshot(model, optimizer), snapshot(*trained(make, 6)))


@pytest.mark.parametrize("kind", [EAG, FEG, AnchoredExtraAdam])
def test_a_loop_written_for_extragradient_runs_unchanged(kind):
    model, optimizer = trained(lambda params: kind(params, lr=0.05), 0)
    for index in range(7):
        optimizer.zero_grad()
        loss_on(model, batch(index)).backward()
        (optimizer.step if index % 2 else optimizer.extrapolation)()
    with pytest.raises(RuntimeError, match=r"in phase 1. Call step\(\)"):
        optimizer.extrapolation()
    assert_same(weights(model), weights(trained(lambda params: kind(params, lr=0.05), 7)[0]))


@pytest.mark.parametrize("kind", [AnchoredPopov, AnchoredAdam])
def test_one_gradient_methods_refuse_extrapolation(kind):
    with pytest.raises(RuntimeError, match="no such phase"):
        kind(network().parameters(), lr=0.1).extrapolation()


@pytest.mark.parametrize("kind", [EAG, FEG, AnchoredExtraAdam])
@pytest.mark.parametrize("anchor", ["fixed", "descending", "average", "none"])
def test_during_a_look_ahead_the_iterate_is_the_point_before(kind, anchor):
    model, optimizer = trained(lambda params: kind(params, lr=0.05, anchor=anchor), 0)
    for index in range(0, 8, 2):
        iterate = weights(model)
        train(model, optimizer, 1, start=index)
        with optimizer.at_iterate():
            torch.testing.assert_close(weights(model), iterate, rtol=0, atol=3e-7)
        train(model, optimizer, 1, start=index + 1)


@every_variant
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("block", ["at_iterate", "at_anchor"])
def test_a_block_restores_everything_even_after_an_error(make, dtype, block):
    model, optimizer = trained(make, 0, dtype)
    for index in range(5):
        before = snapshot(model, optimizer)
        with pytest.raises(KeyError), getattr(optimizer, block)():
            model[0].bias.data.zero_()
            fail()
        assert_same(snapshot(model, optimizer), before)
        train(model, optimizer, 1, start=index)


@every_class
def test_blocks_nest(make):
    model, optimizer = trained(make, 7)
    with optimizer.at_iterate():
        iterate = weights(model)
    with optimizer.at_anchor():
        anchor = weights(model)
        with optimizer.at_iterate():
            assert_same(weights(model), iterate)
        assert_same(weights(model), anchor)
    assert not torch.equal(anchor[0], iterate[0])


@every_class
@pytest.mark.parametrize("block", ["at_iterate", "at_anchor"])
def test_stepping_and_saving_inside_a_block_are_refused(make, block):
    model, optimizer = trained(make, 3)
    before = snapshot(model, optimizer)
    for action in (
        optimizer.step,
        optimizer.restart,
        optimizer.state_dict,
        lambda: optimizer.load_state_dict(before[1]),
        lambda: optimizer.add_param_group({"params": torch.zeros(1)}),
        lambda: copy.deepcopy(optimizer),
    ):
        with getattr(optimizer, block)(), pytest.raises(RuntimeError, match="after the block"):
            action()
    assert_same(snapshot(model, optimizer), before)


@pytest.mark.parametrize("name", ["EAG", "AnchoredPopov", "FEG"])
@pytest.mark.parametrize("steps", [3, 4, 5])
def test_a_restart_is_a_new_optimizer_at_the_iterate(name, steps):
    model, optimizer = trained(VARIANTS[name], steps)
    with optimizer.at_iterate():
        twin = copy.deepcopy(model)
    iteration = optimizer.iteration
    optimizer.restart()
    assert (optimizer.iteration, optimizer.phase) == (iteration, 0)
    wanted = train(twin, VARIANTS[name](twin.parameters()), 7)
    assert_same(weights(train(model, optimizer, 7)), weights(wanted))


@every_class
def test_a_period_is_a_restart_after_every_so_many_iterations(make):
    model, optimizer = trained(make, 0)
    for index in range(25):
        train(model, optimizer, 1, start=index)
        if optimizer.phase == 0 and optimizer.iteration % 3 == 0:
            optimizer.restart()
    periodic = trained(lambda params: make(params, restart=3), 25)
    assert_same(weights(periodic[0]), weights(model))
    assert periodic[1].param_groups[0]["restarts"] == optimizer.iteration // 3 > 1


CHANGES = ["step", "step", "step", "restart", "freeze"]
INTERRUPTIONS = ["save", "load", "rewind", "deepcopy", "at_iterate", "at_anchor", "raise"]


def play(make, dtype, actions):
    model, optimizer = trained(make, 0, dtype)
    for index, action in actions:
        if action == "step":
            train(model, optimizer, 1, start=index)
        elif action == "restart":
            optimizer.restart()
        elif action == "freeze":
            model[0].requires_grad_(not model[0].weight.requires_grad)
        elif action == "deepcopy":
            model, optimizer = copy.deepcopy((model, optimizer))
        elif action == "raise":
            with contextlib.suppress(KeyError):
                optimizer.step(fail)
        elif action.startswith("at_"):
            with contextlib.suppress(KeyError), getattr(optimizer, action)():
                fail()
        else:
            file = io.BytesIO()
            torch.save((model.state_dict(), optimizer.state_dict()), file)
            if action == "load":
                optimizer = make(model.parameters())
            elif action == "rewind":
                train(model, optimizer, 1 + index % 3)
            if action != "save":
                states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
                model.load_state_dict(states[0])
                optimizer.load_state_dict(states[1])
    return snapshot(train(model, optimizer, 2), optimizer)


@every_variant
@settings(max_examples=12, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    actions=st.lists(st.sampled_from(CHANGES * 2 + INTERRUPTIONS), min_size=12, max_size=30),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
)
def test_interruptions_leave_no_trace(make, actions, dtype):
    uninterrupted = [(index, action) for index, action in enumerate(actions) if action in CHANGES]
    assert_same(play(make, dtype, enumerate(actions)), play(make, dtype, uninterrupted))

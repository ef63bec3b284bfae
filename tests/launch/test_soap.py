"""`replace_adam(optimizer="soap")`: what it builds, what it says, and how checkpoints go on."""

import pytest
import torch
from torch import nn
from torch.optim import Adam, AdamW, RMSprop

from support import assert_same, network, players, snapshot, train, trained, weights
from torch_anchor import MinimaxSOAP, replace_adam

every_torch_class = pytest.mark.parametrize("theirs", [Adam, AdamW, RMSprop])


@every_torch_class
@pytest.mark.parametrize("adam_units", [False, True])
@pytest.mark.parametrize("step_scale", [None, 0.5])
def test_it_trains_as_if_the_class_name_had_been_changed(theirs, adam_units, step_scale):
    same = {"betas": (0.9, 0.9), "amsgrad": True}
    own = {"momentum": 0.9, "alpha": 0.9} if theirs is RMSprop else same
    critic, twin = network(), network()
    with replace_adam(adam_units=adam_units, step_scale=step_scale):
        group = {"params": critic.parameters(), "eps": 0.1, **own}
        optimizer = theirs([group], 2e-4, weight_decay=0.1, foreach=True, **own)
    assert optimizer.param_groups[0] is group
    options = {"betas": (0.0, 0.9)} if theirs is RMSprop else same
    options |= {"decoupled_weight_decay": theirs is AdamW, "step_scale": step_scale, "eps": 0.1}
    options |= {"player": "discriminator", "relative_step": False if adam_units else None}
    train(twin, MinimaxSOAP(twin.parameters(), 2e-4, weight_decay=0.1, **options), 20)
    assert_same(weights(train(critic, optimizer, 20)), weights(twin))


def build(**choices):
    netG, judge = players()
    with replace_adam(optimizer="soap", **choices):
        optimizers = Adam(netG.parameters()), Adam(judge.parameters())
    return [each.param_groups[0].get("player", type(each)) for each in optimizers]


def test_it_says_what_it_chose_and_takes_corrections(capsys):
    assert build() == ["generator", MinimaxSOAP]
    said = capsys.readouterr().err
    assert "generator, to judge by the name" in said and "give generator=2, discriminator=2" in said
    for label in ("judge", 2, ["2"]):
        assert build(discriminator=label) == ["generator", "discriminator"]
    assert build(discriminator="netG", leave=2) == ["discriminator", Adam]
    assert build(leave=f"test_soap.py:{build.__code__.co_firstlineno + 3}") == [Adam, Adam]
    assert "No optimizer went by" not in capsys.readouterr().err
    build(leave="netD")
    assert "No optimizer went by 'netD'" in capsys.readouterr().err


@pytest.mark.parametrize("optimizer", ["soap", "adam"])
def test_it_says_once_which_tensors_are_fresh(optimizer, capsys):
    generator = nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 32, bias=False))
    generator[0].weight.data += torch.randn(32)
    with replace_adam(optimizer=optimizer):
        stepping = Adam(generator.parameters())
        for factor in (0, 1, 1):
            (factor * generator(torch.ones(32)).sum()).backward()
            stepping.step()
    words = "moves 1 fresh tensor with the relative step and 2 tensors by the script's lr. If they"
    assert capsys.readouterr().err.count(words) == 1


@every_torch_class
def test_checkpoints_resume_as_it_says(theirs, capsys):
    model, plain = trained(lambda params: theirs(params, 1e-3), 5)
    plain.param_groups[0]["lr"] = 1e-4  # the script's own decay
    with replace_adam(optimizer="soap"):
        first, second = (theirs(model.parameters(), 1e-3) for _ in range(2))
    first.load_state_dict(plain.state_dict())
    train(model, first, 3)
    group = first.param_groups[0]
    assert (group["iteration"], group["lr"]) == (8, 1e-4)
    second.load_state_dict(first.state_dict())
    assert_same(snapshot(model, second), snapshot(model, first))
    assert "raise a KeyError at the first step. To go back" in capsys.readouterr().err
    plain.load_state_dict(first.state_dict())
    with pytest.raises(KeyError):
        train(model, plain, 1)
    with replace_adam(keep_adam=True):
        plain = theirs(model.parameters(), 1e-3)
    plain.load_state_dict(first.state_dict())
    train(model, plain, 1)
    assert (plain.param_groups[0]["lr"], plain.state[model[0].weight]["step"]) == (1e-4, 4)


def test_a_warm_up_from_zero_trains():
    with replace_adam(optimizer="soap"):
        optimizer = Adam([weight := nn.Linear(32, 32).weight], lr=0)
    before = weight.detach().clone()
    for step in range(20):
        weight.grad, optimizer.param_groups[0]["lr"] = torch.randn(32, 32), step * 1e-6
        optimizer.step()
    assert (weight - before).abs().max() > 0.01


def test_what_it_cannot_do_is_left_alone(capsys):
    with replace_adam(optimizer="soap") as built:
        Adam([torch.zeros(1)], differentiable=True)
        torch.optim.SGD([torch.zeros(1)])
    said = capsys.readouterr().err
    assert not built and "differentiable=True" in said and "nor RMSprop" in said

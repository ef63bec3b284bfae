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
def test_it_trains_as_minimax_soap_with_the_scripts_lr_and_decay(theirs, adam_units):
    other = {"momentum": 0.9} if theirs is RMSprop else {"betas": (0.9, 0.9), "amsgrad": True}
    critic, twin = network(), network()
    with replace_adam(optimizer="soap", adam_units=adam_units):
        group = {"params": critic.parameters(), "eps": 0.1, **other}
        optimizer = theirs([group], 2e-4, weight_decay=0.1, **other)
    assert optimizer.param_groups[0] is group
    options = {"weight_decay": 0.1, "player": "discriminator", "relative_step": not adam_units}
    train(twin, MinimaxSOAP(twin.parameters(), 2e-4, **options), 20)
    assert_same(weights(train(critic, optimizer, 20)), weights(twin))


def build(**choices):
    netG, judge = players()
    with replace_adam(optimizer="soap", **choices):
        optimizers = Adam(netG.parameters()), Adam(judge.parameters())
    return [each.param_groups[0].get("player", type(each)) for each in optimizers]


def test_it_says_what_it_chose_and_takes_corrections(capsys):
    assert build() == ["generator", MinimaxSOAP]
    said = capsys.readouterr().err
    assert "generator, to judge by the name" in said and "Give generator=2, discriminator=2" in said
    for label in ("judge", 2, ["2"]):
        assert build(discriminator=label) == ["generator", "discriminator"]
    assert build(discriminator="netG", leave=2) == ["discriminator", Adam]
    assert build(leave=f"test_soap.py:{build.__code__.co_firstlineno + 3}") == [Adam, Adam]
    assert "No optimizer went by" not in capsys.readouterr().err
    build(leave="netD")
    assert "No optimizer went by 'netD'" in capsys.readouterr().err


def test_a_slow_group_stays_slow_and_a_small_fast_one_slows_nothing():
    generator = nn.ModuleList([nn.Linear(8, 8), nn.Linear(2, 2), nn.Linear(1, 1)])
    lrs = zip(generator, (1e-3, 1e-5, 0.1), strict=True)
    with replace_adam(optimizer="soap"):
        optimizer = Adam([{"params": layer.parameters(), "lr": lr} for layer, lr in lrs])
    steps = [group["relative_step"] for group in optimizer.param_groups]
    assert steps == [True, pytest.approx(0.0014 * 2**0.5), True]


@every_torch_class
def test_checkpoints_resume_as_it_says(theirs, capsys):
    model, plain = trained(lambda params: theirs(params, 1e-3), 5)
    plain.param_groups[0]["lr"] = 1e-4  # the script's own decay
    with replace_adam(optimizer="soap"):
        first, second = (theirs(model.parameters(), 1e-3) for _ in range(2))
    first.load_state_dict(plain.state_dict())
    train(model, first, 3)
    group = first.param_groups[0]
    assert (group["iteration"], group["lr"] / group["peak_lr"]) == (8, pytest.approx(0.1))
    second.load_state_dict(first.state_dict())
    assert_same(snapshot(model, second), snapshot(model, first))
    assert "raise a KeyError at the first step" in capsys.readouterr().err
    plain.load_state_dict(first.state_dict())
    with pytest.raises(KeyError):
        train(model, plain, 1)


def test_a_warm_up_from_zero_trains():
    with replace_adam(optimizer="soap"):
        optimizer = Adam((model := network()).parameters(), lr=0)
    before = weights(model)
    optimizer.param_groups[0]["lr"] = 1e-5
    assert (weights(train(model, optimizer, 20))[0] - before[0]).abs().max() > 0.01


def test_what_it_cannot_do_is_left_alone(capsys):
    with replace_adam(optimizer="soap") as built:
        Adam([torch.zeros(1)], capturable=True)
        torch.optim.SGD([torch.zeros(1)])
    said = capsys.readouterr().err
    assert not built and "no capturable=True" in said and "nor RMSprop" in said

"""Finding a network's name never raises, runs no code of the script, and keeps nothing alive."""

import weakref
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.optim import Adam

from torch_anchor import MinimaxAdam, replace_adam


@pytest.mark.parametrize(
    "hold, name",
    [
        (lambda net: {"generator": net}, "generator"),
        (lambda net: {"nets": {"D_A": net}}, "D_A"),
        (lambda net: {"critics": [net]}, "critics"),
        (lambda net: SimpleNamespace(netG=net), "netG"),
        (lambda net: nn.ModuleDict({"dis": nn.ModuleList([net])}), "dis"),
    ],
)
def test_a_network_in_a_container_gets_its_name(hold, name, capsys):
    held = hold(net := nn.Linear(2, 2))
    with replace_adam():
        Adam(net.parameters())
    assert f"({name}, 2 tensors" in capsys.readouterr().err and held


class Hostile(nn.Linear):
    def __init__(self):
        self.early = Adam(nn.Linear(2, 2).parameters())
        super().__init__(2, 2)
        self.itself = self
        self.late = Adam([self.weight, self.bias])

    def parameters(self, *_):
        pytest.fail("it ran the script's code")

    named_modules = named_parameters = parameters


def test_modules_that_are_unfinished_or_unusual_do_no_harm():
    with replace_adam() as built:
        generator = Hostile()
    assert built == [generator.early, generator.late]


@pytest.mark.parametrize("make", [Adam, MinimaxAdam])
def test_a_deleted_variable_is_freed(make):
    class Trainer:
        def __init__(self):
            checkpoint = torch.zeros(3)
            alive = weakref.ref(checkpoint)
            self.optimizer = make([torch.zeros(1)])
            del checkpoint
            assert alive() is None

    make([torch.zeros(1)])  # Torch's first optimizer imports modules, which hold frames.
    with replace_adam():
        Trainer()


def test_a_script_that_keeps_its_locals_finds_them_unchanged():
    def main(lr):
        config = locals()
        model = nn.Linear(2, 2)
        Adam(model.parameters(), lr)
        return config

    with replace_adam():
        assert main(0.1) == {"lr": 0.1}


def test_the_optimizers_own_variable_names_a_player_that_has_no_other_name():
    def built(params):
        return torch.optim.Adam(params)

    parts, holder = [nn.Linear(2, 2) for _ in range(4)], SimpleNamespace()
    with replace_adam() as optimizers:
        opt_gen = torch.optim.Adam(parts[0].parameters())
        holder.optimizerD = built(parts[1].parameters())
        wrapped_gen = [torch.optim.Adam(parts[2].parameters())]
        netD = parts[3]
        opt_g = torch.optim.Adam(netD.parameters())  # The network's name goes first.
    assert optimizers == [opt_gen, holder.optimizerD, *wrapped_gen, opt_g]
    players = [each.param_groups[0].get("player") for each in optimizers]
    assert players == ["generator", "discriminator", None, "discriminator"]

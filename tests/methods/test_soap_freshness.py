"""Which layers count as fresh, what holds a player that has no name, and the report of NaNs."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, softplus

from torch_anchor import MinimaxSOAP


def fresh(*shape):
    return torch.randn(shape) / 8


def trained(*shape):
    return fresh(*shape) + fresh(*shape[1:]) / 2


def found(*groups, **options):
    """A letter for each parameter: F for fresh, and T for trained."""
    optimizer = MinimaxSOAP([{"params": group} for group in groups], **{"lr": 1e-4} | options)
    params = [param for group in groups for param in group]
    for param in params:
        param.grad = torch.ones_like(param)
    assert optimizer.is_fresh(params[0]) is None
    optimizer.step()
    again = MinimaxSOAP([{"params": group} for group in groups])
    again.load_state_dict(optimizer.state_dict())
    assert list(map(again.is_fresh, params)) == list(map(optimizer.is_fresh, params))
    return "".join("TF"[optimizer.is_fresh(param)] for param in params)


@pytest.mark.parametrize("shape", [(8, 8), (10, 500), (700, 300), (64, 3, 3, 3), (5000, 16)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", ["kaiming_uniform_", "normal_", "trunc_normal_", "orthogonal_"])
def test_a_random_draw_is_fresh(shape, dtype, name):
    assert found([getattr(nn.init, name)(torch.empty(shape)).to(dtype)]) == "F"


def test_rows_of_zeros_do_not_hide_a_draw():
    table = fresh(40, 64)
    table[:20] = 0
    assert found([table]) == "F"


@pytest.mark.parametrize("make", [lambda p: torch.optim.Adam(p, 1e-3), MinimaxSOAP])
def test_a_network_that_has_been_trained_is_found_out(make):
    network = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer, centres, labels = make(network.parameters()), fresh(10, 32), torch.arange(64) % 10
    for _ in range(300):
        optimizer.zero_grad()
        cross_entropy(network(centres[labels] + fresh(64, 32)), labels).backward()
        optimizer.step()
    assert found([param.detach() for param in network.parameters()])[:2] == "TT"


def bias():
    return torch.zeros(64)


def square(make=fresh):
    return make(64, 64)


def lora(up=torch.zeros, rank=8):
    return [fresh(rank, 64), up(64, rank)]


PLAYERS = {
    "a new head": (lambda: [square(trained), bias(), fresh(10, 64), fresh(10)], "TTFF"),
    "a new decoder": (lambda: [square(trained), square(), square(), fresh(3, 64)], "TFFF"),
    "among trained ones": (lambda: [square(trained), square(), square(trained)], "TTT"),
    "a small first layer": (lambda: [fresh(64, 9), square(trained)], "TT"),
    "a table of sinusoids": (lambda: [square(), square(trained), square()], "FTF"),
    "a zero convolution": (lambda: [square(trained), square(torch.zeros), bias()], "TTT"),
    "Fixup": (lambda: [square(), square(torch.zeros), bias(), fresh(1, 64)], "FFFF"),
    "LoRA": (lambda: lora() + lora(rank=4), "TTTT"),
    "LoRA without zeros": (lambda: lora(fresh) + lora(fresh), "TTTT"),
    "LoRA, inputs first": (lambda: [fresh(64, 8), torch.zeros(8, 64)], "TT"),
    "LoRA on a kernel": (lambda: [fresh(8, 64, 3, 3), torch.zeros(64, 8, 1, 1)], "TT"),
    "LoRA and a head": (lambda: [*lora(), square(), square(), square()], "TTFFF"),
    "MobileNet": (lambda: [fresh(8, 64), torch.ones(8), fresh(64, 8), bias()], "FFFF"),
    "a hidden layer": (lambda: [fresh(64, 16), fresh(16, 64)], "FF"),
    "tiny": (lambda: [*nn.Linear(4, 6).parameters(), *nn.Linear(6, 1).parameters()], "FFFF"),
    "tiny, and grown": (lambda: [nn.Linear(4, 6).weight, torch.randn(1, 6)], "TT"),
    "an autoencoder": (lambda: [square(), *lora(fresh), square()], "FFFF"),
}


@pytest.mark.parametrize(("make", "wanted"), PLAYERS.values(), ids=PLAYERS)
def test_neighbours_decide_what_a_layer_leaves_open(make, wanted):
    assert found(make()) == wanted
    assert set(found(make(), relative_step=True) + found(make(), relative_step=0.1)) == {"F"}
    assert set(found(make(), relative_step=False)) == {"T"}


def test_a_group_of_biases_goes_with_most_layers():
    assert found([bias()], [square(trained), square(trained), square()]) == "TTTF"
    assert found([bias()], [square()]) == "FF"


def test_the_weights_are_read_at_a_layers_first_step_and_not_again():
    early, late = square(), square()
    optimizer = MinimaxSOAP([early, late], 1e-4)
    for param in (early, late):
        param.grad = square()
        optimizer.step()
        early.copy_(square(trained))
        late.copy_(square(trained))
    assert [optimizer.is_fresh(early), optimizer.is_fresh(late)] == [True, False]
    with pytest.raises(ValueError, match="none of the optimizer's groups"):
        optimizer.is_fresh(square())


def test_the_bias_of_a_small_layer_takes_as_small_steps():
    def strides(scale):
        params = [scale * square(), bias(), scale * square(), torch.ones(64)]
        optimizer = MinimaxSOAP(params)
        for param in params:
            param.grad = torch.ones_like(param)
        optimizer.step()
        return [-params[1].mean().item(), 1 - params[3].mean().item()]

    (full, gain), share = strides(1), 0.1 / 8 * (3 * 64) ** 0.5
    assert strides(0.1) == pytest.approx([share * full, gain], rel=0.03)
    assert strides(0) == pytest.approx([full, gain])


def test_a_network_without_a_player_is_held_back_as_it_grows_ever_more_sure():
    def norm(**options):
        torch.manual_seed(0)
        critic = nn.Sequential(nn.Linear(16, 32), nn.ReLU(), nn.Linear(32, 1))
        optimizer, data = MinimaxSOAP(critic.parameters(), **options), torch.randn(2, 40, 16)
        for _ in range(500):
            optimizer.zero_grad()
            real, fake = critic(data + torch.randn_like(data) / 2)
            (softplus(-real) + softplus(fake)).mean().backward()
            optimizer.step()
        return critic[2].weight.norm()

    assert norm() < 0.9 * norm(anchor="moving")


def test_the_matrices_of_a_game_may_grow_without_bound():
    params, targets = ([factor * fresh(8, 8) for _ in range(2)] for factor in (1, 10))
    optimizer = MinimaxSOAP(params)
    for _ in range(1500):
        for param, target in zip(params, targets, strict=True):
            param.grad = param - target
        optimizer.step()
    torch.testing.assert_close(params, targets, atol=0.05, rtol=0)


@pytest.mark.parametrize("start", [0, 130])
def test_a_layer_that_skips_every_step_is_reported_by_name(start):
    layers = nn.ModuleDict({name: nn.Linear(4, 4, False) for name in ("well", "ill", "gated")})
    optimizer = MinimaxSOAP(layers.named_parameters())

    def run(steps, is_ill):
        for step in range(steps):
            values = 1.0, torch.nan if is_ill(step) else 1.0, 0.0
            for param, value in zip(layers.parameters(), values, strict=True):
                param.grad = torch.full_like(param, value)
            optimizer.step()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(start, lambda step: step % 50)
    with pytest.warns(RuntimeWarning, match=r"1 tensor.*ill.weight of the shape \(4, 4\)") as seen:
        run(300, lambda _: True)
    assert seen[0].filename == __file__


def test_a_network_without_a_player_still_fits_data_in_large_units():
    def error(make):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(16, 32), nn.ReLU(), nn.Linear(32, 16))
        optimizer = make(network.parameters(), 1e-3)
        for x in torch.randn(500, 64, 16):
            optimizer.zero_grad()
            (loss := (network(x) - 100 * x.sin()).square().mean()).backward()
            optimizer.step()
        return loss

    assert error(MinimaxSOAP) < error(torch.optim.Adam)

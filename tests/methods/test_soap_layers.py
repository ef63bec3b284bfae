"""What has no gradient stays, an anchor keeps what a layer knew, and odd layers learn."""

import copy
import functools

import pytest
import torch
from torch import nn

from support import assert_same, batch, loss_on, network, snapshot, train, weights
from torch_anchor import MinimaxAdam, MinimaxAdamW, MinimaxSOAP

critic = functools.partial(MinimaxSOAP, player="discriminator")
KINDS = {
    "discriminator": critic,
    "generator": functools.partial(MinimaxSOAP, player="generator"),
    "no player": MinimaxSOAP,
    "momentum and decay": functools.partial(critic, betas=(0.9, 0.99), weight_decay=0.1),
    "origin": functools.partial(critic, anchor="both"),
    "MinimaxAdam": functools.partial(MinimaxAdam, weight_decay=0.1),
    "MinimaxAdamW": MinimaxAdamW,
}
every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def noisy_steps(optimizer, steps, masks=None):
    params = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        for param, mask in zip(params, masks or [1] * len(params), strict=True):
            param.grad = mask * torch.randn_like(param)
        optimizer.step()


@every_kind
def test_a_gate_leaves_the_run_as_if_it_began_there(make):
    def run(gate):
        model = network()
        optimizer = make(model.parameters())
        (0 * loss_on(model, batch(0))).backward()
        for _ in range(gate):
            optimizer.step()
        shown, saved = snapshot(train(model, optimizer, 30), optimizer.eval())
        assert saved["param_groups"][0].pop("iteration") == gate + 30
        return shown, saved

    assert_same(run(100), run(0))


@every_kind
def test_a_gated_layer_beside_a_live_one_begins_with_its_own_first_steps(make):
    """This is also what a GPU does for a whole player, since the host never sees the gate."""

    def run(gate):
        torch.manual_seed(0)
        gated, live = torch.randn(9), torch.randn(9)
        optimizer = make([gated, live])
        noisy_steps(optimizer, gate, [0, 1])
        torch.manual_seed(1)
        noisy_steps(optimizer, 60)
        return gated

    torch.testing.assert_close(run(500), run(0))


@every_kind
@pytest.mark.parametrize("before", [0, 30])
def test_rows_entries_and_layers_without_a_gradient_stay_where_they_are(make, before):
    torch.manual_seed(0)
    params = [torch.randn(32, 16), torch.randn(8, 8, 3, 3), torch.randn(6, 6), torch.randn(9)]
    masks = [
        torch.arange(32).view(-1, 1) < 16,
        torch.rand(8, 8, 3, 3) > 0.5,
        0,
        torch.arange(9) > 3,
    ]
    optimizer = make(params)
    noisy_steps(optimizer, before)
    start = copy.deepcopy(params)
    noisy_steps(optimizer, 40, masks)
    for param, old, mask in zip(params, start, masks, strict=True):
        assert torch.equal(param != old, (mask * torch.ones_like(old)).bool())


@pytest.mark.parametrize("shape", [(1, 24, 1, 1), (24, 1, 1), (1, 1, 24), (2, 3, 4)])
@pytest.mark.parametrize("anchor", [None, "origin"])
def test_a_gain_and_its_bias_step_alike_in_any_shape(shape, anchor):
    def run(shape):
        torch.manual_seed(0)
        params = [torch.ones(shape), torch.zeros(shape)]
        noisy_steps(critic(params, rotate=False, anchor=anchor), 100)
        return [param.flatten() for param in params]

    torch.testing.assert_close(run(shape), run((24,)))


def test_a_discriminator_keeps_most_of_its_first_weights_and_the_origin_does_not():
    def kept(anchor):
        torch.manual_seed(0)
        first = torch.randn(16, 64) / 8
        noisy_steps(critic([weight := first.clone()], anchor=anchor, rotate=False), 1000)
        return (weight * first).sum() / first.square().sum()

    assert kept(None) > 0.95 and kept("origin") < 0.2


def test_loaded_weights_take_the_anchor_along():
    model, wanted = network(), weights(network(seed=5))
    optimizer = critic(model.parameters())
    noisy_steps(optimizer, 5)
    model.load_state_dict(network(seed=5).state_dict())
    noisy_steps(optimizer, 1000)
    assert torch.cosine_similarity(model[0].weight.flatten(), wanted[0].flatten(), dim=0) > 0.8


@pytest.mark.parametrize("shape", [(1, 3, 32, 32), (1, 18, 128)])
def test_an_image_or_a_latent_that_starts_at_zero_is_fitted(shape):
    torch.manual_seed(0)
    target, image = torch.rand(shape), torch.zeros(shape)
    optimizer = MinimaxSOAP([image])
    for _ in range(300):
        image.grad = image - target
        optimizer.step()
    assert (image - target).norm() < 0.1 * target.norm()


def test_a_layer_that_starts_at_zero_learns_weights_far_above_the_default_size():
    torch.manual_seed(0)
    layer, target = nn.Linear(64, 8, bias=False), torch.randn(64, 8) / 2
    optimizer = MinimaxSOAP([nn.init.zeros_(layer.weight)], player="generator")
    for inputs in torch.randn(400, 32, 64):
        optimizer.zero_grad()
        (layer(inputs) - inputs @ target).square().mean().backward()
        optimizer.step()
    assert (layer.weight - target.T).norm() < 0.1 * target.norm()


@pytest.mark.parametrize(
    "share, first_step", [(1 / 12, 1 / 12), (1 / 90, 1)], ids=["SIREN", "codes"]
)
def test_a_layer_that_starts_small_takes_small_steps_until_it_has_grown(share, first_step):
    def step_length(optimizer, weight):
        before = weight.clone()
        optimizer.step()
        return (weight - before).abs().mean()

    torch.manual_seed(0)
    usual = nn.Linear(64, 64).weight.detach()
    small, lengths = usual * share, {}
    for name, weight in {"usual": usual, "small": small}.items():
        weight.grad = -weight.sign()
        optimizer = MinimaxSOAP([weight], player="generator", rotate=False)
        lengths[name] = torch.stack([step_length(optimizer, weight) for _ in range(120)])
    ratios = lengths["small"] / lengths["usual"]
    assert ratios[5] == pytest.approx(first_step, rel=0.1) and ratios[-1] > 0.98


def test_a_large_thin_table_keeps_little_state():
    table = torch.randn(30_000, 16)
    table.grad = torch.randn_like(table)
    optimizer = MinimaxSOAP([table], player="discriminator")
    optimizer.step()
    assert sum(each.numel() for each in optimizer.state[table].values()) < 3.01 * table.numel()

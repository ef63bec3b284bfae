"""The optimizers that every training-stack test runs on, and a small job for them."""

import copy
import functools
from pathlib import Path

import pytest
import torch
from torch import nn

from torch_anchor import (
    EAG,
    FEG,
    AnchoredAdam,
    AnchoredAdamW,
    AnchoredExtraAdam,
    AnchoredPopov,
    Box,
    Buffer,
    MinimaxAdam,
    MinimaxAdamW,
    MinimaxOptimizer,
    MinimaxSOAP,
    SaddleOperator,
)

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"


class Damped(MinimaxOptimizer):
    """A user's optimizer, with state of the parameter's shape and of its own."""

    def buffers(self, param, group):
        return {"mean": Buffer(), "total": Buffer((1,), torch.float64)}

    def update(self, weights, gradient, state, group):
        state["total"] += 1 / 3
        state["mean"].lerp_(gradient, 0.5)
        weights.sub_(state["mean"], alpha=float(group["lr"]) / (1 + 0.1 * state["total"].item()))


class Grafted(MinimaxSOAP):
    """A user's direction, which needs the whole tensor."""

    def direction(self, gradient, state, group):
        direction = super().direction(gradient, state, group)
        return direction / (direction.square().mean().sqrt() + 0.1)


CLASSES = {
    "EAG": functools.partial(EAG, lr=0.05, anchor="descending", anchor_gradient="fresh"),
    "AnchoredPopov": functools.partial(AnchoredPopov, lr=0.05, anchor="ascending"),
    "FEG": functools.partial(FEG, lr=0.05, rho=-0.005, anchor="descending"),
    "AnchoredAdam": functools.partial(AnchoredAdam, lr=0.01, betas=(0.5, 0.9)),
    "AnchoredExtraAdam": functools.partial(AnchoredExtraAdam, lr=0.01, weight_decay=0.01),
}
VARIANTS = {
    **CLASSES,
    "EAG-adaptive": functools.partial(EAG, lr=0.3, anchor="average", restart="adaptive"),
    "Popov-between": functools.partial(
        AnchoredPopov, lr=0.05, anchor="descending", anchor_gradient=0.4, restart=3
    ),
    "Popov-box": functools.partial(
        AnchoredPopov, lr=0.05, constraint=Box(-0.4, 0.4), restart="adaptive"
    ),
    "FEG-untuned": functools.partial(FEG, restart="adaptive", constraint=Box(-0.4, 0.4)),
    "AdamW": functools.partial(AnchoredAdamW, lr=0.01, betas=(0.5, 0.9)),
    "Adam-box": functools.partial(AnchoredAdam, lr=0.01, constraint=Box(-0.4, 0.4), fused=False),
    "Adam-none": functools.partial(AnchoredAdam, lr=0.01, anchor="none", amsgrad=True),
}
# Not anchored optimizers: they have no phases, views or restarts.
MINIMAX = {
    "MinimaxAdam": functools.partial(MinimaxAdam, lr=0.01, betas=(0.5, 0.9)),
    "MinimaxAdamW": functools.partial(
        MinimaxAdamW, lr=0.003, betas=(0.0, 0.9), amsgrad=True, capturable=True
    ),
    "Minimax-box": functools.partial(
        MinimaxAdam, lr=0.01, weight_decay=0.01, constraint=Box(-0.4, 0.4), fused=False
    ),
    "Minimax-ema": functools.partial(MinimaxAdam, lr=0.01, average=0.9, fused=True),
    "MinimaxSOAP": functools.partial(MinimaxSOAP, lr=0.01, relative_step=True),
    "SOAP-lr": functools.partial(
        MinimaxSOAP, lr=0.05, betas=(0.8, 0.9), weight_decay=0.01, player="discriminator"
    ),
    "SOAP-graph": functools.partial(MinimaxSOAP, lr=0.01, amsgrad=True, capturable=True),
    "SOAP-box": functools.partial(MinimaxSOAP, lr=0.01, constraint=Box(-0.4, 0.4)),
    "user's": functools.partial(Damped, lr=0.1),
    "user's SOAP": functools.partial(Grafted, lr=0.01, relative_step=True),
}
EVERYTHING = VARIANTS | MINIMAX
_KINDS = CLASSES | {name: MINIMAX[name] for name in ("MinimaxAdam", "MinimaxSOAP")}

every_class = pytest.mark.parametrize("make", CLASSES.values(), ids=CLASSES)
every_variant = pytest.mark.parametrize("make", VARIANTS.values(), ids=VARIANTS)
every_minimax = pytest.mark.parametrize("make", MINIMAX.values(), ids=MINIMAX)
every_class_and_minimax = pytest.mark.parametrize("make", _KINDS.values(), ids=_KINDS)
every_variant_and_minimax = pytest.mark.parametrize("make", EVERYTHING.values(), ids=EVERYTHING)


def network(dtype=torch.float32, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2)).to(dtype)


def batch(index, size=8):
    """The same inputs for the same index, on any device and in any process."""
    generator = torch.Generator().manual_seed(index)
    return torch.randn(size, 4, generator=generator, device="cpu").to(torch.get_default_device())


def loss_on(model, inputs):
    inputs = inputs.to(next(model.parameters()).dtype)
    return (model(inputs) - inputs[:, :2].sin()).square().mean()


def train(model, optimizer, steps, start=0):
    """An ordinary loop. Step i always sees batch i."""
    for index in range(start, start + steps):
        optimizer.zero_grad()
        loss_on(model, batch(index)).backward()
        optimizer.step()
    return model


def trained(make, steps, dtype=torch.float32):
    model = network(dtype)
    optimizer = make(model.parameters())
    return train(model, optimizer, steps), optimizer


def weights(model):
    return [param.detach().clone() for param in model.parameters()]


def snapshot(model, optimizer):
    return weights(model), copy.deepcopy(optimizer.state_dict())


def assert_same(a, b):
    """Equal bit for bit, through any nesting."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_same(a[key], b[key])
    elif isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_same(x, y)
    elif isinstance(a, torch.Tensor):
        torch.testing.assert_close(a, b, rtol=0, atol=0)
    else:
        assert a == b


def players(dtype=torch.float32):
    """A generator and a discriminator."""
    torch.manual_seed(1)
    critic = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1))
    return network(dtype), critic.to(dtype)


def gan_losses(generator, discriminator, inputs, zero_sum=False):
    inputs = inputs.to(next(generator.parameters()).dtype)
    fake, real = discriminator(generator(inputs)), discriminator(inputs[:, 2:] / 2 + 1)
    softplus = nn.functional.softplus
    critic_loss = softplus(fake).mean() + softplus(-real).mean()
    return -critic_loss if zero_sum else (softplus(-fake).mean(), critic_loss)


def train_players(make, arrange, zero_sum):
    """The weights and the first optimizer, of one for each list of groups from `arrange`."""
    pair = players(torch.float64)
    game = SaddleOperator(*pair, zero_sum=zero_sum)
    optimizers = [make(groups) for groups in arrange(game.param_groups())]
    for index in range(60):
        for optimizer in optimizers:
            optimizer.zero_grad()
        game.backward(lambda index=index: gan_losses(*pair, batch(index), zero_sum))
        for optimizer in optimizers:
            optimizer.step()
    return [weights(player) for player in pair], optimizers[0]

"""A narrow StyleGAN2: equalised lr, a slow mapping network, modulation and lazy R1."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, leaky_relu, linear, softplus
from torch.optim import Optimizer

from ..games import SLOPE, descend, fixed_noise
from .base import Recipe

LATENT = 32


def _activated(x: Tensor) -> Tensor:
    return leaky_relu(x, SLOPE) * math.sqrt(2)


class Equalised(nn.Module):
    """A dense or convolutional layer whose weights start at N(0, 1), and are scaled in use."""

    def __init__(self, *shape: int, stride: int = 1, pace: float = 1.0, bias: float = 0.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(shape) / pace)
        self.bias = nn.Parameter(torch.full(shape[:1], bias / pace))
        self.stride, self.pace, self.gain = stride, pace, pace / math.sqrt(math.prod(shape[1:]))

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.weight * self.gain, self.bias * self.pace
        if weight.dim() == 2:
            return linear(x.flatten(1), weight, bias)
        return conv2d(x, weight, bias, self.stride, (weight.shape[-1] - 1) // 2)


class Modulated(nn.Module):
    """A convolution whose inputs the style scales, and whose outputs keep unit variance."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.style = Equalised(inputs, LATENT, bias=1.0)
        self.weight = nn.Parameter(torch.randn(outputs, inputs, 3, 3))
        self.bias = nn.Parameter(torch.zeros(outputs, 1, 1))

    def forward(self, x: Tensor, w: Tensor) -> Tensor:
        style = self.style(w)
        scale = (linear(style.square(), self.weight.square().sum((2, 3))) + 1e-8).rsqrt()
        x = conv2d(x * style[..., None, None], self.weight, padding=1)
        return _activated(torch.addcmul(self.bias, x, scale[..., None, None]))


class Synthesis(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mapping = nn.ModuleList(Equalised(LATENT, LATENT, pace=0.01) for _ in range(2))
        self.constant = nn.Parameter(torch.randn(1, 32, 4, 4))
        self.blocks = nn.ModuleList([Modulated(32, 32), Modulated(32, 16), Modulated(16, 8)])
        self.to_image = Equalised(1, 8, 1, 1)

    def forward(self, w: Tensor) -> Tensor:
        w = w * w.square().mean(1, keepdim=True).rsqrt()
        for layer in self.mapping:
            w = _activated(layer(w))
        x: Tensor = self.constant
        for depth, block in enumerate(self.blocks):
            x = block(interpolate(x, scale_factor=2) if depth else x, w)
        return self.to_image(x)


class Critic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        convolutions = Equalised(16, 1, 4, 4, stride=2), Equalised(32, 16, 4, 4, stride=2)
        self.layers = nn.ModuleList([*convolutions, Equalised(32, 32 * 4 * 4)])
        self.verdict = Equalised(1, 32)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = _activated(layer(x))
        return self.verdict(x)


class StyleGAN(Recipe):
    """The non-saturating loss, and R1 in a step of its own after every 16."""

    gamma, interval = 0.01, 16

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return Synthesis(), Critic()

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        self.steps += 1
        fake = self.draw(torch.randn(self.batch, LATENT))
        descend(generator, softplus(-self.judge(fake)).mean())
        on_real, on_fake = self.judge(torch.cat([self.real_batch(), fake.detach()])).chunk(2)
        descend(discriminator, (softplus(-on_real) + softplus(on_fake)).mean())
        if self.steps % self.interval == 0:
            real = self.real_batch().requires_grad_()
            (slope,) = torch.autograd.grad(self.judge(real).sum(), real, create_graph=True)
            penalty = self.gamma / 2 * slope.square().sum() / self.batch
            descend(discriminator, self.interval * penalty)

    def sample_inputs(self, count: int) -> Tensor:
        return fixed_noise(count, LATENT)

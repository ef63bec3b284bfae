"""The usual GANs from noise, on Fashion-MNIST at 28×28."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus
from torch.optim import Optimizer

from examples.trainer.model import NOISE_SIZE, make_discriminator, make_generator

from ..games import descend, fixed_noise
from .base import Recipe, batch_norm, leaky


class Script(Recipe):
    """The alternating loop with the non-saturating loss."""

    latent, batch = 32, 32

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        real, fake = self.real_batch(), self.draw(torch.randn(self.batch, self.latent))
        loss = softplus(-self.judge(real)) + softplus(self.judge(fake.detach()))
        descend(discriminator, loss.mean())
        descend(generator, softplus(-self.judge(fake)).mean())
        self.steps += 1

    def sample_inputs(self, count: int) -> Tensor:
        return fixed_noise(count, self.latent)


class SmallDCGAN(Script):
    """Two convolutions a player, with torch's own first weights."""

    def networks(self) -> tuple[nn.Module, nn.Module]:
        draw = nn.Sequential(
            nn.Linear(self.latent, 32 * 7 * 7, bias=False),
            nn.Unflatten(1, (32, 7, 7)),
            *(batch_norm(32), nn.ReLU(inplace=True)),
            nn.ConvTranspose2d(32, 16, 4, 2, 1, bias=False),
            *(batch_norm(16), nn.ReLU(inplace=True)),
            nn.ConvTranspose2d(16, 1, 4, 2, 1),
            nn.Tanh(),
        )
        judge = nn.Sequential(
            *(nn.Conv2d(1, 16, 4, 2, 1), leaky()),
            *(nn.Conv2d(16, 32, 4, 2, 1, bias=False), batch_norm(32), leaky()),
            nn.Flatten(),
            nn.Linear(32 * 7 * 7, 1),
        )
        return draw, judge


class DCGAN(Script):
    """The textbook's five layers and first weights (Radford et al.), at 32×32 and narrow."""

    latent, widths = 100, (128, 64, 32, 16)

    def __init__(self, seeds: Sequence[int], real: Tensor) -> None:
        super().__init__(seeds, real)
        for layer in (*self.draw.modules(), *self.judge.modules()):
            if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d | nn.BatchNorm2d):
                nn.init.normal_(layer.weight, float(isinstance(layer, nn.BatchNorm2d)), 0.02)

    def networks(self) -> tuple[nn.Module, nn.Module]:
        top, bottom = self.widths[0], self.widths[-1]
        draw = nn.Sequential(
            nn.Unflatten(1, (-1, 1, 1)),
            nn.ConvTranspose2d(self.latent, top, 2, bias=False),
        )
        for a, b in pairwise((*self.widths, 1)):
            draw.extend([batch_norm(a), nn.ReLU(inplace=True)])
            draw.append(nn.ConvTranspose2d(a, b, 4, 2, 1, bias=False))
        judge = nn.Sequential(nn.Conv2d(1, bottom, 4, 2, 1, bias=False), leaky())
        for a, b in pairwise(reversed(self.widths)):
            judge.extend([nn.Conv2d(a, b, 4, 2, 1, bias=False), batch_norm(b), leaky()])
        return draw.append(nn.Tanh()), judge.append(nn.Conv2d(top, 1, 2, bias=False))

    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        return super().sample(weights, count)[..., 2:-2, 2:-2]

    def real_batch(self) -> Tensor:
        return pad(super().real_batch(), (2, 2, 2, 2), value=-1)


class Demo(Script):
    """The example trainer's networks. On 1,797 digits its discriminator can memorise the data."""

    latent, batch = NOISE_SIZE, 64

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return make_generator(1, 8, 32), make_discriminator(1, 8, 32)


class MLP(Script):
    """Two hidden layers of 128 a player."""

    batch = 64

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return _mlp_generator((self.latent, 128, 128)), _mlp_discriminator((128, 128))


class WideMLP(Script):
    """The MLP GAN of many tutorials: up to 1,024 wide, with BatchNorm in the generator."""

    latent = 100

    def networks(self) -> tuple[nn.Module, nn.Module]:
        draw = _mlp_generator((self.latent, 128, 256, 512, 1024), normed=True)
        return draw, _mlp_discriminator((512, 256))


class ClippedWGAN(MLP):
    """Arjovsky et al.: weights clipped to ±0.01, and five critic steps to one of the generator."""

    def networks(self) -> tuple[nn.Module, nn.Module]:
        draw = _mlp_generator((self.latent, 128, 256), normed=True)
        return draw, _mlp_discriminator((128, 128))

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        self.steps += 1
        with torch.set_grad_enabled(self.steps % 5 == 0):
            fake = self.draw(torch.randn(self.batch, self.latent))
        descend(discriminator, (self.judge(fake.detach()) - self.judge(self.real_batch())).mean())
        for weight in self.discriminator[0]:
            weight.data.clamp_(-0.01, 0.01)
        if fake.requires_grad:
            descend(generator, -self.judge(fake).mean())


class LazyR1(Script):
    """No normalisation, and R1 in a step of its own after every 16 (Karras et al.)."""

    gamma, interval = 1.0, 16

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return _decoder(self.latent), _encoder(1)

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        super().step(generator, discriminator)
        if self.steps % self.interval == 0:
            real = self.real_batch().requires_grad_()
            (slope,) = torch.autograd.grad(self.judge(real).sum(), real, create_graph=True)
            penalty = self.gamma / 2 * slope.square().sum() / self.batch
            descend(discriminator, self.interval * penalty)


def _encoder(outputs: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 4, 2, 1), leaky(), nn.Conv2d(16, 16, 4, 2, 1), leaky()),
        *(nn.Flatten(), nn.Linear(16 * 7 * 7, 64), leaky(), nn.Linear(64, outputs)),
    )


def _decoder(inputs: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Linear(inputs, 64), leaky(), nn.Linear(64, 16 * 7 * 7), leaky()),
        *(nn.Unflatten(1, (16, 7, 7)), nn.ConvTranspose2d(16, 16, 4, 2, 1), leaky()),
        *(nn.ConvTranspose2d(16, 1, 4, 2, 1), nn.Tanh()),
    )


def _mlp_generator(sizes: Sequence[int], normed: bool = False) -> nn.Module:
    layers = nn.Sequential()
    for a, b in pairwise(sizes):
        norm = [nn.BatchNorm1d(b, track_running_stats=False)] if normed and layers else []
        layers.extend([nn.Linear(a, b), *norm, leaky()])
    return layers.extend([nn.Linear(sizes[-1], 784), nn.Tanh(), nn.Unflatten(1, (1, 28, 28))])


def _mlp_discriminator(sizes: Sequence[int]) -> nn.Module:
    layers = nn.Sequential(nn.Flatten())
    for a, b in pairwise((784, *sizes)):
        layers.extend([nn.Linear(a, b), leaky()])
    return layers.append(nn.Linear(sizes[-1], 1))

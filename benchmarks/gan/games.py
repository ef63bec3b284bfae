"""The networks and their losses. A game trains every pair of a setting and a seed at once."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, softplus

Weights = list[list[Tensor]]  # one list of tensors for each setting
SLOPE = 0.2


class Game(Protocol):
    """A seed fixes the first weights, the batches and the noise, whatever else is trained."""

    generator: Weights
    discriminator: Weights
    latent: int

    def discriminator_loss(self) -> Tensor:
        """Draws a batch of real and of generated samples."""

    def generator_loss(self) -> Tensor:
        """On the generated samples of the last `discriminator_loss`."""

    def generate(self, weights: list[Tensor], noise: Tensor) -> Tensor:
        """The samples of one setting's generator weights, a row for each seed."""


class StackedMLPs:
    """Many MLP GANs as batched matrix products. A setting's tensor has a row for each seed."""

    def __init__(
        self,
        settings: int,
        seeds: Sequence[int],
        real: Tensor,
        *,
        latent: int,
        hidden: Sequence[int],
        batch: int,
        bounded: bool = False,
        gradient_penalty: float = 0.0,
    ) -> None:
        self.real, self.latent, self.batch = real, latent, batch
        self.bounded, self.gradient_penalty = bounded, gradient_penalty
        self.streams = [torch.Generator().manual_seed(seed) for seed in seeds]
        self.generator_sizes = (latent, *hidden, real.shape[1])
        self.discriminator_sizes = (real.shape[1], *hidden, 1)
        self.generator = self._initial(self.generator_sizes, settings)
        self.discriminator = self._initial(self.discriminator_sizes, settings)

    def discriminator_loss(self) -> Tensor:
        draws = zip(*map(self._draw, self.streams), strict=True)
        real, noise, mix = (torch.stack(draw * len(self.generator)) for draw in draws)
        self.fake = self.generate([_stacked(self.generator)], noise)
        weights, fake = _stacked(self.discriminator), self.fake.detach()
        on_real, on_fake = self._judge(weights, torch.cat([real, fake], dim=1)).chunk(2, dim=1)
        if not self.gradient_penalty:
            return (softplus(-on_real) + softplus(on_fake)).sum() / self.batch
        between = real.lerp(fake, mix).requires_grad_()
        height = self._judge(weights, between).sum()
        (slope,) = torch.autograd.grad(height, between, create_graph=True)
        penalty = self.gradient_penalty * (slope.norm(dim=2) - 1).square()
        return (on_fake - on_real + penalty).sum() / self.batch

    def generator_loss(self) -> Tensor:
        on_fake = self._judge(_stacked(self.discriminator).detach(), self.fake)
        return (-on_fake if self.gradient_penalty else softplus(-on_fake)).sum() / self.batch

    def generate(self, weights: list[Tensor], noise: Tensor) -> Tensor:
        samples = _mlp(weights[0], self.generator_sizes, noise.expand(len(weights[0]), -1, -1))
        return samples.tanh() if self.bounded else samples

    def _judge(self, weights: Tensor, samples: Tensor) -> Tensor:
        return _mlp(weights, self.discriminator_sizes, samples).squeeze(2)

    def _draw(self, stream: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        return (
            self.real[torch.randint(len(self.real), (self.batch,), generator=stream)],
            torch.randn(self.batch, self.latent, generator=stream),
            torch.rand(self.batch, 1, generator=stream),
        )

    def _initial(self, sizes: Sequence[int], settings: int) -> Weights:
        """As nn.Linear starts: uniform within ±1/√inputs."""
        bounds = torch.cat([torch.full(((i + 1) * o,), i**-0.5) for i, o in pairwise(sizes)])
        uniform = torch.stack([torch.rand(len(bounds), generator=s) for s in self.streams])
        return [[((2 * uniform - 1) * bounds).requires_grad_()] for _ in range(settings)]


def _stacked(weights: Weights) -> Tensor:
    return torch.cat([tensor for (tensor,) in weights])


def _mlp(weights: Tensor, sizes: Sequence[int], x: Tensor) -> Tensor:
    """Row n of `weights` holds the matrices and biases of the network that x[n] goes through."""
    parts = weights.split([count for i, o in pairwise(sizes) for count in (i * o, o)], dim=1)
    for layer, (matrix, bias) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        x = leaky_relu(x, SLOPE, inplace=True) if layer else x
        x = torch.baddbmm(bias.unsqueeze(1), x, matrix.unflatten(1, (x.shape[2], -1)))
    return x


class DCGAN:
    """A small DCGAN for 28×28 images, with the non-saturating loss. It holds a single run."""

    latent, batch = 32, 32

    def __init__(self, settings: int, seeds: Sequence[int], real: Tensor) -> None:
        if settings != 1 or len(seeds) != 1:
            raise ValueError(f"Got {settings} settings and seeds {seeds}; pass one of each.")
        torch.manual_seed(seeds[0])
        self.real = real
        self.draw = nn.Sequential(
            nn.Linear(self.latent, 32 * 7 * 7, bias=False),
            nn.Unflatten(1, (32, 7, 7)),
            *(_batch_norm(32), nn.ReLU(inplace=True)),
            nn.ConvTranspose2d(32, 16, 4, 2, 1, bias=False),
            *(_batch_norm(16), nn.ReLU(inplace=True)),
            nn.ConvTranspose2d(16, 1, 4, 2, 1),
            nn.Tanh(),
        )
        self.judge = nn.Sequential(
            nn.Conv2d(1, 16, 4, 2, 1),
            nn.LeakyReLU(SLOPE, inplace=True),
            nn.Conv2d(16, 32, 4, 2, 1, bias=False),
            *(_batch_norm(32), nn.LeakyReLU(SLOPE, inplace=True)),
            nn.Flatten(),
            nn.Linear(32 * 7 * 7, 1),
        )
        self.generator: Weights = [list(self.draw.parameters())]
        self.discriminator: Weights = [list(self.judge.parameters())]

    def discriminator_loss(self) -> Tensor:
        real = self.real[torch.randint(len(self.real), (self.batch,))]
        self.fake = self.draw(torch.randn(self.batch, self.latent))
        return (softplus(-self.judge(real)) + softplus(self.judge(self.fake.detach()))).mean()

    def generator_loss(self) -> Tensor:
        return softplus(-self.judge(self.fake)).mean()

    def generate(self, weights: list[Tensor], noise: Tensor) -> Tensor:
        named = dict(zip(dict(self.draw.named_parameters()), weights, strict=True))
        parts = [torch.func.functional_call(self.draw, named, part) for part in noise.split(250)]
        return torch.cat(parts).unsqueeze(0)


def _batch_norm(channels: int) -> nn.Module:
    # Running statistics would belong to the last weights, and be wrong for averaged ones.
    return nn.BatchNorm2d(channels, track_running_stats=False)

"""A waveform codec under HiFi-GAN's losses, on synthetic vowels."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import l1_loss, leaky_relu
from torch.nn.utils.parametrizations import weight_norm
from torch.optim import Optimizer

from ..games import descend
from ..scores import Score
from .base import Recipe, leaky

RATE, LENGTH = 4000, 240
PERIODS = (2, 3)


def vowels(count: int, seed: int) -> Tensor:
    """Harmonics of a gliding pitch, shaped by two formants, with a little breath."""
    stream = torch.Generator().manual_seed(seed)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(count, *(shape or (1, 1)), generator=stream)

    time, order = torch.arange(LENGTH) / RATE, torch.arange(1, 13)[:, None]
    frequency = order * uniform(100, 260) * (1 + uniform(-1, 1) * time)
    formants = uniform(300, 800), uniform(900, 1700)
    height = sum(1 / (1 + ((frequency - centre) / 120) ** 2) for centre in formants)
    angle = 2 * math.pi * frequency.cumsum(2) / RATE + order * uniform(0, 2 * math.pi)
    wave = (height * (frequency < RATE / 2) * angle.sin()).sum(1, keepdim=True)
    breath = 0.003 * torch.randn(count, 1, LENGTH, generator=stream)
    return uniform(0.2, 0.9) * wave / wave.abs().amax(2, keepdim=True) + breath


def spectral_distance(fake: Tensor, real: Tensor) -> Tensor:
    """L1 between log spectrograms at two resolutions, in the place of the mel loss."""
    both, distance = torch.cat([fake, real]).squeeze(1), fake.new_zeros(())
    for size in (32, 120):
        frames = both.unfold(1, size, size // 2) * torch.hann_window(size)
        power = torch.view_as_real(torch.fft.rfft(frames)).square().sum(-1)
        of_fake, of_real = (power + 1e-2).log().chunk(2)
        distance = distance + l1_loss(of_fake, of_real) / 4
    return distance


def score(unseen: Tensor, samples: Tensor) -> Score:
    return {"distance": spectral_distance(samples, unseen[: len(samples)]).item()}


class PeriodCritic(nn.Module):
    """Judges every ``period``-th sample, and returns each layer's features."""

    def __init__(self, period: int) -> None:
        super().__init__()
        self.period = period
        convolutions = [nn.Conv1d(a, b, 5, 3, 2) for a, b in pairwise((1, 8, 16))]
        self.layers = nn.ModuleList(map(weight_norm, [*convolutions, nn.Conv1d(16, 1, 3, 1, 1)]))

    def forward(self, wave: Tensor) -> list[Tensor]:
        x = wave.view(len(wave), -1, self.period).mT.flatten(0, 1)[:, None]
        features: list[Tensor] = []
        for layer in self.layers:
            x = layer(leaky_relu(x, 0.1) if features else x)
            features.append(x)
        return features


class Codec(Recipe):
    """Least squares, feature matching ×2 and the spectral loss ×45, with weight norm throughout."""

    batch = 8

    def networks(self) -> tuple[nn.Module, nn.Module]:
        down = [nn.Conv1d(1, 24, 16, 4, 6), nn.Conv1d(24, 32, 8, 4, 2), nn.Conv1d(32, 12, 3, 1, 1)]
        up = [nn.ConvTranspose1d(32, 24, 8, 4, 2), nn.ConvTranspose1d(24, 1, 16, 4, 6)]
        layers = map(weight_norm, [*down, nn.Conv1d(12, 32, 3, 1, 1), *up])
        draw = nn.Sequential(*[part for layer in layers for part in (layer, leaky())][:-1])
        return draw.append(nn.Tanh()), nn.ModuleList(map(PeriodCritic, PERIODS))

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        real = self.real_batch()
        fake = self.draw(real)
        verdicts = [layers[-1] for layers in self._judged(real, fake.detach())]
        losses = [((1 - on_real) ** 2 + on_fake**2).mean() for on_real, on_fake in verdicts]
        descend(discriminator, torch.stack(losses).sum())
        loss = 45 * spectral_distance(fake, real)
        for layers in self._judged(real, fake):
            loss = loss + ((1 - layers[-1][1]) ** 2).mean()
            loss = loss + 2 * sum(l1_loss(on_fake, on_real.detach()) for on_real, on_fake in layers)
        descend(generator, loss)

    def _judged(self, real: Tensor, fake: Tensor) -> list[list[tuple[Tensor, ...]]]:
        """For each critic and layer, the features of the real and of the fake waves."""
        both = torch.cat([real, fake])
        return [[layer.chunk(2) for layer in critic(both)] for critic in self.judge.children()]

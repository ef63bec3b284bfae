"""Vocos, a vocoder from mel spectrograms, as the package vocos has it.

Networks: its 8 ConvNeXt blocks and inverse-STFT head, with 64 channels in the place of 512, and
its period and resolution discriminators at their depth, but narrower: two periods of five, and
one resolution of three, in one band. Its window is a quarter as long, at a third of the rate.
Loss: its hinge, feature matching and 45 of its mel loss, with 0.1 for the resolution discriminator.
Published: AdamW at 0.0005 with betas of (0.8, 0.9) and a cosine to zero, in vocos.yaml.
Unlike its trainer, a step shows the same fakes to both players.
"""

from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import nn
from torch.optim import Optimizer

from ..games import descend
from ..recipes.base import Recipe
from .loading import imported, narrowed
from .speech import RATE

WIDTH, BLOCKS, WINDOW, HOP, MELS = 64, 8, 256, 64, 40
PERIODS, PERIOD_WIDTHS = (2, 3), {32: 4, 128: 8, 512: 16, 1024: 16}
RESOLUTIONS, RESOLUTION_WIDTH = (256,), 4
SHARES = (1.0, 0.1)  # of the period and of the resolution discriminators, in both losses


def _vocos(name: str) -> Any:
    return imported(f"vocos.{name}", bare=["vocos"], unused=["encodec"])


class Vocos(Recipe):
    batch = 4

    def networks(self) -> tuple[nn.Module, nn.Module]:
        losses, critics = _vocos("loss"), _vocos("discriminators")
        self.mel_loss = losses.MelSpecReconstructionLoss(RATE, WINDOW, HOP, MELS)
        self.critic_loss, self.fooling_loss = losses.DiscriminatorLoss(), losses.GeneratorLoss()
        self.feature_loss = losses.FeatureMatchingLoss()
        draw = nn.Sequential(
            _vocos("feature_extractors").MelSpectrogramFeatures(RATE, WINDOW, HOP, MELS),
            _vocos("models").VocosBackbone(MELS, WIDTH, 3 * WIDTH, BLOCKS),
            _vocos("heads").ISTFTHead(WIDTH, WINDOW, HOP, padding="center"),
        )
        with mock.patch.object(critics, "Conv2d", narrowed(nn.Conv2d, PERIOD_WIDTHS)):
            periodic = critics.MultiPeriodDiscriminator(PERIODS)
        narrow = partial(critics.DiscriminatorR, channels=RESOLUTION_WIDTH, bands=[(0, 1)])
        with mock.patch.object(critics, "DiscriminatorR", narrow):
            spectral = critics.MultiResolutionDiscriminator(RESOLUTIONS)
        return draw, nn.ModuleList([periodic, spectral])

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        real = self.real_batch()
        fake, loss = self.draw(real), torch.zeros(1)
        for share, critics in zip(SHARES, self.judge.children(), strict=True):
            on_real, on_fake, *_ = critics(real, fake.detach())
            loss = loss + share * self.critic_loss(on_real, on_fake)[0] / len(on_real)
        descend(discriminator, loss)
        loss = 45 * self.mel_loss(fake, real)
        for share, critics in zip(SHARES, self.judge.children(), strict=True):
            _, on_fake, *features = critics(real, fake)
            both = self.fooling_loss(on_fake)[0] + self.feature_loss(*features)
            loss = loss + share * both / len(on_fake)
        descend(generator, loss)

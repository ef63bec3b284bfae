"""What the recipes share: a single run, and some layers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import l1_loss
from torch.optim import Optimizer

from ..games import SLOPE, Weights

SIDE = 16


class Recipe:
    """One run of two networks. The samples are what ``draw`` makes of the held-out inputs."""

    batch = 16

    def __init__(self, seeds: Sequence[int], real: Tensor, unseen: Tensor | None = None) -> None:
        (seed,) = seeds
        torch.manual_seed(seed)
        self.real, self.unseen, self.steps = real, real if unseen is None else unseen, 0
        self.draw, self.judge = self.networks()
        self.generator: Weights = [list(self.draw.parameters())]
        self.discriminator: Weights = [list(self.judge.parameters())]

    def networks(self) -> tuple[nn.Module, nn.Module]:
        raise NotImplementedError

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        raise NotImplementedError

    def real_batch(self) -> Tensor:
        return self.real[torch.randint(len(self.real), (self.batch,))]

    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        named = dict(zip(dict(self.draw.named_parameters()), weights, strict=True))
        parts = self.sample_inputs(count).split(250)
        return torch.cat([torch.func.functional_call(self.draw, named, part) for part in parts])

    def sample_inputs(self, count: int) -> Tensor:
        return self.unseen[:count]


def leaky() -> nn.Module:
    return nn.LeakyReLU(SLOPE, inplace=True)


def batch_norm(channels: int) -> nn.Module:
    # Running statistics would belong to the last weights, and be wrong for averaged ones.
    return nn.BatchNorm2d(channels, track_running_stats=False)


def patch_critic(channels: int) -> nn.Module:
    """The PatchGAN of pix2pix, which VQGAN also uses."""
    return nn.Sequential(
        *(nn.Conv2d(channels, 16, 4, 2, 1), leaky()),
        *(nn.Conv2d(16, 32, 4, 2, 1, bias=False), batch_norm(32), leaky()),
        nn.Conv2d(32, 1, 3, 1, 1),
    )


def perceptual_loss(classifier: nn.Sequential, fake: Tensor, real: Tensor) -> Tensor:
    """L1 between the two convolutional layers of a classifier, which stands in for VGG."""
    loss = fake.new_zeros(())
    for layer in (classifier[:2], classifier[2:4]):
        fake, real = layer(fake), layer(real)
        loss = loss + l1_loss(fake, real)
    return loss

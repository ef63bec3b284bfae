"""SPADE, which paints an image from a map of labels and a style, as the package MONAI has it.

Networks: its SPADENet of four levels with the encoder of styles, at a quarter to half of the width,
and the first of its two patch discriminators, since the second needs larger images. The images are
enlarged to 32×32 for them. The map is an 8×8 silhouette: a finer one would give the image away.
Loss: its hinge, a perceptual loss, 0.01 of feature matching and 0.00001 of the KL divergence.
Published: Adam at 0.0002 with torch's betas, and twice that lr for the discriminator, in the
tutorial 2d_spade_vae.py. Unlike there, a step shows the same fakes to both players.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, l1_loss
from torch.optim import Optimizer

from ..games import descend
from ..recipes.base import SIDE
from .loading import imported
from .pictures import Paired

WIDTHS, HIDDEN, STYLE, CRITIC_WIDTH, CRITIC_LAYERS = (8, 16, 16, 32), 16, 16, 8, 3
LABELS = 2


def _enlarged(images: Tensor) -> Tensor:
    return interpolate(images / 2 + 0.5, scale_factor=2)


def _labels(images: Tensor) -> Tensor:
    inside = interpolate((avg_pool2d(images, 4) > 0.1).float(), scale_factor=4)
    return torch.cat([1 - inside, inside], dim=1)


class Painter(nn.Module):
    """From an image's labels and its style. It leaves the style's KL divergence in ``loss``."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> Tensor:
        fake, mean, log_variance = self.network(_labels(images), images)
        self.loss = (mean.square() + log_variance.exp() - log_variance - 1).sum() / 2
        return fake


def _small(images: Tensor) -> Tensor:
    return 2 * avg_pool2d(images, 2) - 1


class SPADE(Paired):
    batch = 6
    draw: Painter

    def networks(self) -> tuple[nn.Module, nn.Module]:
        nets, side = imported("monai.networks.nets"), 2 * SIDE
        self.gan_loss = imported("monai.losses").PatchAdversarialLoss("sum", "hinge")
        draw = nets.SPADENet(2, 1, 1, LABELS, [side, side], list(WIDTHS), STYLE, True, HIDDEN)
        judge = nets.MultiScalePatchDiscriminator(
            *(1, CRITIC_LAYERS, 2, CRITIC_WIDTH, LABELS + 1, LABELS + 1),
            kernel_size=3,
            norm="INSTANCE",
            minimum_size_im=side,
        )
        return Painter(draw), judge

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        real = _enlarged(self.real_batch())
        fake, labels = self.draw(real), _labels(real)
        (on_real, (of_real,)), (on_fake, (of_fake,)) = (
            self.judge(torch.cat([images, labels], dim=1)) for images in (real, fake)
        )
        matching = sum(l1_loss(a, b.detach()) for a, b in zip(of_fake, of_real, strict=True))
        loss = self.gan_loss(on_fake, True, for_discriminator=False) + 0.01 * matching
        loss = loss + self.perceptual_loss(_small(fake), _small(real)) + 1e-5 * self.draw.loss
        descend(generator, loss)
        on_fake, _ = self.judge(torch.cat([fake.detach(), labels], dim=1))
        loss = self.gan_loss(on_real, True, for_discriminator=True)
        descend(discriminator, loss + self.gan_loss(on_fake, False, for_discriminator=True))

    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # The noise of the styles is an input too.
            return _small(super().sample(weights, count))

    def sample_inputs(self, count: int) -> Tensor:
        return _enlarged(self.unseen[:count])

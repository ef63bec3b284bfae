"""Paired translation of images."""

import torch
from torch import Tensor, nn
from torch.nn.functional import l1_loss, pad, softplus
from torch.optim import Optimizer

from ..games import descend
from .base import Recipe, batch_norm, leaky, patch_critic


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.down = nn.Conv2d(1, 16, 4, 2, 1)
        self.inner = nn.Sequential(
            *(nn.LeakyReLU(0.2), nn.Conv2d(16, 32, 4, 2, 1, bias=False), batch_norm(32), leaky()),
            *(nn.Conv2d(32, 32, 4, 2, 1), nn.ReLU()),
            *(nn.ConvTranspose2d(32, 32, 4, 2, 1, bias=False), batch_norm(32), nn.ReLU()),
            *(nn.ConvTranspose2d(32, 16, 4, 2, 1, bias=False), batch_norm(16)),
        )
        self.up = nn.Sequential(nn.ReLU(), nn.ConvTranspose2d(32, 1, 4, 2, 1), nn.Tanh())

    def forward(self, x: Tensor) -> Tensor:
        x = self.down(x)
        return self.up(torch.cat([x, self.inner(x)], dim=1))


def edges(images: Tensor) -> Tensor:
    """A line drawing: 1 where a pixel differs much from the one before it, and −1 elsewhere."""
    framed = pad(images, (1, 0, 1, 0), value=-1)
    contrast = torch.hypot(images - framed[..., 1:, :-1], images - framed[..., :-1, 1:])
    return 2.0 * (contrast > 0.4) - 1


class Translation(Recipe):
    """pix2pix from drawings to clothes: a U-Net, a conditional PatchGAN, and L1 ×100."""

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return UNet(), patch_critic(2)

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        real = self.real_batch()
        drawing = edges(real)
        fake = self.draw(drawing)
        true, false = torch.cat([drawing, real], dim=1), torch.cat([drawing, fake], dim=1)
        loss = softplus(-self.judge(true)) + softplus(self.judge(false.detach()))
        descend(discriminator, loss.mean() / 2)
        descend(generator, softplus(-self.judge(false)).mean() + 100 * l1_loss(fake, real))

    def sample_inputs(self, count: int) -> Tensor:
        return edges(self.unseen[:count])

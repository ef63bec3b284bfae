"""Images from images: a tokenizer, super-resolution and paired translation."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, l1_loss, mse_loss, pad, relu, softplus
from torch.nn.utils import spectral_norm
from torch.optim import Optimizer

from ..games import descend
from .base import Recipe, batch_norm, leaky, patch_critic, perceptual_loss


class Perceiving(Recipe):
    """A recipe with a perceptual loss, from another classifier than the one that scores it."""

    def __init__(self, seeds: Sequence[int], real: Tensor, unseen: Tensor, eye: nn.Sequential):
        super().__init__(seeds, real, unseen)
        self.eye = eye

    def reconstruction_loss(self, fake: Tensor, real: Tensor) -> Tensor:
        return l1_loss(fake, real) + perceptual_loss(self.eye, fake, real)


class Quantiser(nn.Module):
    """The nearest code, with a straight-through gradient. It leaves its own loss in ``loss``."""

    def __init__(self, codes: int, size: int) -> None:
        super().__init__()
        self.codebook = nn.Parameter(torch.empty(codes, size).uniform_(-1 / codes, 1 / codes))

    def forward(self, x: Tensor) -> Tensor:
        x = x.movedim(1, -1)
        nearest = self.codebook[torch.cdist(x.detach(), self.codebook.detach()).argmin(-1)]
        self.loss = mse_loss(nearest.detach(), x) + 0.25 * mse_loss(nearest, x.detach())
        return (x + (nearest - x).detach()).movedim(-1, 1)


class Tokenizer(Perceiving):
    """VQGAN: the discriminator joins late, and its weight follows the ratio of two gradients."""

    late = 500

    def networks(self) -> tuple[nn.Module, nn.Module]:
        def normed(layer: nn.Module, channels: int) -> tuple[nn.Module, ...]:
            return layer, nn.GroupNorm(4, channels), nn.SiLU()

        self.quantiser, self.last = Quantiser(64, 4), nn.Conv2d(8, 1, 3, 1, 1)
        draw = nn.Sequential(
            *normed(nn.Conv2d(1, 16, 4, 2, 1), 16),
            *normed(nn.Conv2d(16, 32, 4, 2, 1), 32),
            *(nn.Conv2d(32, 4, 1), self.quantiser),
            *normed(nn.Conv2d(4, 32, 3, 1, 1), 32),
            *normed(nn.ConvTranspose2d(32, 16, 4, 2, 1), 16),
            *normed(nn.ConvTranspose2d(16, 8, 4, 2, 1), 8),
            self.last,
        )
        return draw, patch_critic(1)

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        self.steps += 1
        real = self.real_batch()
        fake = self.draw(real)
        loss = self.reconstruction_loss(fake, real)
        if self.steps <= self.late:
            descend(generator, loss + self.quantiser.loss)
            # The recipe multiplies the discriminator's loss by zero, and steps all the same.
            descend(discriminator, 0 * torch.stack([p.sum() for p in self.discriminator[0]]).sum())
            return
        adversarial = -self.judge(fake).mean()
        own, other = (
            torch.autograd.grad(each, self.last.weight, retain_graph=True)[0].norm()
            for each in (loss, adversarial)
        )
        weight = 0.8 * (own / (other + 1e-4)).clamp(max=1e4)
        descend(generator, loss + weight * adversarial + self.quantiser.loss)
        hinge = relu(1 - self.judge(real)) + relu(1 + self.judge(fake.detach()))
        descend(discriminator, hinge.mean() / 2)


class Upscaler(nn.Module):
    """Four times as large: a residual over the nearest neighbour."""

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(nn.Conv2d(1, 32, 3, 1, 1), leaky(), nn.Conv2d(32, 32, 3, 1, 1), leaky()),
            *(nn.Conv2d(32, 32, 3, 1, 1), leaky(), nn.Conv2d(32, 16, 3, 1, 1), nn.PixelShuffle(4)),
        )

    def forward(self, small: Tensor) -> Tensor:
        return self.body(small) + interpolate(small, scale_factor=4)


class SuperResolution(Perceiving):
    """Real-ESRGAN: L1, a perceptual loss and 0.1 of the adversarial one, with spectral norm."""

    def networks(self) -> tuple[nn.Module, nn.Module]:
        judge = nn.Sequential(
            *(nn.Conv2d(1, 16, 4, 2, 1), leaky(), spectral_norm(nn.Conv2d(16, 32, 4, 2, 1))),
            *(leaky(), nn.Conv2d(32, 1, 3, 1, 1)),
        )
        return Upscaler(), judge

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        real = self.real_batch()
        fake = self.draw(avg_pool2d(real, 4))
        adversarial = softplus(-self.judge(fake)).mean()
        descend(generator, self.reconstruction_loss(fake, real) + 0.1 * adversarial)
        on_real, on_fake = self.judge(torch.cat([real, fake.detach()])).chunk(2)
        descend(discriminator, (softplus(-on_real) + softplus(on_fake)).mean())

    def sample_inputs(self, count: int) -> Tensor:
        return avg_pool2d(self.unseen[:count], 4)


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

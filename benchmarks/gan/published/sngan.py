"""SNGAN from noise, as the package torch-mimicry has it.

Networks: its residual generator and spectrally normalised discriminator for 32×32, with 16
channels in the place of 256 and 128. The generator starts from 2×2, and so ends at 16×16.
Loss: its hinge, with five steps of the discriminator for each of the generator.
Published: Adam at 0.0002 with betas of (0, 0.9), falling linearly to zero, in sngan_example.py.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..games import descend, fixed_noise
from ..recipes.base import SIDE, Recipe
from .loading import imported
from .pictures import coloured

LATENT, WIDTH, CRITIC_STEPS = 128, 16, 5


class SNGAN(Recipe):
    batch = 8
    draw: Any
    judge: Any

    def networks(self) -> tuple[nn.Module, nn.Module]:
        bare = "torch_mimicry", "torch_mimicry.nets"
        nets = imported("torch_mimicry.nets.sngan.sngan_32", bare)
        return nets.SNGANGenerator32(LATENT, WIDTH, SIDE // 8), nets.SNGANDiscriminator32(WIDTH)

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        for _ in range(CRITIC_STEPS):
            with torch.no_grad():
                fake = self.draw.generate_images(self.batch)
            verdicts = self.judge(torch.cat([coloured(self.real_batch()), fake]))
            descend(discriminator, self.judge.compute_gan_loss(*verdicts.chunk(2)))
        on_fake = self.judge(self.draw.generate_images(self.batch))
        descend(generator, self.draw.compute_gan_loss(on_fake))

    def sample_inputs(self, count: int) -> Tensor:
        return fixed_noise(count, LATENT)

"""VQGAN, as the package taming-transformers has it.

Networks: its encoder, quantiser, decoder and PatchGAN as in imagenet_vqgan.yaml, with two residual
blocks a level and attention at the lowest. They have 8 channels in the place of 128 and 64.
The images are small, so there are three of the five levels, and the PatchGAN has one layer less.
Loss: its VQLPIPSWithDiscriminator, with the adaptive weight. Until the discriminator's start, its
loss is multiplied by zero and its optimizer steps all the same.
Published: Adam with betas of (0.5, 0.9), at 0.0000045 times the batch.
Unlike its trainer, a step shows the same fakes to both players.
"""

import contextlib
import io
from typing import Any
from unittest import mock

from torch import Tensor, nn
from torch.optim import Optimizer

from ..games import descend
from ..recipes.base import SIDE
from .loading import imported
from .pictures import Paired, coloured

WIDTH, LEVELS, CODES, CODE_SIZE = 8, (1, 2, 2), 256, 8


class Autoencoder(nn.Module):
    """The parts of the package's VQModel, which itself needs an old Lightning."""

    def __init__(self) -> None:
        super().__init__()
        parts = imported("taming.modules.diffusionmodules.model")
        shape: dict[str, Any] = {"ch": WIDTH, "ch_mult": LEVELS, "num_res_blocks": 2}
        shape |= {"resolution": SIDE, "attn_resolutions": [SIDE >> len(LEVELS) - 1]}
        shape |= {"in_channels": 3, "out_ch": 3, "z_channels": CODE_SIZE, "double_z": False}
        # Its norms have 32 groups, which is a quarter of the published width.
        with mock.patch.object(parts, "Normalize", lambda n: nn.GroupNorm(WIDTH // 4, n, 1e-6)):
            self.encoder, self.decoder = parts.Encoder(**shape), parts.Decoder(**shape)
        quantiser = imported("taming.modules.vqvae.quantize").VectorQuantizer
        self.quantiser = quantiser(CODES, CODE_SIZE, beta=0.25)
        self.before, self.after = (nn.Conv2d(CODE_SIZE, CODE_SIZE, 1) for _ in range(2))

    def forward(self, images: Tensor) -> Tensor:
        codes, self.codebook_loss, _ = self.quantiser(self.before(self.encoder(images)))
        return self.decoder(self.after(codes))


class VQGAN(Paired):
    batch, start = 8, 400
    draw: Any

    def networks(self) -> tuple[nn.Module, nn.Module]:
        losses = imported("taming.modules.losses.vqperceptual", unused=["taming.util"])
        with mock.patch.object(losses, "LPIPS"), contextlib.redirect_stdout(io.StringIO()):
            draw = Autoencoder()
            self.loss = losses.VQLPIPSWithDiscriminator(
                self.start, disc_num_layers=2, disc_weight=0.8, disc_ndf=WIDTH
            )
        self.loss.perceptual_loss = self.perceptual_loss
        return draw, self.loss.discriminator

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        real = coloured(self.real_batch())
        fake, last_layer = self.draw(real), self.draw.decoder.conv_out.weight
        for index, optimizer in enumerate((generator, discriminator)):
            loss, _ = self.loss(self.draw.codebook_loss, real, fake, index, self.steps, last_layer)
            descend(optimizer, loss)
        self.steps += 1

    def sample_inputs(self, count: int) -> Tensor:
        return coloured(self.unseen[:count])

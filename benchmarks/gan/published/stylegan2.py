"""StyleGAN2 from noise, as the package stylegan2-pytorch has it.

Networks: the mapping of 8 layers, the generator of 3 blocks and the residual discriminator of 4
that the package builds for 16×16, with its initialisation. The capacity is 4 in the place of 16,
with at most 32 channels and a latent of 64 in the place of 512.
Loss: its hinge, with its gradient penalty on real and fake images at every fourth step, and mixed
styles nine times in ten. Its path penalty begins at step 5,000, which is after the end.
Published: Adam at 0.0002 with betas of (0.5, 0.9), and 1.5 times that lr for the discriminator.
These are the defaults of its command line, in cli.py, and of its class StyleGAN2.
Unlike its trainer, a step shows the same fakes to both players.
"""

from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..games import descend, fixed_noise
from ..recipes.base import SIDE, Recipe
from .loading import imported
from .pictures import coloured

LATENT, CAPACITY, WIDEST = 64, 4, 32
# The package's 0.1 suits a latent of 512. With it, these narrow layers would fade every style out.
MAPPING_GAIN = 0.25


def _package() -> Any:
    # The module asks for a GPU as it is imported, though its networks need none. Its dependencies
    # come first, so that they learn the truth.
    for dependency in ("torchvision", "kornia", "einops"):
        imported(dependency)
    with mock.patch("torch.cuda.is_available", return_value=True):
        unused = "aim", "fire", "vector_quantize_pytorch"
        return imported("stylegan2_pytorch.stylegan2_pytorch", unused=unused)


class Styled(nn.Module):
    """The mapping and the generator as one player. Its pixels are in [0, 1]."""

    def __init__(self, mapping: nn.Module, synthesis: Any) -> None:
        super().__init__()
        self.mapping, self.synthesis, self.depth = mapping, synthesis, synthesis.num_layers

    def forward(self, latents: Tensor, crossover: int = 0) -> Tensor:
        """The blocks before `crossover` take the style of the previous latent in the batch."""
        style = self.mapping(latents)
        styles = [style.roll(1, 0)] * crossover + [style] * (self.depth - crossover)
        return self.synthesis(torch.stack(styles, dim=1), torch.rand(len(latents), SIDE, SIDE, 1))


class StyleGAN2(Recipe):
    batch = 16

    def networks(self) -> tuple[nn.Module, nn.Module]:
        self.package = _package()
        with mock.patch.object(self.package.StyleGAN2, "cuda"):
            model = self.package.StyleGAN2(
                SIDE, LATENT, WIDEST, network_capacity=CAPACITY, lr_mlp=MAPPING_GAIN
            )
        self.depth = model.G.num_layers
        return Styled(model.S, model.G), model.D

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        is_penalised, self.steps = self.steps % 4 == 0, self.steps + 1
        crossover = int(torch.randint(self.depth, ())) if torch.rand(()) < 0.9 else 0
        fake = self.draw(torch.randn(self.batch, LATENT), crossover)
        both = torch.cat([fake.detach(), coloured(self.real_batch()) / 2 + 0.5])
        verdicts, _ = self.judge(both.requires_grad_(is_penalised))
        loss = self.package.hinge_loss(*verdicts.chunk(2))
        if is_penalised:  # The package adds up a mean over the real and one over the fake images.
            loss = loss + 2 * self.package.gradient_penalty(both, verdicts)
        descend(discriminator, loss)
        descend(generator, self.package.gen_hinge_loss(self.judge(fake)[0], None))

    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)  # The noise of the pixels is an input too.
            return 2 * super().sample(weights, count) - 1

    def sample_inputs(self, count: int) -> Tensor:
        return fixed_noise(count, LATENT)

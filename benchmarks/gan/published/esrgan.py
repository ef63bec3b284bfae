"""Real-ESRGAN's super-resolution by four, as the package BasicSR has it.

Networks: its RRDBNet of 23 blocks, which is 351 convolutions, and its spectrally normalised U-Net
discriminator, with 8 channels in the place of 64. As published, the generator starts from weights
that were trained on L1 alone, and the discriminator is fresh.
Loss: L1, a perceptual loss, and 0.1 of its GANLoss. The only degradation is the smaller size.
Published: Adam at a constant 0.0001 with betas of (0.9, 0.99), in train_realesrgan_x4plus.yml.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, l1_loss
from torch.optim import Optimizer

from ..games import descend
from .loading import imported
from .pictures import Paired, coloured

WIDTH, BLOCKS, SCALE = 8, 23, 4
PRETRAINING_STEPS = 1000
# Stored, since another CPU's rounding gives other weights. Without it, they are trained anew.
PRETRAINED = Path(__file__).with_name("esrgan_generator.pt")


def _basicsr(name: str) -> Any:
    bare = "basicsr", "basicsr.archs", "basicsr.losses"
    unused = "cv2", "distutils.version", "basicsr.ops.dcn", "basicsr.utils.diffjpeg"
    return imported(f"basicsr.{name}", bare, unused)


@contextlib.contextmanager
def _without_onednn() -> Iterator[None]:
    """On so many tiny convolutions, with channels last, torch's own kernels take half the time."""
    onednn: Any = torch.backends.mkldnn
    before, onednn.enabled = onednn.enabled, False
    try:
        with torch.backends.nnpack.flags(enabled=False):
            yield
    finally:
        onednn.enabled = before


def _in_unit_range(images: Tensor) -> Tensor:
    return coloured(images).contiguous(memory_format=torch.channels_last) / 2 + 0.5


class RealESRGAN(Paired):
    batch = 8

    def networks(self) -> tuple[nn.Module, nn.Module]:
        self.gan_loss = _basicsr("losses.gan_loss").GANLoss("vanilla", loss_weight=0.1)
        draw = _basicsr("archs.rrdbnet_arch").RRDBNet(3, 3, SCALE, WIDTH, BLOCKS, WIDTH // 2)
        judge = _basicsr("archs.discriminator_arch").UNetDiscriminatorSN(3, WIDTH)
        if not PRETRAINED.exists():
            with torch.random.fork_rng(devices=[]):
                self._pretrain(draw)
        flat, weights = torch.load(PRETRAINED), list(draw.parameters())
        for weight, part in zip(weights, flat.split([w.numel() for w in weights]), strict=True):
            weight.detach().copy_(part.view_as(weight))
        return draw, judge

    @_without_onednn()
    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        real = _in_unit_range(self.real_batch())
        fake = self.draw(avg_pool2d(real, SCALE))
        loss = l1_loss(fake, real) + self.perceptual_loss(2 * fake - 1, 2 * real - 1)
        descend(generator, loss + self.gan_loss(self.judge(fake), True))
        on_real, on_fake = self.judge(torch.cat([real, fake.detach()])).chunk(2)
        loss = self.gan_loss(on_real, True, is_disc=True)
        descend(discriminator, loss + self.gan_loss(on_fake, False, is_disc=True))

    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        return 2 * super().sample(weights, count) - 1

    def sample_inputs(self, count: int) -> Tensor:
        return avg_pool2d(_in_unit_range(self.unseen[:count]), SCALE)

    @_without_onednn()
    def _pretrain(self, draw: nn.Module) -> None:
        optimizer = torch.optim.Adam(draw.parameters(), betas=(0.9, 0.99), fused=True)
        for step in range(PRETRAINING_STEPS):
            share = step / PRETRAINING_STEPS
            optimizer.param_groups[0]["lr"] = 2e-3 * min(20 * share, 1 - share)
            real = _in_unit_range(self.real_batch())
            descend(optimizer, l1_loss(draw(avg_pool2d(real, SCALE)), real))
        torch.save(nn.utils.parameters_to_vector(draw.parameters()).detach().half(), PRETRAINED)

"""What a run leaves in its folder: losses, quality figures, a picture and a checkpoint."""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import checkpoints
from .flags import REMEMBERED, SETTINGS
from .images.data import to_unit_range
from .images.listing import RUN_PICTURE
from .loop import Gan
from .model import NOISE_SIZE
from .preparation import Run
from .samples import pixel_frechet_distance, save_png, side_by_side, thumbnails

EVALUATION_SAMPLES, PART = 2048, 128
LOG_EVERY, MONITOR_EVERY = 20, 100  # steps


class Records:
    """Every process makes one, because it draws random numbers. Only rank 0 writes."""

    def __init__(self, run: Run, gan: Gan, device: torch.device) -> None:
        self.run, self.gan = run, gan
        self.noise = torch.randn(EVALUATION_SAMPLES, NOISE_SIZE).to(device)
        self.real_indices = torch.randperm(len(run.images))[:EVALUATION_SAMPLES]

    @cached_property
    def real(self) -> tuple[Tensor, Tensor]:
        parts = self.real_indices.split(PART)
        return preview(to_unit_range(self.run.images[part]) for part in parts)

    def show(self, writer: Any, step: int) -> str:
        """Write the quality figures and the picture. Returns the picture's figure, in words."""
        # MinimaxSOAP skips gradients that are not finite, so the images alone may look well.
        for player, network in self.gan.networks.items():
            if not all(weight.isfinite().all() for weight in network.parameters()):
                raise FloatingPointError(f"The {player}'s weights are not finite.")
        real, real_small = self.real
        for point, generator in self.gan.generators().items():
            fake, small = preview(generator(noise) for noise in self.noise.split(PART))
            if not small.isfinite().all():
                raise FloatingPointError("The generator's images are not finite.")
            distance = pixel_frechet_distance(small, real_small)
            writer.add_scalar(f"pixel_frechet_distance/{point}", distance, step)
        title = f"Generated: {self.run.flags.optimizer}, {step:,} steps"
        picture = side_by_side({title: fake, "Real": real})
        save_png(picture, self.run.flags.out / RUN_PICTURE)
        writer.add_image("samples", np.array(picture), step, dataformats="HWC")
        return f"pixel Frechet distance {distance:.3g} at the moving average"

    def save(self, step: int) -> None:
        checkpoint = {
            **self.gan.state_dict(),
            "step": step,
            "random_state": torch.get_rng_state(),
            "flags": {name: getattr(self.run.flags, name) for name in SETTINGS + REMEMBERED},
            "images_checksum": self.run.images_checksum,
        }
        checkpoints.save(checkpoint, self.run.flags.out)


def preview(parts: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The first part whole, and thumbnails of all: 2,048 large images would take gigabytes."""
    first = next(rest := iter(parts))
    return first.cpu(), torch.cat([thumbnails(part) for part in chain([first], rest)])

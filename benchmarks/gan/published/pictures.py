"""Fashion-MNIST at 16×16 for networks that expect colour, and the two judges of their samples."""

import functools
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ..arenas import Arena, small_fashion, small_score
from ..data import Sources
from ..recipes.base import Recipe, perceptual_loss
from ..scores import FrechetScore, Score, frechet_distance, trained_classifier

SAMPLES, PAIRS = 1000, 400
DINO_SIDE, DINO_SAMPLES = 56, PAIRS  # Sixteen patches an image are what one core can afford.


@functools.cache
def dinov2() -> nn.Module:
    from transformers import Dinov2Model

    return Dinov2Model.from_pretrained("facebook/dinov2-small").eval()


class DinoScore:
    """The Fréchet distance in DINOv2's class token. So few samples bias it upward."""

    def __init__(self, real: Tensor) -> None:
        self.real = real

    def __call__(self, samples: Tensor) -> Score:
        if not samples.isfinite().all():
            return {"dinov2": math.inf}
        return {"dinov2": frechet_distance(*self._target, *self._moments(samples[:DINO_SAMPLES]))}

    @functools.cached_property
    def _target(self) -> tuple[Tensor, Tensor]:
        return self._moments(self.real)

    @staticmethod
    @torch.no_grad()
    def _moments(images: Tensor) -> tuple[Tensor, Tensor]:
        parts = standardised(images, DINO_SIDE).split(50)
        features = torch.cat([dinov2()(part).pooler_output for part in parts]).double()
        return features.mean(dim=0), features.T.cov()


def standardised(images: Tensor, side: int) -> Tensor:
    """As DINOv2 has seen its images: in colour, and with the mean and the spread of ImageNet's."""
    large = interpolate(coloured(images), side, mode="bicubic").clamp(-1, 1) / 2 + 0.5
    mean, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    return (large - mean) / spread


def coloured(images: Tensor) -> Tensor:
    return images.expand(-1, 3, -1, -1).contiguous()


def grey(images: Tensor) -> Tensor:
    return images.mean(dim=1, keepdim=True)


class Paired(Recipe):
    """Images from images. The packages' perceptual losses need VGG, which one core cannot afford.

    A small classifier takes its place, and is not the one that scores the samples.
    """

    def __init__(self, seeds: Sequence[int], real: Tensor, unseen: Tensor, eye: nn.Sequential):
        self.eye = eye
        super().__init__(seeds, real, unseen)

    def perceptual_loss(self, fake: Tensor, real: Tensor) -> Tensor:
        return perceptual_loss(self.eye, grey(fake), grey(real))


def _in_grey(score: FrechetScore, samples: Tensor) -> Score:
    # An image file could not hold what lies outside the range of the pixels.
    is_finite = samples.isfinite().all()
    return score(grey(samples.clamp(-1, 1))) if is_finite else {"distance": math.inf}


def from_noise(recipe: type[Recipe], sources: Sources, _steps: int) -> Arena:
    (real, _labels, unseen, _), score = small_fashion(sources), small_score(sources)
    dino = DinoScore(unseen[: 2 * DINO_SAMPLES])
    return Arena(partial(recipe, real=real), partial(_in_grey, score), second_opinion=dino)


def from_images(recipe: type[Paired], sources: Sources, _steps: int) -> Arena:
    """The samples are compared with the very images that they restore, so the best score is 0."""
    (real, labels, unseen, _), score = small_fashion(sources), small_score(sources)
    eye = trained_classifier(real, labels, seed=1)
    return Arena(
        partial(recipe, real=real, unseen=unseen, eye=eye),
        partial(_in_grey, score.against(unseen[:PAIRS])),
        second_opinion=DinoScore(unseen[:PAIRS]),
    )

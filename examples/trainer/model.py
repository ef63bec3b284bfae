"""The two players of a small convolutional GAN, and their losses.

Neither network has BatchNorm. So the weights alone decide the output (at the anchor too), the
gradient penalty is taken per image, and a batch split over processes gives the same gradient.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus

LOSSES = ("non-saturating", "hinge", "wgan-gp", "r1")
NOISE_SIZE = 32
PENALTY_WEIGHT = 10.0
R1_WEIGHT = 0.1


def _feature_counts(size: int, width: int) -> list[int]:
    """Channels of the feature maps, from size / 2 pixels a side down to 4."""
    return [width * min(2**level, 8) for level in range(size.bit_length() - 3)]


def make_generator(channels: int, size: int, width: int) -> nn.Module:
    """Noise to images in [-1, 1]. `size` is a power of two, from 8 up."""
    features = _feature_counts(size, width)[::-1]
    layers = [
        nn.Linear(NOISE_SIZE, 8 * width),
        nn.LeakyReLU(0.2),
        nn.LayerNorm(8 * width),  # Without it, early training collapses to a single image.
        nn.Linear(8 * width, features[0] * 4 * 4),
        nn.Unflatten(1, (features[0], 4, 4)),
    ]
    for inputs, outputs in pairwise([*features, channels]):
        doubling = nn.ConvTranspose2d(inputs, outputs, 4, 2, 1)
        nn.init.normal_(doubling.weight, std=0.02)  # The default would saturate the tanh.
        layers += [nn.GroupNorm(1, inputs), nn.ReLU(), doubling]
    return nn.Sequential(*layers, nn.Tanh())


def make_discriminator(channels: int, size: int, width: int) -> nn.Module:
    """Images to one score each, high for those that it takes for real."""
    features = _feature_counts(size, width)
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([channels, *features]):
        layers += [nn.Conv2d(inputs, outputs, 4, 2, 1), nn.LeakyReLU(0.2)]
    return nn.Sequential(
        *layers,
        nn.Flatten(),
        nn.Linear(features[-1] * 4 * 4, 8 * width),
        nn.LeakyReLU(0.2),
        nn.Linear(8 * width, 1),
    )


def generator_loss(loss: str, discriminator: nn.Module, fake: Tensor) -> Tensor:
    """What the generator minimises, for one of `LOSSES`."""
    scores = discriminator(fake)
    return softplus(-scores).mean() if loss in ("non-saturating", "r1") else -scores.mean()


def discriminator_loss(
    loss: str,
    discriminator: nn.Module,
    real: Tensor,
    fake: Tensor,
    mix: Tensor | None = None,
    r1_weight: float = R1_WEIGHT,
) -> Tensor:
    """What the discriminator minimises. WGAN-GP needs `mix`, uniform in [0, 1] for each image."""
    fake, real = fake.detach(), real.detach().requires_grad_(loss == "r1")
    real_scores, fake_scores = discriminator(torch.cat([real, fake])).chunk(2)
    if loss == "hinge":
        return relu(1 - real_scores).mean() + relu(1 + fake_scores).mean()
    if loss == "wgan-gp":
        assert mix is not None, "WGAN-GP takes its penalty at a mix of real and fake images"
        between = real.lerp(fake, mix.view(-1, 1, 1, 1)).requires_grad_()
        penalty = (_slopes(discriminator(between), between).norm(dim=1) - 1).square().mean()
        return fake_scores.mean() - real_scores.mean() + PENALTY_WEIGHT * penalty
    logistic = softplus(-real_scores).mean() + softplus(fake_scores).mean()
    if loss == "r1":
        return logistic + r1_weight / 2 * _slopes(real_scores, real).square().sum(1).mean()
    return logistic


def _slopes(scores: Tensor, images: Tensor) -> Tensor:
    """The gradient of each image's score by its pixels, as a row that can be differentiated."""
    return torch.autograd.grad(scores.sum(), images, create_graph=True)[0].flatten(1)

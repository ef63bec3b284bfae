"""The rule of `MinimaxSOAP`, as docs/reference/methods.md prints it.

In every step:      `count`, then `direction`, `warm_up`, `relative_step` and `move`.
When they are due:  `pull_to_origin`, `observe` and `refreshed`.

The functions change the state in place. They work entry by entry, and a layer's numbers broadcast.
So a tensor may be one layer, some of its rows, or many layers side by side.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

VERSION = 2
"""Rises with each change of the default steps. The benchmark stores it with its runs."""

PULL_PERIOD = 7  # steps from one pull toward zero to the next. It is prime to a loop's cycles.
SAMPLES, REFRESHES = 12, 2  # of the covariances and of the bases, in each unit of `is_due`'s clock

_DAMPING = 0.02  # of the mean variance. It keeps a direction without signal from a full step.
_WARM_UP = 50  # steps, in which the variance and the bases settle
_DECAY_STEPS = 100  # The relative step falls as 1/√(1 + k/100).
_LARGEST_SIZE = 0.2  # Equalised layers and embeddings start at 1, and would take too long steps.
VECTOR_SIZE = 0.1  # A bias starts at zero and a gain at one, and neither says how far to go.
_PULL = 0.1  # The moving anchor and the weights each go this share of the way to the other.
_ORIGIN_PULL, _ORIGIN_DELAY = 5, 3000  # The pull toward zero is 5/(k + 3000) in a step.
_MEMORY = 0.96  # of a covariance, in each of its updates
_RIDGE = 1e-6  # of the mean eigenvalue. It keeps the directions in place that no gradient has had.
_TINY = 1e-36


class Role(NamedTuple):
    """The defaults of a player."""

    first_step: float  # over a layer's size
    anchor: str


ROLES = {"generator": Role(0.14, "none"), "discriminator": Role(0.08, "both")}
ANY_PLAYER = Role(0.12, "moving")


class Layer(NamedTuple):
    """What a step knows of a layer. A tensor that the options have no use for is None."""

    rotate: Callable[[Tensor], Tensor]  # into the eigenbasis
    rotate_back: Callable[[Tensor], Tensor]
    variance: Tensor  # the mean square of the rotated gradient
    largest_variance: Tensor | None  # for amsgrad
    momentum: Tensor | None
    anchor_offset: Tensor | None  # the weights minus the moving anchor
    # One number for each layer.
    counts: Tensor  # 1, or 0 for a gradient that is zero or not finite, which leaves no trace
    age: Tensor  # the steps that counted
    rate: Tensor  # the newest gradient's weight in the variance
    mean_variance: Tensor
    size: Tensor
    growth: Tensor | None  # its norm over its first one, in the steps that pull toward zero


def first_size(rms: Tensor, fan_in: int) -> tuple[Tensor, Tensor]:
    """Return a layer's size, and the root mean square from which its growth counts.

    A trained layer is larger than a new one, and a step in full proportion would wreck it.
    """
    default = (3 * fan_in) ** -0.5  # of torch's initialisation
    rms = rms.clamp(min=default)
    return (rms * default).sqrt().clamp(max=_LARGEST_SIZE), rms


def count(power: Tensor, age: Tensor, mean_variance: Tensor, beta2: float) -> tuple[Tensor, Tensor]:
    """Take in the mean square of each layer's gradient. Return `Layer.counts` and `Layer.rate`."""
    power = power.nan_to_num(0, 0)
    counts = power.sign()
    rate = counts / age.add_(counts).clamp(1, 1 / (1 - beta2))
    mean_variance.lerp_(power, rate)
    return counts, rate


def direction(gradient: Tensor, layer: Layer, beta1: float, optimism: float, eps: float) -> Tensor:
    """Return Adam's direction in the eigenbasis, with a look-ahead on the momentum."""
    rotated = layer.rotate(gradient)
    variance = layer.variance.lerp_(rotated.square(), layer.rate)
    if layer.largest_variance is not None:
        variance = layer.largest_variance.clamp_(min=variance)
    if layer.momentum is not None:
        rotated = layer.rotate(layer.momentum.lerp(gradient, gradients_share(beta1, optimism)))
        layer.momentum.lerp_(gradient, (1 - beta1) * layer.counts)
    floor = _DAMPING * layer.mean_variance + max(eps**2, _TINY)
    return layer.rotate_back((variance + floor).rsqrt_().mul_(rotated))


def gradients_share(beta1: float, optimism: float) -> float:
    """Return the new gradient's share in m + optimism·(m − the last m). At 1, m is not needed."""
    return (1 + optimism) * (1 - beta1)


def warm_up(layer: Layer) -> Tensor:
    """Return the share of its step that a layer takes."""
    return (layer.age / _WARM_UP).clamp_(max=layer.counts)


def relative_step(layer: Layer, first_step: Any, k: Any) -> Tensor:
    """Return the length of step k. A normalised step would not shorten by itself."""
    return layer.size * (first_step / (1 + k / _DECAY_STEPS) ** 0.5)


def move(weights: Tensor, direction: Tensor, length: Tensor, offset: Tensor | None) -> None:
    """Step. Then the moving anchor and the weights each go a tenth of the way to the other."""
    if offset is None:
        weights.addcmul_(direction, length, value=-1)
        return
    stretch = 2 - _PULL  # so that the weights drift as far as they would without the anchor
    offset.addcmul_(direction, length, value=-stretch)
    weights.addcmul_(direction, length, value=-stretch).sub_(offset, alpha=_PULL * (1 - _PULL))
    offset.mul_((1 - _PULL) ** 2)


def pull_to_origin(weights: Tensor, growth: Tensor, strength: Any, k: Any) -> None:
    """Apply Halpern's pull for a whole period. A growth of zero marks a bias, which is spared."""
    rate = strength * PULL_PERIOD * _ORIGIN_PULL / (k + _ORIGIN_DELAY)
    weights.mul_(1 - rate * growth.sign() * growth.clamp(1, 2) ** 4)


def is_due(step: int, times: int) -> bool:
    """Tell whether it is time, by a clock that runs about as far as the weights have come."""
    now, before = (math.sqrt(k) + k / 400 for k in (step, step - 1))
    return int(times * now) > int(times * before)


def forget(covariance: Tensor, counts: Tensor) -> None:
    """Let a covariance decay, before it observes a gradient."""
    covariance.mul_(1 - (1 - _MEMORY) * counts)


def observe(covariance: Tensor, rows: Tensor) -> None:
    """Add a gradient, with a row for each coordinate of a block, to the blocks of a covariance."""
    covariance.baddbmm_(rows, rows.mT)


def refreshed(basis: Tensor, covariance: Tensor) -> Tensor:
    """Return the blocks of a basis after a step of orthogonal iteration, largest first."""
    mean = covariance.diagonal(0, 1, 2).mean(1).view(-1, 1, 1)
    images = torch.baddbmm(basis, (covariance / mean).nan_to_num(0, 0, 0), basis, beta=_RIDGE)
    order = (basis * images).sum(1, keepdim=True).argsort(descending=True, stable=True)
    return torch.linalg.qr(images.gather(2, order.expand_as(images))).Q


def overlap(old: Tensor, new: Tensor) -> Tensor:
    """Return the blocks that carry the variance from the old basis into the new one."""
    return torch.bmm(old.mT, new).square()

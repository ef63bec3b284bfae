"""The rule of `MinimaxSOAP`, as docs/reference/methods.md prints it.

In every step:      `count`, `step_length`, `direction`, and `descend` or `damp`.
When they are due:  `size_of`, `slow_pull` and `pull_to_first`, `observed` and `refreshed`.

The functions change the state in place. They work entry by entry, and a layer's numbers broadcast.
So a tensor may be one layer, some of its rows, or many layers side by side.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.scalars import larger
from .qr import q_factor

VERSIONS = {"named": 4, "unnamed": 5}
"""Each rises with a change of such a player's default steps. The benchmark stores it with a run."""

PERIOD = 7  # steps between two slow pulls, or measures of a layer. It is prime to a loop's cycles.
SAMPLES, REFRESHES = 12, 2  # of the covariances and of the bases, in each unit of `is_due`'s clock

BETAS = 0.5, 0.95  # of a fresh layer. A script's are tuned for Adam's shorter steps.
HEADROOM = 4  # times lr, which a rotated step of a trained network of six layers can take

_DAMPING = 0.02  # of the mean variance. It keeps a direction without signal from a full step.
_WARM_UP = 50  # steps, in which the variance and the bases settle
_DECAY_STEPS = 100  # The relative step falls as 1/√(1 + k/100).
_TRAINED_STEP = 0.001  # of a trained layer's size. It stands for lr where none was given.
_LARGEST_SIZE = 0.2  # Equalised layers and embeddings start at 1, and would take too long steps.
_NEARLY_ZERO = 1 / 40  # of the default size. A codebook starts below it, and a SIREN above.
_VECTOR_SIZE = 0.1  # A bias starts at zero and a gain at one, and neither says how far to go.
_SLOW_PULL, _SLOW_DELAY = 10, 3000  # The slow pull is 10/(k + 3000) in a step.
_EXCESS = 1.15  # counts up to here, so that a network that must grow can outpace the bound
_ANCHORS_SHARE = 0.1  # of the slow pull at first. It fades as the pull does, so the anchor settles.
_FAST_PULL = 0.1  # The close anchor and the weights each go this share of the way to the other.
_MEMORY = 0.96  # of a covariance, in each of its updates
_RIDGE = 1e-6  # of the mean eigenvalue. It keeps the directions in place that no gradient has had.
_TINY = 1e-36


class Role(NamedTuple):
    """The defaults of a player."""

    first_step: float  # over a layer's size, in a network of six layers
    anchor: str


ROLES = {"generator": Role(0.14, "none"), "discriminator": Role(0.1, "first")}
# Without a name, a network with a single output is likely a discriminator, which a short step keeps
# from running away. If it is none, it is only slower. A bound would keep a game from its solution.
ONE_OUTPUT, NETWORK, GAME = Role(0.05, "bounded"), Role(0.1, "bounded"), Role(0.1, "moving")


class Pace(NamedTuple):
    """What a group's options mean for its fresh layers in one step, or for its trained ones."""

    is_fresh: bool
    first_step: float  # of a fresh layer, over its size
    anchor: str
    betas: tuple[float, float]
    optimism: float | None  # None cancels the momentum.
    scale: float  # the user's factor on the step
    lr: Any
    share: Any  # of the full step, by the schedule
    has_lr: bool  # in Adam's units
    headroom: float  # a trained layer's longest step, over lr
    shrinkage: Any  # of the weights, by decoupled weight decay


class Layer(NamedTuple):
    """What a step knows of a layer. A tensor that the options have no use for is None."""

    rotate: Callable[[Tensor], Tensor]  # into the eigenbasis
    rotate_back: Callable[[Tensor], Tensor]
    variance: Tensor  # the mean square of the rotated gradient
    largest_variance: Tensor | None  # for amsgrad
    momentum: Tensor | None
    anchor_offset: Tensor | None  # the weights minus the anchor, which so follows any edit
    live: Tensor  # 1, or 0 for an entry whose gradient is zero, which does not move
    # One number for each layer.
    counts: Tensor  # 1, or 0 for a gradient that is zero or not finite, which leaves no trace
    k: Tensor  # the steps that counted, and those that another optimizer took before
    rate: Tensor  # the newest gradient's weight in the variance
    floor: Tensor  # under the variance
    size: Tensor
    length: Tensor  # of the step
    growth: Tensor | None  # in the steps that measure it
    stride: Tensor | None  # likewise: the size over what the growth starts from


def size_of(first: Tensor, now: Tensor, default: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a layer's size, growth and stride, from three root mean squares of its weights.

    ``default`` is that of torch's initialisation, and ``first`` is negative for a bias or a gain.
    A trained layer is larger than a new one, and a step in full proportion would wreck it.
    """
    was_zero = first < _NEARLY_ZERO * default
    size = torch.where(was_zero, now, first).clamp(min=default).mul_(default).sqrt_()
    size = torch.where(was_zero, size, size.minimum(now.maximum(first))).clamp_(max=_LARGEST_SIZE)
    start = first.maximum(default)
    growth, stride = (now / start).clamp(min=1), torch.where(was_zero, math.inf, size / start)
    return torch.where(first < 0, -_VECTOR_SIZE * first, size), growth * (first >= 0), stride


def bias_share(weights: Tensor, default: float) -> Tensor:
    """Return the share of a vector's size that a bias has, beside weights of this root mean square.

    Weights start small where their layer's output is scaled up, as in a SIREN, and so is the bias.
    """
    return torch.where(weights >= _NEARLY_ZERO * default, (weights / default).clamp(max=1), 1)


def count(power: Tensor, age: Tensor, mean_variance: Tensor, beta2: float) -> tuple[Tensor, Tensor]:
    """Take in the mean square of each layer's gradient. Return `Layer.counts` and `Layer.rate`."""
    power = power.nan_to_num(0, 0)
    counts = power.sign()
    rate = counts / age.add_(counts).clamp(1, 1 / (1 - beta2))
    mean_variance.lerp_(power, rate)
    return counts, rate


def floor(mean_variance: Tensor, eps: float) -> Tensor:
    """Return what is added to the variance."""
    return (_DAMPING * mean_variance).add_(max(eps**2, _TINY))


def direction(gradient: Tensor, layer: Layer, pace: Pace) -> Tensor:
    """Return Adam's direction in the eigenbasis, with a look-ahead on the momentum."""
    rotated = layer.rotate(gradient)
    variance = layer.variance.lerp_(rotated.square(), layer.rate)
    if layer.largest_variance is not None:
        largest = layer.largest_variance.clamp_(min=variance)
        variance = variance if pace.is_fresh else largest
    if layer.momentum is not None:
        if (share := gradients_share(pace.betas[0], pace.optimism)) != 1:
            rotated = layer.rotate(layer.momentum.lerp(gradient, share))
        layer.momentum.lerp_(gradient, (1 - pace.betas[0]) * layer.counts)
    return layer.rotate_back((variance + layer.floor).rsqrt_().mul_(rotated)).mul_(layer.live)


def gradients_share(beta1: float, optimism: float | None) -> float:
    """Return the new gradient's share in m + optimism·(m − the last m). At 1, m is not needed."""
    return 1 if optimism is None else (1 + optimism) * (1 - beta1)


def depth_factor(layers: int) -> float:
    """Return the factor on a role's step. The layers' moves add up in quadrature."""
    return math.sqrt(6 / min(max(layers, 3), 24))


def step_length(counts: Tensor, age: Tensor, k: Tensor, size: Tensor, pace: Pace) -> Tensor:
    """Return the factor on the direction. A normalised step would not shorten by itself."""
    decay = (k / _DECAY_STEPS).add_(1).rsqrt_().mul_(pace.first_step * pace.share)
    length = (age / _WARM_UP).clamp_(max=counts).mul_(size).mul_(decay)
    if not pace.is_fresh:
        lr = counts * pace.lr
        lr = lr if pace.has_lr else lr.minimum(size * (_TRAINED_STEP * pace.share))
        length = (length / lr).nan_to_num_(0).clamp_(1, pace.headroom).mul_(lr)
    return length if pace.scale == 1 else length * pace.scale


def slow_pull(layer: Layer, growth: Tensor, stride: Tensor, pace: Pace) -> Tensor:
    """Return Halpern's rate for each entry, for a whole period. It is zero for a bias or a gain."""
    if pace.anchor == "bounded":  # It spares the growth that steps at random would give.
        squares = _DECAY_STEPS * (layer.k / _DECAY_STEPS).log1p()
        first_step = pace.scale * pace.first_step * larger(pace.share, 1)
        walk = (1 + squares * (stride * first_step).square()).sqrt()
        strength = (growth / walk).nan_to_num(0).clamp(1, _EXCESS) ** 4 - 1
    else:
        strength = growth.clamp(max=2) ** 4
    rate = PERIOD * _SLOW_PULL * strength / (layer.k + _SLOW_DELAY)
    return (rate * abs(pace.share)).clamp_(max=1) * layer.live


def pull_to_first(weights: Tensor, offset: Tensor, rate: Tensor, k: Tensor) -> None:
    """Let the weights, and a little the anchor, close this share of the gap between them."""
    closed, share = offset * rate, _ANCHORS_SHARE / (1 + k / _SLOW_DELAY)
    weights.addcmul_(closed, share - 1)
    offset.sub_(closed)


def damps(pace: Pace) -> bool:
    """Tell whether a step is `damp`. Unasked, a trained layer is spared its stretched step."""
    return pace.anchor in ("moving", "both") or (pace.anchor == "bounded" and pace.is_fresh)


def damp(weights: Tensor, offset: Tensor, direction: Tensor, length: Tensor, live: Tensor) -> None:
    """Step. Then the anchor and the weights each go a tenth of the way to the other."""
    stretch = 2 - _FAST_PULL  # so that the weights drift as far as they would without the anchor
    descend((weights, offset), direction, stretch * length)
    weights.addcmul_(offset, live, value=-_FAST_PULL * (1 - _FAST_PULL))
    offset.addcmul_(offset, live, value=-_FAST_PULL * stretch)


def descend(tensors: tuple[Tensor | None, ...], direction: Tensor, length: Tensor) -> None:
    """Move the weights, and their offset from an anchor that stays."""
    for tensor in (tensor for tensor in tensors if tensor is not None):
        tensor.addcmul_(direction, length, value=-1)


def is_due(step: int, times: int) -> bool:
    """Tell whether it is time, by a clock that runs about as far as the weights have come."""
    now, before = (math.sqrt(k) + k / 400 for k in (step, step - 1))
    return int(times * now) > int(times * before)


def forget(covariance: Tensor, counts: Tensor) -> None:
    """Let a covariance decay, before it observes a gradient."""
    covariance.mul_(1 - (1 - _MEMORY) * counts)


def observed(columns: Tensor) -> Tensor:
    """Return what a gradient adds to a covariance. It has a column for each axis of a block."""
    return torch.bmm(columns.mT, columns)


def refreshed(basis: Tensor, covariance: Tensor) -> Tensor:
    """Return the blocks of a basis after a step of orthogonal iteration, largest first."""
    mean = covariance.diagonal(0, 1, 2).mean(1).view(-1, 1, 1)
    images = torch.baddbmm(basis, (covariance / mean).nan_to_num(0, 0, 0), basis, beta=_RIDGE)
    order = (basis * images).sum(1, keepdim=True).argsort(descending=True, stable=True)
    return q_factor(images.gather(2, order.expand_as(images)))


def overlap(old: Tensor, new: Tensor) -> Tensor:
    """Return the blocks that carry the variance from the old basis into the new one."""
    return torch.bmm(old.mT, new).square()

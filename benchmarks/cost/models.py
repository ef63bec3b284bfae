"""The shapes of the models whose steps are measured."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torchvision.models import resnet18

from torch_anchor import MinimaxSOAP

Shapes = list[tuple[int, ...]]
Maker = Callable[[list[torch.Tensor]], torch.optim.Optimizer]


def resnet() -> Shapes:
    return [tuple(param.shape) for param in resnet18().parameters()]


def dcgan() -> list[Shapes]:
    """The players of the 64×64 DCGAN: five convolutions each, with BatchNorm between them."""
    players = []
    for first, norms in ((100, (512, 256, 128, 64)), (1, (512, 256, 128))):
        convolutions = [(a, b, 4, 4) for a, b in pairwise([first, 512, 256, 128, 64, 3])]
        players.append([*convolutions, *((width,) for width in norms for _ in range(2))])
    return players


def stylegan2() -> list[Shapes]:
    """The players of StyleGAN2 at 256×256."""

    def styled(outputs: int, inputs: int, kernel: int) -> Shapes:
        return [(outputs, inputs, kernel, kernel), (outputs,), (inputs, 512), (inputs,)]

    generator = [(512, 512), (512,)] * 8 + [(1, 512, 4, 4), *styled(512, 512, 3), (1,)]
    generator += styled(3, 512, 1)
    critic: Shapes = [(128, 3, 1, 1), (128,), (512, 513, 3, 3), (512,), (512, 8192), (512,)]
    critic += [(1, 512), (1,)]
    for a, b in pairwise([512, 512, 512, 512, 512, 256, 128]):
        generator += [*styled(b, a, 3), (1,), *styled(b, b, 3), (1,), *styled(3, b, 1)]
        critic += [(b, b, 3, 3), (b,), (a, b, 3, 3), (a,), (a, b, 1, 1)]
    return [generator, critic]


def hifigan() -> list[Shapes]:
    """The players of HiFi-GAN V1. Nearly all layers have a gain from weight normalisation."""

    def layers(shapes: Shapes, has_gain: bool = True, bias_axis: int = 0) -> Shapes:
        gains = [(shape[0], *[1] * (len(shape) - 1)) for shape in shapes if has_gain]
        return [*shapes, *gains, *((shape[bias_axis],) for shape in shapes)]

    blocks: Shapes = [(n, n, kernel) for n in (256, 128, 64, 32) for kernel in (3, 7, 11)]
    generator = layers([(512, 80, 7), *blocks * 6, (1, 32, 7)])
    generator += layers([(512, 256, 16), (256, 128, 16), (128, 64, 4), (64, 32, 4)], bias_axis=1)
    period: Shapes = [(b, a, 5, 1) for a, b in pairwise([1, 32, 128, 512, 1024, 1024])]
    scale: Shapes = [(128, 1, 15), (128, 32, 41), (256, 8, 41), (512, 16, 41), (1024, 32, 41)]
    scale += [(1024, 64, 41), (1024, 1024, 5), (1, 1024, 3)]
    return [
        generator,
        5 * layers([*period, (1, 1024, 3, 1)]) + layers(scale, False) + 2 * layers(scale),
    ]


MODELS: dict[str, Callable[[], Shapes]] = {
    "ResNet-18": resnet,
    "DCGAN": lambda: [shape for player in dcgan() for shape in player],
    "1,000 small": lambda: [(64,)] * 1000,
}
GANS: dict[str, Callable[[], list[Shapes]]] = {
    "DCGAN": dcgan,
    "ResNet-18": lambda: [resnet()],
    "StyleGAN2": stylegan2,
    "HiFi-GAN": hifigan,
}
"""The shapes of each player. The last one is the discriminator."""


def our_optimizers(players: list[list[torch.Tensor]], **options: Any) -> list[MinimaxSOAP]:
    """One for each of the `GANS`' players, which takes its layers for fresh ones."""
    roles = ["generator", "discriminator"][-len(players) :]
    return [
        MinimaxSOAP(params, player=role, relative_step=True, **options)
        for params, role in zip(players, roles, strict=True)
    ]


def set_age(optimizer: Any, steps: int) -> None:
    """Set the clocks of an optimizer that has stepped. They decide which steps do more."""
    for group in optimizer.param_groups:
        group["iteration"] = steps
    for count in optimizer._step_counts.values():
        count[0] = steps


def parameters(
    shapes: Shapes, dtype: torch.dtype = torch.float32, device: str = "cpu"
) -> list[torch.Tensor]:
    params = [torch.randn(s, dtype=dtype, device=device, requires_grad=True) for s in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    return params

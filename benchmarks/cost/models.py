"""The shapes of the models whose steps are measured."""

from collections.abc import Callable

import torch
from torchvision.models import resnet18

Shapes = list[tuple[int, ...]]
Maker = Callable[[list[torch.Tensor]], torch.optim.Optimizer]


def dcgan_shapes() -> Shapes:
    """Both players of the 64×64 DCGAN: five convolutions each, with BatchNorm between them."""
    shapes: Shapes = []
    for widths in ([100, 512, 256, 128, 64, 3], [1, 512, 256, 128, 64, 3]):
        shapes += [(a, b, 4, 4) for a, b in zip(widths, widths[1:], strict=False)]
    return shapes + [(width,) for width in (512, 256, 128, 64, 128, 256, 512) for _ in range(2)]


MODELS: dict[str, Callable[[], Shapes]] = {
    "ResNet-18": lambda: [tuple(param.shape) for param in resnet18().parameters()],
    "DCGAN": dcgan_shapes,
    "1,000 small": lambda: [(64,)] * 1000,
}


def parameters(
    shapes: Shapes, dtype: torch.dtype = torch.float32, device: str = "cpu"
) -> list[torch.Tensor]:
    params = [torch.randn(s, dtype=dtype, device=device, requires_grad=True) for s in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    return params

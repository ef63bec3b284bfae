"""Judging a generator: a picture of its samples, and a figure for their quality."""

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate
from torchvision.transforms.functional import to_pil_image
from torchvision.utils import make_grid

ROWS, COLUMNS = 5, 10
SMALLEST_TILE, GAP = 32, 10
MARGIN, HEADING = 16, 40


def pixel_frechet_distance(fake: Tensor, real: Tensor) -> float:
    """The squared Fréchet distance between Gaussians fitted to two sets of 8x8 thumbnails.

    Lower is better. It needs no pretrained network and sees no fine detail, so it compares runs
    on the same data, and cannot be compared with published scores.
    """
    pixels = [adaptive_avg_pool2d(images.cpu(), 8).flatten(1).double() for images in (fake, real)]
    first, second = (values.T.cov(correction=0) for values in pixels)
    overlap = torch.linalg.eigvals(first @ second).sqrt().real.sum()
    offset = pixels[0].mean(0) - pixels[1].mean(0)
    return float(offset.square().sum() + first.trace() + second.trace() - 2 * overlap)


def side_by_side(panels: dict[str, Tensor]) -> Image.Image:
    """A titled grid of the first images of each set. Pixel values are in [-1, 1]."""
    grids = [_grid(images[: ROWS * COLUMNS].cpu()) for images in panels.values()]
    stride = grids[0].width + MARGIN
    size = (MARGIN + stride * len(grids), HEADING + grids[0].height + MARGIN)
    picture = Image.new("RGB", size, "white")
    for index, (title, grid) in enumerate(zip(panels, grids, strict=True)):
        left = MARGIN + index * stride
        picture.paste(grid, (left, HEADING))
        ImageDraw.Draw(picture).text((left, 10), title, fill="black", font_size=18)
    return picture


def _grid(images: Tensor) -> Image.Image:
    tiles = interpolate(images, max(SMALLEST_TILE, images.shape[-1]), mode="bicubic")
    return to_pil_image(make_grid(tiles.clamp(-1, 1) / 2 + 0.5, nrow=COLUMNS, padding=GAP))

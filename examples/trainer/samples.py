"""Judging a generator: a picture of its samples, and a figure for their quality."""

from pathlib import Path

import torch
from PIL import Image, ImageDraw, PngImagePlugin
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate
from torchvision.transforms.functional import to_pil_image
from torchvision.utils import make_grid

from .images.pages import GENERATED_KEY

ROWS, COLUMNS = 5, 10
SMALLEST_TILE, GAP = 32, 10
MARGIN, HEADING = 16, 40


def pixel_frechet_distance(fake: Tensor, real: Tensor) -> float:
    """The squared Fréchet distance between Gaussians fitted to two sets of 8x8 thumbnails.

    Lower is better. It needs no pretrained network and sees no fine detail, so it compares runs
    on the same data, and cannot be compared with published scores.
    """
    pixels = [thumbnails(images).flatten(1).double() for images in (fake, real)]
    first, second = (values.T.cov(correction=0) for values in pixels)
    overlap = torch.linalg.eigvals(first @ second).sqrt().real.sum()
    offset = pixels[0].mean(0) - pixels[1].mean(0)
    return float(offset.square().sum() + first.trace() + second.trace() - 2 * overlap)


def thumbnails(images: Tensor) -> Tensor:
    """All that `pixel_frechet_distance` sees of the images."""
    return adaptive_avg_pool2d(images.cpu(), 8)


def side_by_side(panels: dict[str, Tensor]) -> Image.Image:
    """A titled grid of the first images of each set. Pixel values are in [-1, 1]."""
    grids = [grid(images[: ROWS * COLUMNS].cpu()) for images in panels.values()]
    stride = grids[0].width + MARGIN
    size = (MARGIN + stride * len(grids), HEADING + grids[0].height + MARGIN)
    picture = Image.new("RGB", size, "white")
    for index, (title, tiles) in enumerate(zip(panels, grids, strict=True)):
        left = MARGIN + index * stride
        picture.paste(tiles, (left, HEADING))
        ImageDraw.Draw(picture).text((left, 10), title, fill="black", font_size=18)
    return picture


def grid(images: Tensor, columns: int = COLUMNS) -> Image.Image:
    """The images in rows, small ones enlarged."""
    tiles = interpolate(images, max(SMALLEST_TILE, images.shape[-1]), mode="bicubic")
    return to_picture(make_grid(tiles, nrow=columns, padding=GAP, pad_value=-1))


def to_picture(image: Tensor) -> Image.Image:
    """From values in [-1, 1] to the nearest bytes."""
    return to_pil_image(((image.clamp(-1, 1) + 1) * 127.5).round().byte())


def save_png(picture: Image.Image, path: Path, kind: str = "grid") -> None:
    """Save with a mark, by which no later run takes the file for a training image."""
    mark = PngImagePlugin.PngInfo()
    mark.add_text(GENERATED_KEY, kind)
    picture.save(path, "PNG", pnginfo=mark)

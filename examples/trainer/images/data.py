"""Images for the GAN examples: built-in digits, torchvision's data sets, or any folder.

Every source becomes uint8 pixels of shape (images, 1 or 3, size, size).
"""

import zlib
from collections.abc import Iterator
from http.client import HTTPException
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_digits
from torch import Tensor
from torchvision import datasets

from .cache import CachedImages
from .pages import square
from .ranges import PixelRange
from .reader import Reading, open_folder

DOWNLOADS = {
    "mnist": datasets.MNIST,
    "fashion-mnist": datasets.FashionMNIST,
    "cifar10": datasets.CIFAR10,
}
DATA_SETS = ("digits", *DOWNLOADS)
Images = Tensor | CachedImages


def open_images(
    source: str,
    size: int,
    download_dir: Path = Path("data"),
    *,
    pixel_range: PixelRange = None,
    all_pages: bool = False,
    skip_unreadable: bool = False,
    cache_dir: Path | None = None,
) -> Images:
    """A data set by name, or every image under a folder. Grey data gets one channel.

    A folder stays on disk, and `images[indices]` reads a batch of it. The keywords are the flags
    of train_gan.py.
    """
    if source in DATA_SETS:
        return _resized(_digits() if source == "digits" else _download(source, download_dir), size)
    if not Path(source).is_dir():
        raise ValueError(f"--data {source} is not a folder, nor one of {', '.join(DATA_SETS)}.")
    reading = Reading(size, pixel_range, all_pages)
    return open_folder(Path(source), reading, skip_unreadable, cache_dir and Path(cache_dir))


def load_images(
    source: str, size: int, download_dir: Path = Path("data"), **options: Any
) -> Tensor:
    """`open_images`, read into one tensor."""
    images = open_images(source, size, download_dir, **options)
    return images if isinstance(images, Tensor) else images[torch.arange(len(images))]


def checksum(images: Images) -> int:
    """The CRC-32 of all pixels."""
    return zlib.crc32(images.numpy().data) if isinstance(images, Tensor) else images.checksum


def to_unit_range(images: Tensor) -> Tensor:
    """Map bytes to [-1, 1], the range of the generator's output."""
    return images / 127.5 - 1


def shuffled_batches(count: int, batch_size: int, seed: int) -> Iterator[Tensor]:
    """Yield full batches of indices for ever, running on from one shuffled epoch into the next."""
    random = torch.Generator().manual_seed(seed)
    waiting = torch.empty(0, dtype=torch.long)
    while True:
        while len(waiting) < batch_size:
            waiting = torch.cat([waiting, torch.randperm(count, generator=random)])
        yield waiting[:batch_size]
        waiting = waiting[batch_size:]


def _digits() -> np.ndarray:
    return (load_digits().images * (255 / 16)).round().astype(np.uint8)


def _download(name: str, download_dir: Path) -> np.ndarray:
    try:
        return np.asarray(DOWNLOADS[name](str(download_dir), download=True).data)
    except (OSError, RuntimeError, HTTPException) as error:
        raise ValueError(
            f"Could not download {name} into {download_dir}, or read the copy there:\n"
            f"{str(error).strip()}\n"
            "Check the connection, or point --download-dir at a torchvision folder that has it. "
            "--data digits and --data FOLDER need no network."
        ) from error


def _resized(arrays: np.ndarray, size: int) -> Tensor:
    images = np.empty((len(arrays), 1 if arrays.ndim == 3 else 3, size, size), np.uint8)
    for image, array in zip(images, arrays, strict=True):
        image[:] = np.atleast_3d(np.asarray(square(Image.fromarray(array), size))).transpose(
            2, 0, 1
        )
    return torch.from_numpy(images)

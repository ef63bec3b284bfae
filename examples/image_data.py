"""Images for the GAN examples: built-in digits, torchvision's data sets, or any folder.

Every source becomes one uint8 tensor of shape (images, 1 or 3, size, size), held in memory.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from sklearn.datasets import load_digits
from torch import Tensor
from torchvision import datasets
from tqdm import tqdm

DOWNLOADS = {
    "mnist": datasets.MNIST,
    "fashion-mnist": datasets.FashionMNIST,
    "cifar10": datasets.CIFAR10,
}
DATA_SETS = ("digits", *DOWNLOADS)
# Pillow cannot read HEIC. It is listed so that such photos are named, not silently left out.
IMAGE_SUFFIXES = (
    *(".avif", ".bmp", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".jpeg", ".jpg"),
    *(".pbm", ".pgm", ".png", ".pnm", ".ppm", ".tga", ".tif", ".tiff", ".webp"),
)
# Hidden files, and the folders where macOS archives and Synology drives keep their metadata.
HIDDEN_PREFIXES = (".", "__MACOSX", "@eaDir")


def load_images(source: str, size: int, download_dir: Path = Path("data")) -> Tensor:
    """Load a data set by name, or every image under a folder. Grey data gets one channel."""
    if source in DATA_SETS:
        arrays = _digits() if source == "digits" else _download(source, download_dir)
        squares = [_square(Image.fromarray(array), size) for array in arrays]
    else:
        squares = _read_folder(Path(source), size)
    images = torch.from_numpy(np.stack(squares)).permute(0, 3, 1, 2)
    is_grey = torch.equal(images, images[:, :1].expand_as(images))
    return (images[:, :1] if is_grey else images).contiguous()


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


def _read_folder(folder: Path, size: int) -> list[np.ndarray]:
    if not folder.is_dir():
        raise ValueError(f"--data {folder} is not a folder, nor one of {', '.join(DATA_SETS)}.")
    files = list(_visible_files(folder, visited=set()))
    paths = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES]
    if not paths:
        raise ValueError(
            f"No images in {folder} or its subfolders ({len(files)} other files). "
            f"Images end in {' '.join(IMAGE_SUFFIXES)}, in upper or lower case."
        )
    if strays := sorted(set(files) - set(paths)):
        print(f"Ignoring {len(strays)} file(s) without an image extension, such as {strays[0]}")

    def read(path: Path) -> np.ndarray | str:
        try:
            return _read_image(path, size)
        except UnidentifiedImageError:
            return f"  {path}: not in an image format that Pillow reads"
        except Exception as error:  # Pillow's decoders raise many types on damaged files.
            return f"  {path}: {error}"

    with ThreadPoolExecutor() as pool:
        results = list(tqdm(pool.map(read, paths), "Reading", len(paths), unit="image", delay=1))
    if faults := [result for result in results if isinstance(result, str)]:
        heading = f"Cannot read {len(faults)} of {len(paths)} images. Remove or convert them:"
        raise ValueError("\n".join([heading, *faults]))
    return [result for result in results if not isinstance(result, str)]


def _visible_files(folder: Path, visited: set[str]) -> Iterator[Path]:
    """Walk in an order that is the same everywhere, following each linked folder once."""
    visited.add(os.path.realpath(folder))
    for path in sorted(folder.iterdir(), key=lambda path: path.name):
        if path.name.startswith(HIDDEN_PREFIXES):
            continue
        if not path.is_dir():
            yield path
        elif os.path.realpath(path) not in visited:
            yield from _visible_files(path, visited)


def _read_image(path: Path, size: int) -> np.ndarray:
    # Given a path, Pillow maps an uncompressed TIFF into memory, and scrambles a rotated one.
    with path.open("rb") as file, Image.open(file) as stored:
        stored.draft(None, (2 * size, 2 * size))  # Decodes a large JPEG at a fraction of its size.
        image = _to_eight_bits(ImageOps.exif_transpose(stored))
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return _square(image.convert("RGB"), size)


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Scale 16-bit and floating-point images. Pillow's own conversion would clip them."""
    if not image.mode.startswith(("I", "F")):
        return image
    white = 1 if image.mode == "F" else 65535
    values = np.asarray(image)
    if not 0 <= values.min() <= values.max() <= white:
        raise ValueError(f"values run from {values.min()} to {values.max()}, outside 0 to {white}")
    return Image.fromarray((values * (255 / white)).round().astype(np.uint8))


def _square(image: Image.Image, size: int) -> np.ndarray:
    """Crop the central square and resize it, to an array of shape (size, size, channels)."""
    return np.atleast_3d(np.asarray(ImageOps.fit(image, (size, size), Image.Resampling.BICUBIC)))

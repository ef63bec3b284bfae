"""Real samples: mixtures of Gaussians, and labelled images with pixels in [-1, 1]."""

import gzip
import math
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

MODE_WIDTH = 0.05  # the standard deviation of each Gaussian
SPEECH = Path("/usr/share/asterisk/sounds/en_US_f_Allison")  # from asterisk-core-sounds-en-wav


class Sources(NamedTuple):
    """Where the public data sets are."""

    fashion_mnist: Path
    adult: Path
    speech: Path = SPEECH


def ring_centres() -> Tensor:
    angles = torch.arange(8) * (2 * math.pi / 8)
    return 2 * torch.stack([angles.cos(), angles.sin()], dim=1)


def mixture(centres: Tensor, size: int = 100_000) -> Tensor:
    noise = torch.randn(size, 2, generator=torch.Generator().manual_seed(0))
    return centres[torch.arange(size) % len(centres)] + MODE_WIDTH * noise


def digits() -> tuple[Tensor, Tensor]:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images, dtype=torch.float32) / 8 - 1, torch.tensor(labels)


def fashion_mnist(folder: Path) -> tuple[Tensor, Tensor]:
    """The training set from the idx files in `folder`; torchvision fetches it if need be."""
    image_file = folder / "train-images-idx3-ubyte.gz"
    label_file = folder / "train-labels-idx1-ubyte.gz"
    if image_file.exists() and label_file.exists():
        images, labels = _read_idx(image_file, header=16), _read_idx(label_file, header=8)
    else:
        from torchvision.datasets import FashionMNIST

        dataset = FashionMNIST(folder, download=True)
        images, labels = dataset.data, dataset.targets
    return images.view(-1, 1, 28, 28) / 127.5 - 1, labels.long()


def adult(file: Path) -> Any:
    """The Adult table (Becker and Kohavi), from a CSV file with a header."""
    import pandas

    if not file.is_file():
        raise FileNotFoundError(
            f"{file} is not a file. Pass --adult the path of adult.csv, as CTGAN's examples have "
            "it, or leave ctgan and fairlearn out of --tasks."
        )
    return pandas.read_csv(file, skipinitialspace=True, keep_default_na=False)


def _read_idx(file: Path, header: int) -> Tensor:
    content = bytearray(gzip.decompress(file.read_bytes()))
    return torch.frombuffer(content, dtype=torch.uint8, offset=header)


def resized(images: Tensor, side: int) -> Tensor:
    """Through float64, so that every CPU gets the same pixels, and trains the same classifier."""
    return interpolate(images.double(), side, mode="bilinear", antialias=True).float()

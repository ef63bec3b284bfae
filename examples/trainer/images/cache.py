"""Decoded images in one file, from which batches are read as they are needed.

The file holds the pixels, as (images, channels, size, size) bytes, then a description in JSON, and
last the length of that description.
"""

import json
import math
import os
import tempfile
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

_LENGTH_BYTES, _CHUNK_BYTES = 8, 2**20


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torch_anchor")


class CachedImages:
    """Has `len`, `shape` and indexing by a tensor, as a uint8 tensor of images does.

    It reads the file and does not map it, so that the process stays small however long it trains.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self.close = weakref.finalize(self, self._file.close)
        end = self._file.seek(-_LENGTH_BYTES, os.SEEK_END)
        length = int.from_bytes(self._file.read(), "little")
        self._file.seek(max(0, end - length))
        self.description: dict[str, Any] = json.loads(self._file.read(min(length, 2**28)))
        self.shape = torch.Size(self.description["shape"])
        self.checksum: int = self.description["checksum"]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, indices: Tensor) -> Tensor:
        images = np.empty((len(indices), *self.shape[1:]), np.uint8)
        for image, index in zip(images, indices.tolist(), strict=True):
            self._file.seek(range(len(self))[index] * image.nbytes)
            if self._file.readinto(image.data) != image.nbytes:
                raise OSError(f"The cache {self._file.name} was cut short. Run again to renew it.")
        return torch.from_numpy(images)

    def is_intact(self) -> bool:
        return _checksum(self._file, self.shape.numel()) == self.checksum


def reuse(path: Path, fingerprint: str) -> CachedImages | None:
    """The cache at this path, if it is whole and was made from the same files."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        images = CachedImages(path)
        if images.description["fingerprint"] == fingerprint and images.is_intact():
            return images
        images.close()
    return None


class Writer:
    """Takes RGB squares one by one, and keeps one channel if they all turn out to be grey."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._size, self.count = file, size, 0
        self._first_in_colour = math.inf

    def append(self, square: np.ndarray) -> None:
        if self._first_in_colour == math.inf and (square != square[..., :1]).any():
            self._first_in_colour = self.count
        self._file.seek(self.count * square.nbytes)
        self._file.write(square.transpose(2, 0, 1).tobytes())
        self.count += 1

    def keep_first(self, count: int) -> None:
        """Take back the later squares, which came from a file that then failed."""
        self.count = count
        if self._first_in_colour >= count:
            self._first_in_colour = math.inf

    def finish(self, **description: Any) -> None:
        file, plane = self._file, self._size**2
        channels = 1 if self._first_in_colour == math.inf else 3
        for index in range(self.count if channels == 1 else 0):
            file.seek(3 * index * plane)
            grey = file.read(plane)
            file.seek(index * plane)
            file.write(grey)
        shape = self.count, channels, self._size, self._size
        checksum = _checksum(file, math.prod(shape))
        text = json.dumps({**description, "shape": shape, "checksum": checksum}).encode()
        file.seek(math.prod(shape))
        file.write(text + len(text).to_bytes(_LENGTH_BYTES, "little"))
        file.truncate()


@contextmanager
def writing(path: Path, size: int) -> Iterator[Writer]:
    """Write beside `path` and then replace it, so that a reader never sees half a cache."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for stale in path.parent.glob(f"{path.name}.*.partial"):
        with suppress(OSError):
            if _is_abandoned(stale):
                stale.unlink()
    handle, name = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
    try:
        with open(handle, "w+b") as file:
            yield Writer(file, size)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


def _is_abandoned(partial: Path) -> bool:
    """Whether a killed run left it. One that is still decoding writes to it all the time."""
    return time.time() - partial.stat().st_mtime > 3600


def _checksum(file: IO[bytes], length: int) -> int:
    file.seek(0)
    checksum = 0
    for start in range(0, length, _CHUNK_BYTES):
        checksum = zlib.crc32(file.read(min(_CHUNK_BYTES, length - start)), checksum)
    return checksum

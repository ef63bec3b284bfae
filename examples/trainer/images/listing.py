"""Which files of a folder are training images."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# Pillow cannot read HEIC. It is listed so that such photos are named, not silently left out.
IMAGE_SUFFIXES = (
    *(".avif", ".bmp", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".jpeg", ".jpg"),
    *(".pbm", ".pgm", ".png", ".pnm", ".ppm", ".tga", ".tif", ".tiff", ".webp"),
)
# Hidden files, and the folders where macOS archives and Synology drives keep their metadata.
HIDDEN_PREFIXES = (".", "__MACOSX", "@eaDir")
RUN_FILE_PREFIXES = ("checkpoint.pt", "events.out.tfevents.")
RUN_PICTURE = "samples.png"


class Listing(NamedTuple):
    images: list[Path]
    others: list[Path]
    faults: dict[Path, str]


def list_folder(folder: Path) -> Listing:
    """Every file under the folder but those that a training run wrote."""
    listing = Listing([], [], {})
    for path in _walk(folder, set(), listing.faults):
        (listing.images if path.suffix.lower() in IMAGE_SUFFIXES else listing.others).append(path)
    return listing


def _walk(folder: Path, visited: set[str], faults: dict[Path, str]) -> Iterator[Path]:
    """Walk in an order that is the same everywhere, following each linked folder once."""
    visited.add(os.path.realpath(folder))
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        faults[folder] = f"a folder that cannot be listed ({error.strerror})"
        return
    holds_a_run = any(name.startswith(RUN_FILE_PREFIXES) for name in names)
    for name in names:
        is_output = holds_a_run and (name == RUN_PICTURE or name.startswith(RUN_FILE_PREFIXES))
        if is_output or name.startswith(HIDDEN_PREFIXES):
            continue
        if not os.path.isdir(path := folder / name):
            yield path
        elif os.path.realpath(path) not in visited:
            yield from _walk(path, visited, faults)

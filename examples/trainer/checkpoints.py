"""How the checkpoint of a run of train_gan.py is found, written and read."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from .folders import FILE_NAME, last_started
from .model import R1_WEIGHT

FORMAT_KEY = "train_gan_format"
FORMAT_VERSION = 1
# What a checkpoint of release 1 means by the flags that it does not have.
IMPLIED_FLAGS = {"r1_weight": R1_WEIGHT}


def find(place: Path | None) -> Path:
    """The checkpoint that a file or a run's folder stands for; for None, the last run's."""
    folder = place or last_started()
    path = folder / FILE_NAME if folder.is_dir() else folder
    if path.is_file():
        return path
    if place is None:
        raise ValueError(
            f"No checkpoint in {folder}, the last run that was started here. Start it again, or "
            "name another run's folder."
        )
    raise ValueError(
        f"No checkpoint at {path}. Name a folder that train_gan.py has saved a run in."
    )


def save(checkpoint: dict[str, Any], folder: Path) -> None:
    """Replace the folder's checkpoint."""
    # Through memory, because torch.save turns a full disk into an error that does not name it.
    contents = io.BytesIO()
    torch.save({FORMAT_KEY: FORMAT_VERSION, **checkpoint}, contents)
    write_whole(contents, folder / FILE_NAME)


def write_whole(contents: io.BytesIO, path: Path) -> None:
    """Replace a file atomically: a crash at any moment leaves a whole one."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(contents.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: Path) -> dict[str, Any]:
    """Read a checkpoint without running code from it. Refuse a damaged or foreign one."""
    with path.open("rb") as file:
        try:
            # torch.load skips the archive's checksums, and would accept altered weights.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Damage surfaces as many types, from both readers.
            raise ValueError(
                f"{path} is damaged or is not a checkpoint ({type(error).__name__}). "
                "Restore it from a copy, or start a new run."
            ) from error
    if not isinstance(checkpoint, dict) or FORMAT_KEY not in checkpoint:
        raise ValueError(f"{path} was not written by train_gan.py.")
    if checkpoint[FORMAT_KEY] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {checkpoint[FORMAT_KEY]}, and this script reads format "
            f"{FORMAT_VERSION}. Resume it with the version of train_gan.py that wrote it."
        )
    return {**checkpoint, "flags": IMPLIED_FLAGS | checkpoint["flags"] | _successor(checkpoint)}


def _successor(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A run of adaptive-adam goes on as anchored-adam, at the step sizes that it had learned."""
    if checkpoint["flags"]["optimizer"] != "adaptive-adam":
        return {}
    groups = [g for saved in checkpoint["optimizers"].values() for g in saved["param_groups"]]
    generator, discriminator = (group["lr"] * float(group["learned_growth"]) for group in groups)
    return {"optimizer": "anchored-adam", "lr": generator, "discriminator_lr": discriminator}


def channels(checkpoint: dict[str, Any]) -> int:
    """How many channels the run's images have."""
    return len(list(checkpoint["sampler"].values())[-1])  # The last layer's bias has one for each.


def has_pixels_of_release_1(checkpoint: dict[str, Any]) -> bool:
    """Whether its checksum is of images as release 1 read them, which was wrong for some files."""
    flags = checkpoint["flags"]
    # Release 1 had no --pixel-range. Releases 2 to 4 kept its pixels, and marked the runs that did.
    return "pixel_range" not in flags or flags.get("uncorrected", False)

"""Where a run of train_gan.py lives, and how its checkpoint is written and read."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

RUNS = Path("runs")
FILE_NAME = "checkpoint.pt"
FORMAT_KEY = "train_gan_format"
FORMAT_VERSION = 1


def claim_folder(out: Path | None, name: str, resumed: Path | None) -> Path:
    """Make the folder that a run writes to, which is never one with another run's checkpoint."""
    folder = out or (resumed.parent if resumed else _numbered_folder(name))
    existing = folder / FILE_NAME
    if existing.exists() and not (resumed and existing.samefile(resumed)):
        raise ValueError(
            f"{existing} would be overwritten. "
            f"Continue from it with --resume {folder}, or choose another --out."
        )
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _numbered_folder(name: str) -> Path:
    RUNS.mkdir(exist_ok=True)
    number = 1
    while True:
        try:
            # Making it is the test, so that two runs started together get a folder each.
            (folder := RUNS / f"{name}-{number}").mkdir()
            return folder
        except FileExistsError:
            number += 1


def find(place: Path | None) -> Path:
    """The checkpoint that a file or a run's folder stands for; for None, the newest in runs/."""
    if place is None:
        if candidates := list(RUNS.glob(f"*/{FILE_NAME}")):
            return max(candidates, key=os.path.getmtime)
        raise ValueError(f"No checkpoint in {RUNS.resolve()}. Name the run: --resume FOLDER.")
    path = place / FILE_NAME if place.is_dir() else place
    if not path.is_file():
        raise ValueError(f"No checkpoint at {path}. Leave out --resume to start a new run.")
    return path


def save(checkpoint: dict[str, Any], folder: Path) -> None:
    """Replace the folder's checkpoint atomically: a crash at any moment leaves a whole one."""
    # Through memory, because torch.save turns a full disk into an error that does not name it.
    contents = io.BytesIO()
    torch.save({FORMAT_KEY: FORMAT_VERSION, **checkpoint}, contents)
    partial = folder / f"{FILE_NAME}.partial"
    try:
        with partial.open("wb") as file:
            file.write(contents.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(folder / FILE_NAME)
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
                "Restore it from a copy, or leave out --resume to start a new run."
            ) from error
    if not isinstance(checkpoint, dict) or FORMAT_KEY not in checkpoint:
        raise ValueError(f"{path} was not written by train_gan.py.")
    if checkpoint[FORMAT_KEY] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {checkpoint[FORMAT_KEY]}, and this script reads format "
            f"{FORMAT_VERSION}. Resume it with the version of train_gan.py that wrote it."
        )
    return checkpoint

"""From the command line to a run that is ready to train."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from . import checkpoints, folders
from .flags import READING, SETTINGS, make_parser
from .images.data import DATA_SETS, Images, checksum, open_images
from .loop import OPTIMIZERS
from .model import R1_WEIGHT
from .processes import rank_and_processes


class Run(NamedTuple):
    flags: argparse.Namespace
    images: Images
    images_checksum: int
    checkpoint: dict[str, Any] | None


def prepare(argv: Sequence[str] | None) -> Run:
    """Settle the flags and read the files. Whatever is wrong is reported before a run is made."""
    parser = make_parser()
    flags = parser.parse_args(argv)
    path = checkpoint = None
    if flags.resume:
        path = checkpoints.find(flags.out if flags.resume is True else flags.resume)
        checkpoint = checkpoints.load(path)
        parser.set_defaults(**checkpoint["flags"])
        flags = parser.parse_args(argv)
        check_resumable(flags, checkpoint, path)
    complete(flags)
    folders.check_free(flags.out, path, Path(flags.data))

    with nullcontext() if path else folders.starting():
        reading = {name: getattr(flags, name) for name in READING}
        images = open_images(flags.data, flags.size, Path(flags.download_dir), **reading)
        if path and checkpoint:
            check_images(flags, images, checkpoint, path)
        name = f"{Path(flags.data).name}-{flags.optimizer}"
        flags.out = folders.claim_folder(flags.out, name, path)
    shape = "x".join(map(str, images.shape[1:]))
    print(f"{'Resuming' if path else 'Training'} on {len(images)} images of {shape} in {flags.out}")
    return Run(flags, images, checksum(images), checkpoint)


def complete(flags: argparse.Namespace) -> None:
    """Refuse flags that do not go together, and fill in the defaults that depend on others."""
    defaults = OPTIMIZERS[flags.optimizer][1]
    if "anchor" not in defaults and flags.anchor not in (None, "none"):
        raise ValueError(
            f"{flags.optimizer} has no anchor to choose. Drop --anchor {flags.anchor}, or use "
            "--optimizer anchored-adam."
        )
    if flags.loss != "r1" and flags.r1_weight != R1_WEIGHT:
        raise ValueError(f"--r1-weight has no effect on --loss {flags.loss}. Add --loss r1.")
    if flags.batch_size < (processes := rank_and_processes()[1]):
        raise ValueError(f"--batch-size {flags.batch_size} is too few for {processes} processes.")
    flags.anchor = flags.anchor or defaults.get("anchor", "none")
    flags.lr = flags.lr or defaults["lr"]
    flags.size = flags.size or (8 if flags.data == "digits" else 32)
    if isinstance(flags.pixel_range, list):
        flags.pixel_range = "each" if flags.pixel_range == ["each"] else tuple(flags.pixel_range)
    if flags.data not in DATA_SETS:
        flags.data = str(Path(flags.data).expanduser().absolute())
    if flags.cache_dir:
        flags.cache_dir = os.path.abspath(os.path.expanduser(flags.cache_dir))


def check_resumable(flags: argparse.Namespace, checkpoint: dict[str, Any], path: Path) -> None:
    changed = [
        f"--{name.replace('_', '-')} {checkpoint['flags'][name]}, not {getattr(flags, name)}"
        for name in SETTINGS
        if getattr(flags, name) != checkpoint["flags"][name]
    ]
    if changed:
        raise ValueError(
            f"{path} was trained with {'; '.join(changed)}. "
            "Drop those flags to continue it, or drop --resume to start a new run."
        )
    if flags.steps <= checkpoint["step"]:
        raise ValueError(f"{path} has done {checkpoint['step']} steps. Ask for more with --steps.")


def check_images(
    flags: argparse.Namespace, images: Images, checkpoint: dict[str, Any], path: Path
) -> None:
    """Refuse changed images, but only warn where release 1 may have misread the same files."""
    if checksum(images) == checkpoint["images_checksum"]:
        return
    earlier = checkpoint["flags"]["data"]
    difference = (
        f"The images in {flags.data} differ from those that {path} was trained on "
        f"(--data {earlier})."
    )
    are_folders = earlier not in DATA_SETS and flags.data not in DATA_SETS
    if not (are_folders and checkpoints.has_pixels_of_release_1(checkpoint)):
        raise ValueError(
            f"{difference} Restore them and the flags that they were read with, or start a new run."
        )
    if images.shape[1] != (channels := checkpoints.channels(checkpoint)):
        raise ValueError(
            f"{difference} They have {images.shape[1]} channel(s), and its networks take "
            f"{channels}. Point --data at {'grey' if channels == 1 else 'colour'} images, or start "
            "a new run."
        )
    print(
        f"warning: {difference} This run began in release 1, which misread some files, such as "
        "those of more than 8 bits or with an ICC profile. Training goes on with the images as "
        "they are read now, and the next checkpoint holds the run to them.",
        file=sys.stderr,
    )

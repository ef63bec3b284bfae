"""The command line of train_gan.py."""

import argparse
import math
from pathlib import Path
from typing import Any

import torch

from .images.data import DATA_SETS
from .loop import OPTIMIZERS
from .model import LOSSES, R1_WEIGHT

USAGE = """Train a convolutional GAN with an anchored optimizer.

python examples/train_gan.py                                             # built-in digits
python examples/train_gan.py --data ~/photos                             # any folder of images
python examples/train_gan.py --resume                                    # continue the last run
python examples/sample_gan.py --folder samples --export generator.pt2    # take the result home
"""
ANCHORS = ("average", "fixed", "ascending", "descending", "none")
# The flags that a run keeps for life. A resumed run may change the remembered ones.
SETTINGS = (
    "optimizer",
    "anchor",
    "loop",
    "loss",
    "r1_weight",
    "batch_size",
    "size",
    "width",
    "seed",
)
READING = ("pixel_range", "all_pages", "skip_unreadable", "cache_dir")
REMEMBERED = ("data", "download_dir", "steps", "save_every", "lr", "discriminator_lr", *READING)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=USAGE, formatter_class=argparse.RawDescriptionHelpFormatter
    )

    def add(flag: str, meaning: str, **options: Any) -> None:
        suffix = " (default: %(default)s)" if "default" in options else ""
        parser.add_argument(flag, help=meaning + suffix, **options)

    add("--data", f"{', '.join(DATA_SETS)}, or a folder of images", default="digits")
    add("--download-dir", "where torchvision keeps data sets", default="data")
    depth = "BLACK WHITE in files of over 8 bits, or 'each' (default: inferred from the folder)"
    add("--pixel-range", depth, nargs="+", type=pixel_value, metavar="VALUE")
    add("--all-pages", "use every page of a TIFF and frame of a GIF", action="store_true")
    add("--skip-unreadable", "train without the files that cannot be read", action="store_true")
    add("--cache-dir", "where decoded images are kept (default: ~/.cache/torch_anchor)")
    sizes = (8, 16, 32, 64, 128, 256)
    add("--size", "pixels a side (default: 8 for digits, else 32)", type=int, choices=sizes)
    add("--width", "channels of the largest feature map", type=positive_integer, default=32)
    add("--loss", "the players' losses", choices=LOSSES, default=LOSSES[0])
    add("--r1-weight", "gamma of --loss r1", type=positive_number, default=R1_WEIGHT)
    add("--optimizer", "ours, or adam to compare", choices=OPTIMIZERS, default="minimax-soap")
    add("--anchor", "how the anchor moves (default: the optimizer's own)", choices=ANCHORS)
    lrs = "step size (default: none for minimax-soap, 0.001 for the Adam family, else 0.05)"
    add("--lr", lrs, type=positive_number)
    add("--discriminator-lr", "its own step size (default: --lr)", type=positive_number)
    loops = ("alternating", "joint")
    add("--loop", "an optimizer per player, or one for both", choices=loops, default=loops[0])
    add("--batch-size", "images a step, over all processes", type=positive_integer, default=64)
    add("--steps", "batches to train on, in total", type=positive_integer, default=4500)
    add("--seed", "of weights, noise and data order", type=seed, default=0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    add("--device", "cpu, cuda, cuda:1, mps, ...", type=usable_device, default=device)
    add("--threads", "CPU threads; 1 on a busy machine (default: torch's)", type=positive_integer)
    add("--out", "the run's folder (default: a new one in runs/)", type=Path)
    add("--save-every", "steps between checkpoints and samples", type=positive_integer, default=500)
    resume = "continue this run or checkpoint (alone: the one in --out, else the last started)"
    add("--resume", resume, nargs="?", const=True, type=Path, metavar="PATH")
    return parser


def positive_integer(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be 1 or more, got {text}")
    return int(text)


def positive_number(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be finite and above 0, got {text}")
    return float(text)


def pixel_value(text: str) -> float | str:
    return text if text == "each" else float(text)


def seed(text: str) -> int:
    if not 0 <= int(text) < 2**32:  # The CPU's generator ignores higher bits.
        raise argparse.ArgumentTypeError(f"must be from 0 to {2**32 - 1}, got {text}")
    return int(text)


def usable_device(text: str) -> torch.device:
    try:
        device = torch.device(text)
        # Under torchrun, touching "cuda" here would leave every process a context on GPU 0.
        if text != "cuda" or not torch.cuda.is_available():
            torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise argparse.ArgumentTypeError(f"cannot use {text}; try cpu. ({cause})") from error
    return device

"""The time and the peak memory of reading a folder, by its number of images.

Run: python -m benchmarks.cost.image_loading [--counts 2000 20000] [--size 128]

Each row is measured in a process of its own. Memory is the rise of its peak over what the imports
took. The files are links to 100 JPEGs of 160x120 pixels, so the disk is not what is measured.
"""

import argparse
import io
import os
import resource
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import redirect_stderr
from itertools import islice
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from PIL import Image

from examples.trainer.images.data import load_images, open_images, shuffled_batches

ORIGINALS, BATCH = 100, 64
TASKS = ("first run", "later run", "later run, and an epoch of batches", "load_images")


def make_folder(folder: Path, count: int) -> None:
    folder.mkdir()
    random = np.random.default_rng(0)
    for index in range(count):
        if index < ORIGINALS:
            blotches = Image.fromarray(random.integers(256, size=(12, 16, 3), dtype=np.uint8))
            blotches.resize((160, 120)).save(folder / f"{index}.jpg")
        else:
            os.link(folder / f"{index % ORIGINALS}.jpg", folder / f"{index}.jpg")


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure(task: str, folder: Path, size: int) -> tuple[float, int]:
    """CPU seconds, and bytes."""
    start, before = time.process_time(), peak_bytes()
    read = load_images if task == "load_images" else open_images
    with redirect_stderr(io.StringIO()):
        images = read(str(folder), size, cache_dir=folder.with_name("cache"))
    if "epoch" in task:
        for indices in islice(shuffled_batches(len(images), BATCH, 0), len(images) // BATCH):
            images[indices]
    return time.process_time() - start, peak_bytes() - before


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[2000, 20000])
    parser.add_argument("--size", type=int, default=128)
    flags = parser.parse_args(argv)
    print("| Images | Task | CPU time | Of the first run | Peak memory | Of the data |")
    print("|---" * 6 + "|")
    for count in flags.counts:
        data = count * 3 * flags.size**2
        with tempfile.TemporaryDirectory() as place:
            make_folder(folder := Path(place, "photos"), count)
            first = 0.0
            for task in TASKS:
                with get_context("fork").Pool(1) as pool:
                    seconds, peak = pool.apply(measure, (task, folder, flags.size))
                first = first or seconds
                times = f"{seconds:.2f} s | {seconds / first:.2f}"
                print(f"| {count:,} | {task} | {times} | {peak / 1e6:.0f} MB | {peak / data:.2f} |")


if __name__ == "__main__":
    main()

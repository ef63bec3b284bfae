"""Turn a run of train_gan.py into samples, or into a generator that needs only torch.

python examples/sample_gan.py                                   # a grid, from the last run
python examples/sample_gan.py RUN --grid grid.png --count 400
python examples/sample_gan.py RUN --folder samples --count 5000 # one PNG for each sample
python examples/sample_gan.py RUN --export generator.pt2        # torch.export.load(...).module()
"""

import argparse
import io
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

try:
    import torch
    from PIL import Image
    from torch import Tensor, nn
    from tqdm import tqdm

    from trainer import checkpoints
    from trainer.flags import positive_integer, seed, usable_device
    from trainer.images.pages import GENERATED_KEY
    from trainer.model import NOISE_SIZE, make_generator
    from trainer.samples import GAP, SMALLEST_TILE, grid, save_png, to_picture
except ModuleNotFoundError as missing:
    raise SystemExit(f'{missing}. In a clone, run: pip install ".[examples]"') from missing

PART = 64
WIDEST_GRID = 8000  # pixels


def load_generator(checkpoint: dict[str, Any]) -> nn.Module:
    """The generator behind the run's samples.png."""
    flags = checkpoint["flags"]
    generator = make_generator(checkpoints.channels(checkpoint), flags["size"], flags["width"])
    generator.load_state_dict(checkpoint["sampler"])
    return generator.eval().requires_grad_(False)


def samples(generator: nn.Module, flags: argparse.Namespace) -> Iterator[Tensor]:
    """Images in [-1, 1], one by one. A larger --count begins with the same ones."""
    random = torch.Generator().manual_seed(flags.seed)
    generator = generator.to(flags.device)
    for start in range(0, flags.count, PART):
        noise = torch.randn(PART, NOISE_SIZE, generator=random).to(flags.device)
        yield from generator(noise)[: flags.count - start].cpu()


def export(generator: nn.Module, path: Path) -> None:
    """Save the network with its weights, for batches of any size."""
    noise, any_batch = torch.zeros(2, NOISE_SIZE), {0: torch.export.Dim("batch")}
    program = torch.export.export(generator.cpu(), (noise,), dynamic_shapes=(any_batch,))
    torch.export.save(program, contents := io.BytesIO())
    checkpoints.write_whole(contents, path)


def check_targets(flags: argparse.Namespace, size: int) -> None:
    """Refuse, before anything is written, to replace a file that this script did not make."""
    for flag, suffix in (("grid", ".png"), ("export", ".pt2")):
        path = getattr(flags, flag)
        if path and (path.suffix.lower() != suffix or path.is_dir()):
            raise ValueError(f"--{flag} got {path}. Name a file that ends in {suffix}.")
    if flags.grid and flags.grid.exists() and not is_generated(flags.grid):
        raise ValueError(f"{flags.grid} would be overwritten. Choose another --grid.")
    most = (WIDEST_GRID // (max(size, SMALLEST_TILE) + GAP)) ** 2
    if flags.grid and flags.count > most:
        raise ValueError(f"A grid holds {most} samples, not {flags.count}. Use --folder for more.")
    folder = flags.folder
    if folder and folder.exists() and (not folder.is_dir() or any(folder.glob("[!.]*"))):
        raise ValueError(f"--folder {folder} is in use. Name a new or an empty folder.")


def is_generated(path: Path) -> bool:
    try:
        with Image.open(path) as picture:
            return GENERATED_KEY in picture.info
    except OSError:
        return False


def write(flags: argparse.Namespace) -> None:
    path = checkpoints.find(flags.run)
    checkpoint = checkpoints.load(path)
    generator = load_generator(checkpoint)
    if not (flags.grid or flags.folder or flags.export):
        flags.grid = path.with_name("grid.png")
    check_targets(flags, checkpoint["flags"]["size"])
    print(f"The generator of {path}, at step {checkpoint['step']}")
    for file in filter(None, (flags.grid, flags.export)):
        file.parent.mkdir(parents=True, exist_ok=True)
    if flags.grid:
        images = torch.stack(list(samples(generator, flags)))
        save_png(grid(images, columns=math.ceil(math.sqrt(flags.count))), flags.grid)
        print(f"A grid of {flags.count} samples: {flags.grid}")
    if flags.folder:
        flags.folder.mkdir(parents=True, exist_ok=True)
        digits = max(5, len(str(flags.count - 1)))
        for index, image in enumerate(tqdm(samples(generator, flags), total=flags.count, delay=1)):
            save_png(to_picture(image), flags.folder / f"{index:0{digits}}.png", "sample")
        print(f"{flags.count} samples: {flags.folder}")
    if flags.export:
        export(generator, flags.export)
        print(f"The generator: {flags.export}. With torch alone, for images in [-1, 1]:")
        print(f"  torch.export.load({str(flags.export)!r}).module()(torch.randn(16, {NOISE_SIZE}))")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("run", nargs="?", type=Path, help="a run's folder or checkpoint (default: the last run)")
    add("--grid", type=Path, metavar="FILE.png", help="one picture (alone: grid.png in the run)")
    add("--folder", type=Path, help="a new folder, with a PNG for each sample")
    add("--export", type=Path, metavar="FILE.pt2", help="the generator, for torch.export.load")
    add("--count", type=positive_integer, default=100, help="samples (default: 100)")
    add("--seed", type=seed, default=0, help="of the noise (default: 0)")
    add("--device", type=usable_device, default="cpu", help="cpu (default), cuda, mps, ...")
    try:
        write(parser.parse_args(argv))
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()

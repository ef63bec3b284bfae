"""Train a convolutional GAN with an anchored optimizer.

python examples/train_gan.py                          # built-in digits, about a minute
python examples/train_gan.py --data ~/photos          # any folder of images
python examples/train_gan.py --resume                 # continue the latest run
torchrun --nproc-per-node 2 examples/train_gan.py     # data-parallel
"""

import argparse
import math
import os
import shlex
import signal
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from copy import deepcopy
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

try:
    import gan_checkpoint
    import numpy as np
    import torch
    import torch.distributed as dist
    from gan_model import (
        LOSSES,
        NOISE_SIZE,
        discriminator_loss,
        generator_loss,
        make_discriminator,
        make_generator,
    )
    from gan_samples import pixel_frechet_distance, side_by_side
    from image_data import DATA_SETS, load_images, shuffled_batches, to_unit_range
    from torch import Tensor, nn
    from torch.nn.parallel import DistributedDataParallel
    from torch.utils.tensorboard import SummaryWriter
    from tqdm import tqdm

    from torch_anchor import (
        EAG,
        FEG,
        AnchoredAdam,
        AnchoredExtraAdam,
        AnchoredPopov,
        Monitor,
        SaddleOperator,
    )
except ModuleNotFoundError as missing:
    raise SystemExit(f'{missing}. In a clone, run: pip install ".[examples]"') from missing

ADAM_OPTIONS = {"lr": 1e-3, "betas": (0.5, 0.999)}
OPTIMIZERS: dict[str, tuple[Any, dict[str, Any]]] = {
    "anchored-adam": (AnchoredAdam, {**ADAM_OPTIONS, "anchor": "average"}),
    "anchored-extra-adam": (AnchoredExtraAdam, {**ADAM_OPTIONS, "anchor": "average"}),
    "adam": (torch.optim.Adam, ADAM_OPTIONS),
    "eag": (EAG, {"lr": 0.05, "anchor": "fixed"}),
    "anchored-popov": (AnchoredPopov, {"lr": 0.05, "anchor": "fixed"}),
    "feg": (FEG, {"lr": 0.05, "anchor": "fixed"}),
}
ANCHORS = ("average", "fixed", "ascending", "descending", "none")
# The flags that a run keeps for life. A resumed run may change the remembered ones.
SETTINGS = ("optimizer", "anchor", "lr", "loop", "loss", "batch_size", "size", "width", "seed")
REMEMBERED = ("data", "download_dir", "steps", "save_every")
LOG_EVERY = 20
EVALUATION_SAMPLES = 2048


# ---------------------------------------------------------------------------------------- the game


class Batch(NamedTuple):
    real: Tensor
    noise: Tensor
    mix: Tensor


class Gan:
    """Two players, their optimizers, and the two ways to step them."""

    def __init__(self, flags: argparse.Namespace, channels: int, device: torch.device) -> None:
        self.loss = flags.loss
        generator = make_generator(channels, flags.size, flags.width).to(device)
        discriminator = make_discriminator(channels, flags.size, flags.width).to(device)
        self.networks = {"generator": generator, "discriminator": discriminator}
        self.generator, self.discriminator = data_parallel(generator), data_parallel(discriminator)

        # All that differs from a plain GAN script: AnchoredAdam stands for torch.optim.Adam.
        optimizer_class, defaults = OPTIMIZERS[flags.optimizer]
        options = {name: getattr(flags, name, default) for name, default in defaults.items()}
        if flags.loop == "alternating":
            self.optimizers = {
                "generator": optimizer_class(generator.parameters(), **options),
                "discriminator": optimizer_class(discriminator.parameters(), **options),
            }
            self.step = self.alternating_step
        else:
            self.game = SaddleOperator(self.generator, self.discriminator, zero_sum=False)
            self.optimizers = {"joint": optimizer_class(self.game.param_groups(), **options)}
            self.step = self.joint_step

    def alternating_step(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The ordinary loop, just as it is written for torch.optim.Adam."""
        opt_g, opt_d = self.optimizers["generator"], self.optimizers["discriminator"]
        fake = self.generator(batch.noise)

        opt_d.zero_grad()
        loss_d = discriminator_loss(self.loss, self.discriminator, batch.real, fake, batch.mix)
        loss_d.backward()
        opt_d.step()

        opt_g.zero_grad()
        loss_g = generator_loss(self.loss, self.discriminator, fake)
        loss_g.backward(inputs=list(self.generator.parameters()))
        opt_g.step()
        return loss_g, loss_d

    def joint_step(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Both players at once. A two-phase optimizer evaluates the losses twice on this batch."""

        def losses() -> tuple[Tensor, Tensor]:
            fake = self.generator(batch.noise)
            return (
                generator_loss(self.loss, self.discriminator, fake),
                discriminator_loss(self.loss, self.discriminator, batch.real, fake, batch.mix),
            )

        loss_g, loss_d = self.game.step(self.optimizers["joint"], losses)
        return loss_g, loss_d

    def generators(self) -> dict[str, nn.Module]:
        """Copies to sample from: at the iterate, and last at the anchor if that is an average."""
        optimizer = self.optimizers.get("generator") or self.optimizers["joint"]
        # Between steps, an anchored optimizer leaves the weights at a look-ahead point.
        points = {"iterate": getattr(optimizer, "at_iterate", nullcontext)}
        if optimizer.param_groups[0].get("anchor") == "average":
            points["anchor"] = optimizer.at_anchor
        copies = {}
        for name, point in points.items():
            with point():
                copies[name] = deepcopy(self.networks["generator"]).eval().requires_grad_(False)
        return copies

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: network.state_dict() for name, network in self.networks.items()},
            "sampler": list(self.generators().values())[-1].state_dict(),
            "optimizers": {name: opt.state_dict() for name, opt in self.optimizers.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, network in self.networks.items():
            network.load_state_dict(state[name])
        for name, optimizer in self.optimizers.items():
            optimizer.load_state_dict(state["optimizers"][name])


# ---------------------------------------------------------------------------------------- training


class Run(NamedTuple):
    flags: argparse.Namespace
    images: Tensor
    images_checksum: int
    checkpoint: dict[str, Any] | None


def train(run: Run, device: torch.device) -> None:
    flags, images = run.flags, run.images
    rank, processes = rank_and_processes()
    torch.manual_seed(flags.seed)
    gan = Gan(flags, images.shape[1], device)
    evaluation_noise = torch.randn(EVALUATION_SAMPLES, NOISE_SIZE).to(device)
    evaluation_real = to_unit_range(images[torch.randperm(len(images))[:EVALUATION_SAMPLES]])
    step = 0
    if run.checkpoint:
        gan.load_state_dict(run.checkpoint)
        torch.set_rng_state(run.checkpoint["random_state"])
        step = run.checkpoint["step"]
    order = islice(shuffled_batches(len(images), flags.batch_size, flags.seed), step, None)

    def next_batch() -> Batch:
        # Every process draws the whole batch on the CPU and keeps its share. So there is one
        # random state to save, and a run can resume on another device or number of processes.
        real = to_unit_range(images[next(order)])
        whole = real, torch.randn(len(real), NOISE_SIZE), torch.rand(len(real))
        return Batch(*(part[rank::processes].to(device) for part in whole))

    def save() -> None:
        checkpoint = {
            **gan.state_dict(),
            "step": step,
            "random_state": torch.get_rng_state(),
            "flags": {name: getattr(flags, name) for name in SETTINGS + REMEMBERED},
            "images_checksum": run.images_checksum,
        }
        gan_checkpoint.save(checkpoint, flags.out)

    def show(writer: SummaryWriter) -> str:
        for point, generator in gan.generators().items():
            fake = torch.cat([generator(noise).cpu() for noise in evaluation_noise.split(128)])
            if not fake.isfinite().all():
                raise FloatingPointError("the generator's images are not finite")
            distance = pixel_frechet_distance(fake, evaluation_real)
            writer.add_scalar(f"pixel_frechet_distance/{point}", distance, step)
        title = f"Generated: {OPTIMIZERS[flags.optimizer][0].__name__}, {step:,} steps"
        picture = side_by_side({title: fake, "Real": evaluation_real})
        picture.save(flags.out / "samples.png")
        writer.add_image("samples", np.array(picture), step, dataformats="HWC")
        return f"pixel Frechet distance {distance:.3g} at the {point}"

    with ExitStack() as stack:
        signals = stack.enter_context(deferred_signals())
        writer: Any = None
        if rank == 0:
            # purge_step hides what a killed run logged after its last checkpoint.
            writer = stack.enter_context(SummaryWriter(flags.out, purge_step=step + 1))
        for name, optimizer in gan.optimizers.items():
            stack.enter_context(Monitor(optimizer, writer, every=LOG_EVERY, name=name))
        bar = stack.enter_context(
            tqdm(initial=step, total=flags.steps, unit="step", disable=rank != 0)
        )
        stop_signal = 0
        while step < flags.steps and not stop_signal:
            losses = gan.step(next_batch())
            step += 1
            stop_signal = largest_across_processes(max(signals, default=0))
            if rank != 0:
                continue
            bar.update()
            if step % LOG_EVERY == 0:
                for player, loss in zip(gan.networks, losses, strict=True):
                    writer.add_scalar(f"loss/{player}", loss.item(), step)
            if step % flags.save_every == 0 or step == flags.steps or stop_signal:
                quality = show(writer)  # First, so that a run that has diverged is not saved.
                save()
                bar.set_postfix_str(quality)

    if rank == 0:
        folder = shlex.quote(str(flags.out))
        print(f"Step {step}: {quality}.\nSamples: {flags.out / 'samples.png'}")
        print(f"Curves: tensorboard --logdir {folder}")
        if step < flags.steps:
            print(f"Stopped and saved. Continue with --resume {folder}")
    if step < flags.steps:
        raise SystemExit(128 + stop_signal)


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM in a list, so that training can stop between two steps."""
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


# --------------------------------------------------------------------------------- under torchrun


@contextmanager
def process_group(device: torch.device) -> Iterator[torch.device]:
    """Join the other processes, if torchrun started this one. Yields this process's device."""
    if not dist.is_available() or not dist.is_torchelastic_launched():
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    # With gloo beside nccl, agreeing on when to stop never waits for the GPU.
    dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    try:
        yield device
    finally:
        dist.destroy_process_group()


def rank_and_processes() -> tuple[int, int]:
    joined = dist.is_available() and dist.is_initialized()
    return (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)


def data_parallel(player: nn.Module) -> nn.Module:
    """Each player gets its own wrapper, because each has its own backward pass."""
    return DistributedDataParallel(player) if rank_and_processes()[1] > 1 else player


def largest_across_processes(value: int) -> int:
    values = torch.tensor(value)
    if rank_and_processes()[1] > 1:
        dist.all_reduce(values, dist.ReduceOp.MAX)
    return int(values)


# ------------------------------------------------------------------------------- the command line


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )

    def add(flag: str, meaning: str, **options: Any) -> None:
        suffix = " (default: %(default)s)" if "default" in options else ""
        parser.add_argument(flag, help=meaning + suffix, **options)

    add("--data", f"{', '.join(DATA_SETS)}, or a folder of images", default="digits")
    add("--download-dir", "where torchvision keeps data sets", default="data")
    sizes = (8, 16, 32, 64, 128, 256)
    add("--size", "pixels a side (default: 8 for digits, else 32)", type=int, choices=sizes)
    add("--width", "channels of the largest feature map", type=positive_integer, default=32)
    add("--loss", "the players' losses", choices=LOSSES, default=LOSSES[0])
    add("--optimizer", "ours, or Adam to compare", choices=OPTIMIZERS, default="anchored-adam")
    add("--anchor", "how the anchor moves (default: the optimizer's own)", choices=ANCHORS)
    add("--lr", "step size (default: 0.001 for the Adam family, else 0.05)", type=positive_number)
    loops = ("alternating", "joint")
    add("--loop", "an optimizer per player, or one for both", choices=loops, default=loops[0])
    add("--batch-size", "images a step, over all processes", type=positive_integer, default=64)
    add("--steps", "batches to train on, in total", type=positive_integer, default=4500)
    add("--seed", "of weights, noise and data order", type=seed, default=0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    add("--device", "cpu, cuda, cuda:1, mps, ...", type=usable_device, default=device)
    add("--out", "the run's folder (default: a new one in runs/)", type=Path)
    add("--save-every", "steps between checkpoints and samples", type=positive_integer, default=500)
    resume = "continue this run or checkpoint (alone: the one in --out, else the newest in runs/)"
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


def prepare(argv: Sequence[str] | None) -> Run:
    """Settle the flags and read the files. Whatever is wrong is reported before any is written."""
    parser = make_parser()
    flags = parser.parse_args(argv)
    path = checkpoint = None
    if flags.resume:
        path = gan_checkpoint.find(flags.out if flags.resume is True else flags.resume)
        checkpoint = gan_checkpoint.load(path)
        parser.set_defaults(**checkpoint["flags"])
        flags = parser.parse_args(argv)
        check_resumable(flags, checkpoint, path)

    defaults = OPTIMIZERS[flags.optimizer][1]
    if "anchor" not in defaults and flags.anchor not in (None, "none"):
        raise ValueError(f"Adam has no anchor. Drop --anchor {flags.anchor}, or use anchored-adam.")
    if flags.batch_size < (processes := rank_and_processes()[1]):
        raise ValueError(f"--batch-size {flags.batch_size} is too few for {processes} processes.")
    flags.anchor = flags.anchor or defaults.get("anchor", "none")
    flags.lr = flags.lr or defaults["lr"]
    flags.size = flags.size or (8 if flags.data == "digits" else 32)
    if flags.data not in DATA_SETS:
        flags.data = str(Path(flags.data).expanduser().absolute())

    images = load_images(flags.data, flags.size, Path(flags.download_dir))
    checksum = zlib.crc32(images.numpy().data)
    if checkpoint and checksum != checkpoint["images_checksum"]:
        raise ValueError(
            f"The images in {flags.data} differ from those that {path} was trained on "
            f"(--data {checkpoint['flags']['data']}). Restore them, or start a new run."
        )
    name = f"{Path(flags.data).name}-{flags.optimizer}"
    flags.out = gan_checkpoint.claim_folder(flags.out, name, path)
    shape = "x".join(map(str, images.shape[1:]))
    print(f"{'Resuming' if path else 'Training'} on {len(images)} images of {shape} in {flags.out}")
    return Run(flags, images, checksum, checkpoint)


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


def main(argv: Sequence[str] | None = None) -> None:
    with process_group(make_parser().parse_args(argv).device) as device:
        # Only rank 0 touches the disk, so several machines need no shared file system.
        rank, processes = rank_and_processes()
        prepared: list[Any] = [None]
        if rank == 0:
            try:
                prepared = [prepare(argv)]
            except (ValueError, OSError) as error:
                prepared = [f"error: {error}"]
        if processes > 1:
            dist.broadcast_object_list(prepared)
        if isinstance(run := prepared[0], str):
            raise SystemExit(run if rank == 0 else 1)
        kept = f"Any earlier checkpoint in {run.flags.out} is kept."
        try:
            train(run, device)
        except FloatingPointError as error:
            raise SystemExit(
                f"error: training diverged; try a lower --lr. {kept}\n{error}"
            ) from None
        except OSError as error:
            raise SystemExit(f"error: could not write the run's files. {kept}\n{error}") from None


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:  # Before training began, so there is nothing to save.
        raise SystemExit(128 + signal.SIGINT) from None

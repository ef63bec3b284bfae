"""Train a convolutional GAN with an anchored optimizer. For the flags, run it with --help.

The step itself is in trainer/loop.py. This file feeds it batches, and saves and stops the run.
"""

import os
import shlex
import signal
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

try:
    import torch
    from torch.utils.tensorboard import SummaryWriter
    from tqdm import tqdm

    from torch_anchor import Monitor
    from trainer.batches import batches
    from trainer.flags import make_parser
    from trainer.loop import ADAM_OPTIONS, Gan
    from trainer.preparation import Run, prepare
    from trainer.processes import (
        deferred_signals,
        from_rank_zero,
        largest_across_processes,
        process_group,
        rank_and_processes,
    )
    from trainer.records import LOG_EVERY, MONITOR_EVERY, Records
except ModuleNotFoundError as missing:
    raise SystemExit(f'{missing}. In a clone, run: pip install ".[examples]"') from missing


def train(run: Run, device: torch.device) -> None:
    flags, is_first = run.flags, rank_and_processes()[0] == 0
    if flags.threads:
        torch.set_num_threads(flags.threads)
    torch.manual_seed(flags.seed)
    gan = Gan(flags, run.images.shape[1], device)
    records = Records(run, gan, device)
    step = stop_signal = 0
    if run.checkpoint:
        gan.load_state_dict(run.checkpoint)
        torch.set_rng_state(run.checkpoint["random_state"])
        step = run.checkpoint["step"]
    gan.set_lr(flags.lr, flags.discriminator_lr or flags.lr)

    with ExitStack() as stack:
        signals = stack.enter_context(deferred_signals())
        writer: Any = None
        if is_first:
            # purge_step hides what a killed run logged after its last checkpoint.
            writer = stack.enter_context(SummaryWriter(flags.out, purge_step=step + 1))
        monitor = Monitor(gan.optimizers, writer, MONITOR_EVERY, step=lambda: step)
        stack.enter_context(monitor)
        bar = tqdm(initial=step, total=flags.steps, unit="step", disable=not is_first)
        stack.enter_context(bar)
        remaining = batches(run, step, device)
        while step < flags.steps and not stop_signal:
            losses = gan.step(next(remaining))
            monitor.add_discriminator_loss(losses[1])
            step += 1
            stop_signal = largest_across_processes(max(signals, default=0))
            if not is_first:
                continue
            bar.update()
            if step % LOG_EVERY == 0:
                for player, loss in zip(gan.networks, losses, strict=True):
                    writer.add_scalar(f"loss/{player}", loss.item(), step)
            if step % flags.save_every == 0 or step == flags.steps or stop_signal:
                quality = records.show(writer, step)  # First, so that a diverged run is not saved.
                records.save(step)
                bar.set_postfix_str(quality)

    if is_first:
        folder = shlex.quote(str(flags.out))
        print(f"Step {step}: {quality}.\nSamples: {flags.out / 'samples.png'}")
        print(f"Curves: tensorboard --logdir {folder}")
        sampler = shlex.quote(
            str(Path(__file__).with_name("sample_gan.py")).removeprefix(os.getcwd() + os.sep)
        )
        print(f"Take it home: python {sampler} {folder} --folder samples --export generator.pt2")
        if step < flags.steps:
            print(f"Stopped and saved. Continue with --resume {folder}")
    if step < flags.steps:
        raise SystemExit(128 + stop_signal)


def prepare_everywhere(argv: Sequence[str] | None) -> Run:
    """Only rank 0 touches the disk, so several machines need no shared file system."""
    if rank_and_processes()[0] == 0:
        try:
            run = prepare(argv)
        except (ValueError, OSError) as error:
            from_rank_zero(None)
            raise SystemExit(f"error: {error}") from None
        # The others get blank images, which take no memory. `batches` fills them.
        blank = torch.zeros((), dtype=torch.uint8).expand(run.images.shape)
        from_rank_zero(run._replace(images=blank))
        return run
    if (run := from_rank_zero(None)) is None:
        raise SystemExit(1)
    return run


def main(argv: Sequence[str] | None = None) -> None:
    with process_group(make_parser().parse_args(argv).device) as device:
        run = prepare_everywhere(argv)
        try:
            train(run, device)
        except FloatingPointError as error:
            raise SystemExit(f"error: training diverged. {error}\n{way_on(run)}") from None
        except OSError as error:
            kept = f"Any earlier checkpoint in {run.flags.out} is kept."
            raise SystemExit(f"error: could not write the run's files. {kept}\n{error}") from None


def way_on(run: Run) -> str:
    """What to do after a divergence."""
    lower = f"--lr {(run.flags.lr or ADAM_OPTIONS['lr']) / 3:.1g}"
    if run.flags.discriminator_lr:
        lower += f" --discriminator-lr {run.flags.discriminator_lr / 3:.1g}"
    if not (run.flags.out / "checkpoint.pt").exists():
        return f"Start again with a lower step size, such as {lower}"
    folder = shlex.quote(str(run.flags.out))
    return f"The last good checkpoint is kept. Continue with --resume {folder} {lower}"


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:  # Before training began, so there is nothing to save.
        raise SystemExit(128 + signal.SIGINT) from None

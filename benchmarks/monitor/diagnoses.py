"""Monitor's verdicts on GANs that are made to fail in each way, and on a classifier.

Run: python -m benchmarks.monitor.diagnoses [--fashion-mnist FOLDER] [--figure FILE]

Beside each verdict stands evidence that Monitor does not see: the distance to the data, the
discriminator's loss, and the swing, which is how much the mean generated image varies over the
second half of the run.
"""

import argparse
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate

from examples.trainer import model as gan_model
from examples.trainer.samples import pixel_frechet_distance
from torch_anchor import Monitor
from torch_anchor._monitor.thresholds import (
    GradientLeft,
    Persistence,
    Straightness,
    Stride,
)

from ..gan.data import digits, fashion_mnist

BATCH, LOSS = 32, "non-saturating"
Maker = Callable[[Iterable[Tensor]], torch.optim.Optimizer]


def adam(lr: float, beta: float = 0.5) -> Maker:
    return lambda params: torch.optim.Adam(params, lr, (beta, 0.999), fused=True)


class Kind(NamedTuple):
    expected: str
    generator: Maker
    discriminator: Maker


KINDS = {
    "Adam, lr 3e-3, β₁ 0": Kind("healthy", adam(3e-3, 0.0), adam(3e-3, 0.0)),
    "Adam, lr 3e-4, β₁ 0.9": Kind("circling", adam(3e-4, 0.9), adam(3e-4, 0.9)),
    "Adam, lr 3e-6 and 2e-3": Kind("discriminator won", adam(3e-6), adam(2e-3)),
    "Adam, lr 0.1": Kind("step too large", adam(0.1), adam(0.1)),
    "Adam, lr 3e-6": Kind("step too small", adam(3e-6), adam(3e-6)),
}
CONTROL = "classifier, Adam, lr 1e-3"
PANELS = {
    "stride/generator": ("1. Too large, if above: stride", Stride.LONG, "log"),
    "gradient_left/discriminator": (
        "2. Discriminator won, if below: gradient_left",
        GradientLeft.VANISHED,
        "log",
    ),
    "straightness/generator": (
        "3. Too small, if above: straightness",
        Straightness.STRAIGHT,
        "linear",
    ),
    "persistence/generator": ("4. Circling, if above: persistence", Persistence.HIGH, "linear"),
}


class Curves(defaultdict[str, dict[int, float]]):
    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self[tag][step] = value


class Outcome(NamedTuple):
    verdict: str
    curves: Curves
    figures: dict[str, float]


def convolutional(size: int) -> tuple[nn.Module, nn.Module]:
    return gan_model.make_generator(1, size, 16), gan_model.make_discriminator(1, size, 16)


def batch_normalised(size: int) -> tuple[nn.Module, nn.Module]:
    def layer(inputs: int, *middle: nn.Module) -> list[nn.Module]:
        return [nn.Linear(inputs, 128), *middle, nn.LeakyReLU(0.2)]

    hidden = *layer(gan_model.NOISE_SIZE), *layer(128, nn.BatchNorm1d(128))
    image = nn.Linear(128, size**2), nn.Tanh(), nn.Unflatten(1, (1, size, size))
    judge = nn.Flatten(), *layer(size**2), *layer(128), nn.Linear(128, 1)
    return nn.Sequential(*hidden, *image), nn.Sequential(*judge)


def train_gan(kind: Kind, networks: Sequence[nn.Module], images: Tensor, steps: int) -> Outcome:
    generator, discriminator = networks
    opt_g, opt_d = (
        kind.generator(generator.parameters()),
        kind.discriminator(discriminator.parameters()),
    )
    curves, losses, means = Curves(dict), [], []
    with Monitor((opt_g, opt_d), curves, quiet=True) as monitor:
        for _ in range(steps):
            real = images[torch.randint(len(images), (BATCH,))]
            fake = generator(torch.randn(BATCH, gan_model.NOISE_SIZE))
            opt_d.zero_grad()
            (loss := gan_model.discriminator_loss(LOSS, discriminator, real, fake)).backward()
            opt_d.step()
            opt_g.zero_grad()
            gan_model.generator_loss(LOSS, discriminator, fake).backward()
            opt_g.step()
            losses.append(loss.item())
            means.append(fake.detach().mean(0).flatten())
    with torch.no_grad():
        fake = generator(torch.randn(2000, gan_model.NOISE_SIZE)).nan_to_num()
    late = torch.stack(means[steps // 2 :]).unfold(0, 10, 10).mean(-1)  # Less of a batch's noise.
    figures = {
        "distance": pixel_frechet_distance(fake, images[:2000]),
        "loss": statistics.fmean(losses[-100:]),
        "swing": late.std(0).square().mean().sqrt().item(),
    }
    return Outcome(monitor.verdict(), curves, figures)


def train_classifier(network: Any, images: Tensor, labels: Tensor, steps: int) -> Outcome:
    """Its body and its head pose as two players, so that every verdict is open to it."""
    body, head = network[:-1], nn.Linear(network[-1].in_features, 10)
    optimizers = [adam(1e-3, 0.9)(part.parameters()) for part in (body, head)]
    curves, losses = Curves(dict), []
    with Monitor(optimizers, curves, quiet=True) as monitor:
        for _ in range(steps):
            batch = torch.randint(len(images), (BATCH,))
            (loss := cross_entropy(head(body(images[batch])), labels[batch])).backward()
            for optimizer in optimizers:
                optimizer.step()
                optimizer.zero_grad()
            losses.append(loss.item())
    return Outcome(monitor.verdict(), curves, {"loss": statistics.fmean(losses[-100:])})


def run(name: str, make: Any, data: tuple[Tensor, Tensor], steps: int, seed: int) -> Outcome:
    torch.manual_seed(seed)
    networks = make(data[0].shape[-1])
    if name == CONTROL:
        return train_classifier(networks[1], *data, steps)
    return train_gan(KINDS[name], networks, data[0], steps)


def row(name: str, outcomes: Sequence[Outcome]) -> str:
    verdicts = Counter(outcome.verdict for outcome in outcomes).most_common()
    cells = [name, KINDS[name].expected if name in KINDS else "healthy"]
    cells.append(", ".join(f"{verdict} ×{count}" for verdict, count in verdicts))
    for key in ("distance", "loss", "swing"):
        values = [outcome.figures[key] for outcome in outcomes if key in outcome.figures]
        cells.append(f"{statistics.median(values):.2g}" if values else "")
    return f"| {' | '.join(cells)} |"


def draw(outcomes: dict[str, Outcome], path: Path) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True).ravel()
    for axes, (tag, (title, threshold, scale)) in zip(panels, PANELS.items(), strict=True):
        for name, outcome in outcomes.items():
            curve = outcome.curves[f"Diagnosis/{tag}"]
            values = [max(value, 1e-5) if scale == "log" else value for value in curve.values()]
            label = f"{KINDS[name].expected if name in KINDS else 'control'}: {name}"
            axes.plot(list(curve), values, label=label)
        axes.axhline(threshold, color="black", linestyle=":", label="threshold")
        axes.set(title=title, yscale=scale)
    figure.supxlabel("step", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion-mnist", type=Path, default=Path("data"), metavar="FOLDER")
    parser.add_argument("--figure", type=Path, help="where to draw the first seed on Fashion-MNIST")
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    flags = parser.parse_args(argv)
    torch.set_num_threads(1)
    (small, digit), (large, garment) = digits(), fashion_mnist(flags.fashion_mnist)
    tasks = {
        "Digits, convolutional": (convolutional, (small.view(-1, 1, 8, 8), digit)),
        "Fashion-MNIST, MLP": (batch_normalised, (interpolate(large, 14, mode="area"), garment)),
    }
    firsts = {}
    for title, (make, data) in tasks.items():
        print(f"\n| {title} | Expected | Verdicts | Distance | Loss | Swing |\n{'|---' * 6}|")
        for name in [*KINDS, CONTROL]:
            outcomes = [run(name, make, data, flags.steps, seed) for seed in flags.seeds]
            firsts[name] = outcomes[0]
            print(row(name, outcomes), flush=True)
    if flags.figure:
        draw(firsts, flags.figure)


if __name__ == "__main__":
    main()

"""Whether Monitor tells GANs that have lost modes from those that have not.

Run: python -m benchmarks.monitor.collapse [--fashion-mnist FOLDER]

Each run is sorted by what Monitor does not see: how many of the data's classes it draws, as the
ring's centres or a classifier tell. Monitor gets 500 real and 500 generated samples, as they are.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

from torch_anchor._monitor.sample_verdicts import collapse, is_broad
from torch_anchor._monitor.samples import Quality, measure

from ..gan import RESULTS, data
from ..gan.data import Sources
from ..gan.methods import METHODS
from ..gan.study import Study
from ..gan.tasks import TASKS, Setting
from ..gan.training import train

COUNT = 500
MOMENTUM = Setting(1e-3, 0.9)


def real_samples(study: Study) -> Tensor:
    """Return as many as a user would show to Monitor, drawn from the whole data."""
    game: Any = study.arena.game([0])
    order = torch.randperm(len(game.real), generator=torch.Generator().manual_seed(0))
    return game.real[order[:COUNT]]


def runs(study: Study, seeds: Sequence[int]) -> Iterator[tuple[str, Quality]]:
    """Adam tuned, at stock settings, with much momentum, and with a discriminator that lags."""
    real, tuned, drawn = real_samples(study), study.best("Adam", "last"), []

    def keep(samples: Tensor) -> dict[str, float]:
        drawn.append(samples)
        return {"distance": 0.0}

    for pace, settings in ((1.0, [tuned, study.task.stock, MOMENTUM]), (0.02, [tuned, MOMENTUM])):
        task = replace(study.task, samples=COUNT, critic_pace=pace)
        pairs = list(itertools.product(settings, seeds))
        for start in range(0, len(pairs), task.stack):
            some = pairs[start : start + task.stack]
            train(task, study.arena._replace(score=keep), METHODS["Adam"], some)
    looks = len(task.scored_steps)
    for samples in drawn[looks - 1 :: 2 * looks]:  # the last weights, at the end
        yield classes_drawn(study.arena.score, samples), measure(real, samples)


def classes_drawn(score: Any, samples: Tensor) -> str:
    """A class is drawn if it has a fifth of its share."""
    if hasattr(score, "classifier"):
        votes = score.classifier(samples)
    else:
        votes = -torch.cdist(samples, data.ring_centres())
    shares = votes.argmax(1).bincount(minlength=votes.shape[1]) / len(samples)
    drawn = (shares * len(shares) >= 0.2).float().mean()
    return "all" if drawn == 1 else "most" if drawn > 0.5 else "half or fewer"


def row(task: str, classes: str, qualities: list[Quality]) -> str:
    collapsed = sum(collapse(quality) is not None for quality in qualities)
    broad = sum(map(is_broad, qualities))
    counts = collapsed, len(qualities) - collapsed - broad, broad
    figures = (f"{median(column):.2f}" for column in zip(*qualities, strict=True))
    return f"| {' | '.join([task, classes, *map(str, counts), *figures])} |"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion-mnist", type=Path, default=Path("data"), metavar="FOLDER")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=["ring", "digits", "mlp"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3, 4])
    flags = parser.parse_args(argv)
    print("| Task | Classes drawn | Collapse | Undecided | None | Precision | Coverage | Variety |")
    print(f"|---|---{'|--:' * 6}|")
    sources = Sources(flags.fashion_mnist, Path())
    for name in flags.tasks:
        found = defaultdict(list)
        for classes, quality in runs(Study(TASKS[name], RESULTS, sources), flags.seeds):
            found[classes].append(quality)
        for classes in filter(found.get, ("all", "most", "half or fewer")):
            print(row(name, classes, found[classes]), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    main()

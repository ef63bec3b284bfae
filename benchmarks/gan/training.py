"""The one training loop that every method goes through."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_anchor import AnchoredAdam

from .games import Weights
from .methods import Groups, Method
from .scores import Score
from .tasks import Arena, Setting, Task

AVERAGE_WINDOW = 0.05  # of the run


class Outcome(NamedTuple):
    setting: Setting
    seed: int
    scores: dict[str, Score]  # by reading: "last", "average" and, for AnchoredAdam, "iterate"
    samples: Tensor  # of the last weights


def train(
    task: Task, arena: Arena, method: Method, settings: Sequence[Setting], seeds: Sequence[int]
) -> Iterator[Outcome]:
    """Alternate the players, and score the generator at 90, 95 and 100% of the run."""
    game = arena.game(len(settings), seeds)
    generator, discriminator = method(
        _groups(game.generator, settings), _groups(game.discriminator, settings)
    )
    average = [[p.detach().clone() for p in weights] for weights in game.generator]
    noise = torch.randn(task.samples, game.latent, generator=torch.Generator().manual_seed(0))
    history: dict[tuple[Setting, int], dict[str, list[Score]]]
    history = defaultdict(lambda: defaultdict(list))

    def record(reading: str, weights: Weights) -> None:
        for setting, tensors in zip(settings, weights, strict=True):
            for seed, samples in zip(seeds, game.generate(tensors, noise), strict=True):
                history[setting, seed][reading].append(arena.score(samples))

    for step in range(1, task.steps + 1):
        _descend(discriminator, game.discriminator_loss())
        _descend(generator, game.generator_loss())
        if step % 2:  # a two-phase method is in the middle of its iteration
            continue
        with torch.no_grad():
            rate = min(1.0, 2 / (AVERAGE_WINDOW * task.steps))
            torch._foreach_lerp_([*chain(*average)], [*chain(*game.generator)], rate)
            if 20 * step in (18 * task.steps, 19 * task.steps, 20 * task.steps):
                record("last", game.generator)
                record("average", average)
                if isinstance(generator, AnchoredAdam):
                    with generator.at_iterate():
                        record("iterate", game.generator)

    for setting, tensors in zip(settings, game.generator, strict=True):
        for seed, samples in zip(seeds, game.generate(tensors, noise[:500]).detach(), strict=True):
            scores = {reading: _mean(late) for reading, late in history[setting, seed].items()}
            yield Outcome(setting, seed, scores, samples.clone())


def _groups(weights: Weights, settings: Sequence[Setting]) -> Groups:
    return [
        {"params": tensors, "lr": lr, "betas": (beta1, 0.999)}
        for tensors, (lr, beta1) in zip(weights, settings, strict=True)
    ]


def _descend(optimizer: Optimizer, loss: Tensor) -> None:
    weights = [p for group in optimizer.param_groups for p in group["params"]]
    for p, gradient in zip(weights, torch.autograd.grad(loss, weights), strict=True):
        p.grad = gradient
    optimizer.step()


def _mean(scores: list[Score]) -> Score:
    return {name: float(f"{fmean(score[name] for score in scores):.4g}") for name in scores[0]}

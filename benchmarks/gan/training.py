"""The one training loop that every method goes through."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_anchor import AnchoredAdam

from .games import Weights
from .methods import Groups, Method
from .scores import Score
from .tasks import Arena, Setting, Task

AVERAGE_WINDOW = 0.05  # of the run


class Outcome(NamedTuple):
    scores: dict[str, Any]  # by reading: "last", "average" and, for AnchoredAdam, "iterate"
    samples: Tensor  # of the last weights


def train(
    task: Task, arena: Arena, method: Method, runs: Sequence[tuple[Setting, int]]
) -> list[Outcome]:
    """Train each pair of a setting and a seed, and score its generator."""
    settings, seeds = zip(*runs, strict=True)
    game = arena.game(seeds)
    generator, discriminator = method(
        _groups(game.generator, settings), _groups(game.discriminator, settings)
    )
    average = [[p.detach().clone() for p in weights] for weights in game.generator]
    histories: list[dict[str, list[Score]]] = [defaultdict(list) for _ in runs]
    scored = task.scored_steps

    def record(reading: str, weights: Weights) -> None:
        for history, tensors in zip(histories, weights, strict=True):
            history[reading].append(arena.score(game.sample(tensors, task.samples)))

    for step in range(1, task.steps + 1):
        game.step(generator, discriminator)
        if step % 2:  # a two-phase method is in the middle of its iteration
            continue
        with torch.no_grad():
            rate = min(1.0, 2 / (AVERAGE_WINDOW * task.steps))
            torch._foreach_lerp_([*chain(*average)], [*chain(*game.generator)], rate)
            if step in scored:
                record("last", game.generator)
                record("average", average)
                if isinstance(generator, AnchoredAdam):
                    with generator.at_iterate():
                        record("iterate", game.generator)

    return [
        Outcome(
            {reading: _summary(task, scores) for reading, scores in history.items()},
            game.sample(tensors, 500).detach().clone(),
        )
        for history, tensors in zip(histories, game.generator, strict=True)
    ]


def _groups(weights: Weights, settings: Sequence[Setting]) -> Groups:
    # Each run is a player of its own, so that runs which share an optimizer learn nothing together.
    return [
        {"params": tensors, "lr": lr, "betas": (beta1, beta2), "player": f"run {index}"}
        for index, (tensors, (lr, beta1, beta2)) in enumerate(zip(weights, settings, strict=True))
    ]


def _summary(task: Task, scores: list[Score]) -> dict[str, Any]:
    if task.kind == "course":
        return {"course": [_rounded(score["distance"]) for score in scores]}
    return {name: _rounded(fmean(score[name] for score in scores)) for name in scores[0]}


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")

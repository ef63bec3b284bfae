"""Each task's data, score and pretrained weights, loaded once for all its runs."""

import functools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from examples.trainer.samples import pixel_frechet_distance

from . import data
from .data import Sources
from .games import Game, StackedMLPs
from .recipes import classifiers, noise, packages
from .recipes.base import SIDE, Recipe
from .scores import FrechetScore, ModeScore, Score

PRETRAINING_STEPS = 8000


class Arena(NamedTuple):
    game: Callable[[Sequence[int]], Game | packages.Package]  # from the seed of each run
    score: Callable[[Tensor], Score]
    counts_steps: bool = False  # whether the game has its own loop, for the steps it was loaded for
    second_opinion: Callable[[Tensor], Score] | None = None  # slow, so only at a report seed's end


def gaussians(centres: Tensor, *_: object) -> Arena:
    game = partial(StackedMLPs, real=data.mixture(centres), latent=8, hidden=(64, 64), batch=64)
    return Arena(game, ModeScore(centres))


def digits(*_: object, **loop: Any) -> Arena:
    real, labels = data.digits()
    game = partial(StackedMLPs, real=real, latent=16, hidden=(128,), batch=64, bounded=True)
    return Arena(partial(game, **loop), FrechetScore(real, labels))


def demo(*_: object) -> Arena:
    """Scored as the example trainer scores it."""
    real = data.digits()[0].view(-1, 1, 8, 8)

    def score(samples: Tensor) -> Score:
        is_finite = samples.isfinite().all()
        return {"distance": pixel_frechet_distance(samples, real) if is_finite else math.inf}

    return Arena(partial(noise.Demo, real=real), score)


@functools.cache
def _fashion(sources: Sources) -> tuple[Tensor, FrechetScore]:
    real, labels = data.fashion_mnist(sources.fashion_mnist)
    return real, FrechetScore(real, labels)


def fashion(script: type[noise.Script], sources: Sources, _: int) -> Arena:
    real, score = _fashion(sources)
    return Arena(partial(script, real=real), score)


def fine_tuning(sources: Sources, _: int) -> Arena:
    """The MLP as tuned Adam with a decaying step leaves it, so that there is much to lose."""
    real, score = _fashion(sources)
    trained = noise.MLP([1000], real)
    both = trained.generator + trained.discriminator
    players = [torch.optim.Adam(weights, 1e-3, (0.0, 0.99)) for weights in both]
    for step in range(PRETRAINING_STEPS):
        for optimizer in players:
            optimizer.param_groups[0]["lr"] = 1e-3 * min(1, 2 - 1.8 * step / PRETRAINING_STEPS)
        trained.step(*players)
    return Arena(_from_weights_of(trained, partial(noise.MLP, real=real)), score)


def _from_weights_of(trained: Recipe, make: Callable[..., Recipe]) -> Callable[..., Game]:
    def game(seeds: Sequence[int]) -> Game:
        fresh = make(seeds)
        fresh.draw.load_state_dict(trained.draw.state_dict())
        fresh.judge.load_state_dict(trained.judge.state_dict())
        return fresh

    return game


class _Small(NamedTuple):
    """Fashion-MNIST at 16×16. The first sixth is kept from training, and scores it."""

    real: Tensor
    labels: Tensor
    unseen: Tensor
    unseen_labels: Tensor


@functools.cache
def small_fashion(sources: Sources) -> _Small:
    large, labels = data.fashion_mnist(sources.fashion_mnist)
    small, cut = data.resized(large, SIDE), len(large) // 6
    return _Small(small[cut:], labels[cut:], small[:cut], labels[:cut])


@functools.cache
def small_score(sources: Sources) -> FrechetScore:
    small = small_fashion(sources)
    return FrechetScore(small.unseen, small.unseen_labels)


def small_images(recipe: type[Recipe], sources: Sources, _: int) -> Arena:
    small = small_fashion(sources)
    return Arena(partial(recipe, real=small.real, unseen=small.unseen), small_score(sources))


def domains(recipe: type[classifiers.DomainAdversarial], sources: Sources, _: int) -> Arena:
    real, labels, unseen, unseen_labels = small_fashion(sources)
    game = partial(recipe, real=real, unseen=unseen, labels=labels)
    return Arena(game, partial(classifiers.error_rate, unseen_labels))


def lagrangian(sources: Sources, _: int) -> Arena:
    real, labels, unseen, _labels = small_fashion(sources)
    game = partial(classifiers.Lagrangian, real=real, unseen=unseen, labels=labels)
    return Arena(game, partial(classifiers.penalised_loss, labels))


def ctgan(sources: Sources, steps: int) -> Arena:
    table = data.adult(sources.adult)
    score = partial(packages.pairwise_distance, packages.binned(table, table))
    return Arena(partial(packages.Tabular, table=table, steps=steps), score, True)


def fairlearn(sources: Sources, steps: int) -> Arena:
    table = packages.encoded(data.adult(sources.adult))
    score = partial(packages.unfairness, *table[1:])
    return Arena(partial(packages.Fair, table=table, steps=steps), score, True)

"""The tasks: what is trained, for how long, and on which grid and seeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from . import data
from .games import DCGAN, Game, StackedMLPs
from .scores import FrechetScore, ModeScore, Score


class Setting(NamedTuple):
    lr: float
    beta1: float


class Arena(NamedTuple):
    """A task with its data loaded."""

    game: Callable[[int, Sequence[int]], Game]  # from the number of settings, and the seeds
    score: Callable[[Tensor], Score]


def doublings(first: float, count: int) -> tuple[float, ...]:
    return tuple(first * 2**n for n in range(count))


@dataclass(frozen=True)
class Task:
    name: str
    load: Callable[[Path], Arena]  # from the folder of Fashion-MNIST
    step_sizes: tuple[float, ...] = doublings(2.5e-4, 7)
    beta1s: tuple[float, ...] = (0.0, 0.5, 0.9)
    steps: int = 4000  # gradients of each player
    samples: int = 2000
    tuning_seeds: tuple[int, ...] = (0, 1)
    report_seeds: tuple[int, ...] = (2, 3, 4, 5, 6)
    stack: int = 14  # the most runs that train at once
    ablation: bool = False  # it runs the variants too, and has a table of its own

    @property
    def grid(self) -> list[Setting]:
        return [Setting(lr, beta1) for beta1 in self.beta1s for lr in self.step_sizes]

    def quick(self) -> "Task":
        """Enough to run every line, far too little to compare anything."""
        return replace(
            self,
            step_sizes=(1e-3, 2e-3),
            beta1s=(0.5,),
            steps=20,
            samples=200,
            tuning_seeds=self.tuning_seeds[:1],
            report_seeds=self.report_seeds[:2],
        )


def _gaussians(centres: Tensor, _: Path) -> Arena:
    game = partial(StackedMLPs, real=data.mixture(centres), latent=8, hidden=(64, 64), batch=64)
    return Arena(game, ModeScore(centres))


def _digits(gradient_penalty: float, _: Path) -> Arena:
    images, labels = data.digits()
    game = partial(StackedMLPs, real=images, latent=16, hidden=(128,), batch=64, bounded=True)
    return Arena(partial(game, gradient_penalty=gradient_penalty), FrechetScore(images, labels))


def _fashion(folder: Path) -> Arena:
    images, labels = data.fashion_mnist(folder)
    return Arena(partial(DCGAN, real=images), FrechetScore(images, labels))


TASKS = {
    task.name: task
    for task in (
        Task("ring", partial(_gaussians, data.ring_centres()), beta1s=(0.5, 0.9)),
        Task(
            "grid",
            partial(_gaussians, data.grid_centres()),
            doublings(5e-4, 5),
            (0.5, 0.9),
            tuning_seeds=(0,),
        ),
        Task("digits", partial(_digits, 0.0)),
        Task(
            "digits-wgan-gp",
            partial(_digits, 10.0),
            doublings(5e-4, 7),
            (0.0, 0.5),
            steps=2000,
        ),
        Task(
            "fashion",
            _fashion,
            step_sizes=(1e-3, 3e-3, 9e-3, 27e-3, 81e-3),
            beta1s=(0.0, 0.5),
            steps=1400,
            tuning_seeds=(0,),
            report_seeds=(2, 3, 4),
            stack=1,
        ),
        Task("ablation", partial(_digits, 0.0), beta1s=(0.5,), ablation=True),
    )
}

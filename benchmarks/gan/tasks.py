"""The tasks: what is trained, for how long, and on which grid and seeds."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from . import data, scripts
from .games import Game, StackedMLPs
from .scores import FrechetScore, ModeScore, Score

PRETRAINING_STEPS = 8000


class Setting(NamedTuple):
    lr: float
    beta1: float
    beta2: float = 0.999


class Arena(NamedTuple):
    """A task with its data loaded."""

    game: Callable[[Sequence[int]], Game]  # from the seed of each run
    score: Callable[[Tensor], Score]


def doublings(first: float, count: int) -> tuple[float, ...]:
    return tuple(first * 2**n for n in range(count))


@dataclass(frozen=True)
class Task:
    name: str
    load: Callable[[Path], Arena]  # from the folder of Fashion-MNIST
    steps: int  # passes of the loop
    kind: str = "images"  # or "modes", or "course" for a run that is scored all along
    stock: Setting = Setting(2e-4, 0.5)  # what such a script is published with
    baseline: str = "Adam"  # the optimizer that it is published with
    step_sizes: tuple[float, ...] = (2e-4, 6e-4, 2e-3, 5e-3)
    beta1s: tuple[float, ...] = (0.0, 0.5)
    samples: int = 2000
    tuning_seeds: tuple[int, ...] = (0,)
    report_seeds: tuple[int, ...] = (2, 3, 4)
    stack: int = 1  # the most runs that train at once
    held_out: bool = False  # from every choice of our constants
    tuned: bool = True  # whether it is run at other settings than the stock ones
    bounded: bool = False  # whether it is also run with a low bound on the growth
    halves: bool = False  # whether the look-ahead and the growth are also run apart
    rivals: bool = False  # whether other minimax optimizers are tuned on it too

    @property
    def grid(self) -> list[Setting]:
        beta2 = self.stock.beta2
        return [Setting(lr, beta1, beta2) for beta1 in self.beta1s for lr in self.step_sizes]

    @property
    def sweep_seeds(self) -> tuple[int, ...]:
        return self.report_seeds[:3]

    @property
    def scored_steps(self) -> list[int]:
        """Every tenth of a course. Otherwise 90, 95 and 100% of the run."""
        twentieths = range(2, 21, 2) if self.kind == "course" else (18, 19, 20)
        return sorted({2 * (self.steps * n // 40) for n in twentieths})

    def quick(self) -> "Task":
        """Enough to run every line, far too little to compare anything."""
        return replace(
            self,
            step_sizes=(1e-3, 2e-3),
            beta1s=(0.5,),
            steps=20 if self.stack > 1 else 6,
            samples=80,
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


@functools.cache
def _fashion_mnist(folder: Path) -> tuple[Tensor, FrechetScore]:
    images, labels = data.fashion_mnist(folder)
    return images, FrechetScore(images, labels)


def _fashion(script: type[scripts.Script], folder: Path) -> Arena:
    images, score = _fashion_mnist(folder)
    return Arena(partial(script, real=images), score)


def _fine_tuning(folder: Path) -> Arena:
    """The MLP as tuned Adam with a decaying step leaves it, so that there is much to lose."""
    images, score = _fashion_mnist(folder)
    trained = scripts.MLP([1000], images)
    players = [torch.optim.Adam(w, 1e-3, (0.0, 0.99)) for (w,) in _players(trained)]
    for step in range(PRETRAINING_STEPS):
        for optimizer in players:
            optimizer.param_groups[0]["lr"] = 1e-3 * min(1, 2 - 1.8 * step / PRETRAINING_STEPS)
        trained.step(*players)

    def game(seeds: Sequence[int]) -> Game:
        fresh = scripts.MLP(seeds, images)
        fresh.draw.load_state_dict(trained.draw.state_dict())
        fresh.judge.load_state_dict(trained.judge.state_dict())
        return fresh

    return Arena(game, score)


def _players(game: Game) -> tuple[list[list[Tensor]], ...]:
    return game.generator, game.discriminator


_small = partial(Task, tuning_seeds=(0, 1), report_seeds=(2, 3, 4, 5, 6), stack=14, rivals=True)
_fashion_dcgan = partial(_fashion, scripts.SmallDCGAN)

TASKS = {
    task.name: task
    for task in (
        Task("dcgan-64", partial(_fashion, scripts.DCGAN64), 1200, held_out=True, tuned=False),
        Task("dcgan", partial(_fashion, scripts.DCGAN), 1200, held_out=True),
        Task(
            "fashion",
            _fashion_dcgan,
            1400,
            step_sizes=(1e-3, 3e-3, 9e-3, 27e-3, 81e-3),
            halves=True,
            rivals=True,
        ),
        Task("mlp", partial(_fashion, scripts.MLP), 2000, halves=True),
        Task("wide-mlp", partial(_fashion, scripts.WideMLP), 2000),
        Task(
            "r1",
            partial(_fashion, scripts.LazyR1),
            1600,
            stock=Setting(2e-4, 0.0, 0.99),
            held_out=True,
        ),
        Task(
            "wgan-clip",
            partial(_fashion, scripts.ClippedWGAN),
            5000,
            stock=Setting(5e-5, 0.0, 0.99),
            baseline="RMSprop",
        ),
        Task("autoencoder", partial(_fashion, scripts.Autoencoder), 1200),
        _small(
            "digits",
            partial(_digits, 0.0),
            4000,
            step_sizes=doublings(2.5e-4, 7),
            beta1s=(0.0, 0.5, 0.9),
            halves=True,
        ),
        _small(
            "digits-wgan-gp",
            partial(_digits, 10.0),
            2000,
            step_sizes=doublings(5e-4, 7),
            halves=True,
        ),
        _small(
            "ring",
            partial(_gaussians, data.ring_centres()),
            4000,
            "modes",
            step_sizes=doublings(2.5e-4, 7),
            beta1s=(0.5, 0.9),
        ),
        _small(
            "grid",
            partial(_gaussians, data.grid_centres()),
            4000,
            "modes",
            step_sizes=doublings(5e-4, 5),
            beta1s=(0.5, 0.9),
            tuning_seeds=(0,),
        ),
        Task(
            "fine-tuning",
            _fine_tuning,
            2000,
            "course",
            stock=Setting(1e-4, 0.5),
            tuned=False,
            bounded=True,
        ),
        Task("long", _fashion_dcgan, 14_000, "course", tuned=False),
    )
}

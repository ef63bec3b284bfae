"""The tasks: what is trained, for how long, and on which grid and seeds."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from . import arenas, data
from .arenas import Arena
from .recipes import classifiers, images, noise, transformer


class Setting(NamedTuple):
    lr: float
    beta1: float
    beta2: float = 0.999


def doublings(first: float, count: int) -> tuple[float, ...]:
    return tuple(first * 2**n for n in range(count))


@dataclass(frozen=True)
class Task:
    name: str
    load: Callable[[data.Sources, int], Arena]  # for so many steps
    steps: int  # passes of the loop
    kind: str = "noise"  # or "recipe", "published", "tuning", "modes", or "course" for a long run
    stock: Setting = Setting(2e-4, 0.5)  # what such a script is published with
    baseline: str = "Adam"  # the optimizer that it is published with
    options: dict[str, Any] = field(default_factory=dict)  # of Adam, beside the setting
    critic_pace: float = 1.0  # the second player's lr over the first's
    schedule: Callable[[float], float] | None = None  # lr's factor, from the share of the run
    step_sizes: tuple[float, ...] = (2e-4, 6e-4, 2e-3, 5e-3)
    beta1s: tuple[float, ...] = (0.0, 0.5)
    beta2s: tuple[float, ...] = (0.9, 0.99, 0.999)  # tried at the best of the grid
    samples: int = 2000
    useless: float = math.inf  # the distance of an answer that needs no training, if there is one
    tuning_seeds: tuple[int, ...] = (0,)
    report_seeds: tuple[int, ...] = (2, 3, 4)
    stack: int = 1  # the most runs that train at once
    held_out: bool = False  # from every choice of our constants
    pretrained: bool = False  # whether it starts from trained weights
    rivals: bool = False  # whether other minimax optimizers are tuned on it too
    peers: bool = False  # whether SOAP and Muon are tuned on it
    ablated: bool = False  # whether the rule also runs without its rotation, and without its anchor

    @property
    def grid(self) -> list[Setting]:
        beta2 = self.stock.beta2
        return [Setting(lr, beta1, beta2) for beta1 in self.beta1s for lr in self.step_sizes]

    @property
    def scored_steps(self) -> list[int]:
        return sorted({*self.course_steps, *self.final_steps})

    @property
    def course_steps(self) -> list[int]:
        """Every tenth of the run, in the tasks that are scored all along."""
        return self._steps_at(range(2, 21, 2) if self.kind in ("course", "published") else ())

    @property
    def final_steps(self) -> list[int]:
        """Those that the distance is the mean over: a long run's second half, or 90 to 100%."""
        if self.kind == "course":
            return self.course_steps[len(self.course_steps) // 2 :]
        return self._steps_at((18, 19, 20))

    def _steps_at(self, twentieths: Iterable[int]) -> list[int]:
        return sorted({2 * (self.steps * n // 40) for n in twentieths} - {0})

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


def _flat_then_linear(share: float) -> float:
    return min(1.0, 2 - 2 * share)


_small = partial(Task, tuning_seeds=(0, 1), report_seeds=(2, 3, 4, 5, 6), stack=14, rivals=True)
_recipe = partial(Task, kind="recipe", report_seeds=(2, 3, 4, 5, 6))
# A long run is tuned at the β₁ that is best for its short twin.
_course = partial(Task, kind="course", step_sizes=(6e-4, 2e-3, 5e-3), beta1s=(0.0,), beta2s=(0.9,))
_small_dcgan = partial(arenas.fashion, noise.SmallDCGAN)

TASKS = {
    task.name: task
    for task in (
        _recipe(
            "translation",
            partial(arenas.small_images, images.Translation),
            1500,
            schedule=_flat_then_linear,
            beta1s=(0.5, 0.9),
            held_out=True,
            peers=True,
        ),
        _recipe(
            "domains",
            partial(arenas.domains, classifiers.DomainAdversarial),
            2000,
            stock=Setting(1e-3, 0.5, 0.9),
            step_sizes=(1e-4, 3e-4, 1e-3, 3e-3),
            beta1s=(0.5, 0.9),
            samples=10_000,
            held_out=True,
        ),
        _recipe(
            "resnet",
            partial(arenas.domains, classifiers.PretrainedDomains),
            200,
            stock=Setting(1e-4, 0.9),
            step_sizes=(1e-4, 3e-4, 1e-3, 3e-3),
            beta1s=(0.9,),
            report_seeds=(2, 3, 4),
            samples=1000,
            pretrained=True,
        ),
        _recipe(
            "lagrangian",
            arenas.lagrangian,
            3000,
            stock=Setting(3e-4, 0.9),
            critic_pace=0.035 / 3e-4,
            step_sizes=(1e-4, 3e-4, 1e-3, 3e-3),
            beta1s=(0.5, 0.9),
            samples=20_000,
        ),
        _recipe(
            "ctgan",
            arenas.ctgan,
            1000,
            stock=Setting(2e-4, 0.5, 0.9),
            options={"weight_decay": 1e-6},
            report_seeds=(2, 3, 4),
            samples=4000,
            held_out=True,
        ),
        _recipe(
            "fairlearn",
            arenas.fairlearn,
            1920,
            stock=Setting(1e-3, 0.9),
            step_sizes=(3e-4, 1e-3, 3e-3, 1e-2),
            beta1s=(0.5, 0.9),
            samples=8000,
            useless=0.5,
            tuning_seeds=(0, 1),
            report_seeds=tuple(range(2, 14)),
        ),
        Task("dcgan", partial(arenas.fashion, noise.DCGAN), 1200, held_out=True, peers=True),
        Task(
            "fashion", _small_dcgan, 1400, step_sizes=(1e-3, 3e-3, 9e-3, 27e-3, 81e-3), rivals=True
        ),
        Task("mlp", partial(arenas.fashion, noise.MLP), 2000, peers=True, ablated=True),
        Task("wide-mlp", partial(arenas.fashion, noise.WideMLP), 2000, held_out=True),
        Task(
            "r1",
            partial(arenas.fashion, noise.LazyR1),
            1600,
            stock=Setting(2e-4, 0.0, 0.99),
            peers=True,
            ablated=True,
        ),
        Task(
            "wgan-clip",
            partial(arenas.fashion, noise.ClippedWGAN),
            5000,
            stock=Setting(5e-5, 0.0, 0.99),
            baseline="RMSprop",
        ),
        Task(
            "transformer",
            partial(arenas.small_images, transformer.TransformerGAN),
            1200,
            stock=Setting(1e-4, 0.0, 0.99),
            held_out=True,
        ),
        _small(
            "digits",
            arenas.digits,
            4000,
            step_sizes=doublings(2.5e-4, 7),
            beta1s=(0.0, 0.5, 0.9),
        ),
        _small(
            "digits-wgan-gp",
            partial(arenas.digits, gradient_penalty=10.0),
            2000,
            step_sizes=doublings(5e-4, 7),
        ),
        _small(
            "simultaneous",
            partial(arenas.digits, simultaneous=True),
            4000,
            step_sizes=doublings(2.5e-4, 7),
            rivals=False,
            ablated=True,
        ),
        _small(
            "ring",
            partial(arenas.gaussians, data.ring_centres()),
            4000,
            "modes",
            step_sizes=doublings(2.5e-4, 7),
            beta1s=(0.5, 0.9),
        ),
        _course(
            "fine-tuning",
            arenas.fine_tuning,
            2000,
            stock=Setting(1e-4, 0.5),
            step_sizes=(3e-5, 1e-4, 3e-4, 1e-3),
            pretrained=True,
        ),
        _course(
            "demo",
            arenas.demo,
            4500,
            stock=Setting(1e-3, 0.5),
            step_sizes=(2e-4, 6e-4, 2e-3),
            beta1s=(0.0, 0.5),
            samples=1797,
            ablated=True,
        ),
        _course("long-mlp", partial(arenas.fashion, noise.MLP), 20_000),
        _course("long", _small_dcgan, 14_000, held_out=True),
    )
}

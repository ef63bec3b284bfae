"""The one way in which every method is set up, averaged and scored."""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .arenas import Arena
from .games import Game, Weights
from .methods import Method
from .recipes.packages import Package
from .scores import Score
from .tasks import Setting, Task

READINGS = ("last", "average")  # each has a setting tuned for it
AVERAGE_WINDOW = 0.05  # of the run


class Outcome(NamedTuple):
    scores: dict[str, Any]  # by reading: "last" and "average"; and a published task's "seconds"
    samples: Tensor  # of the last weights


class Training:
    """Builds the optimizers of some runs, and keeps the generators' weights at the scored steps."""

    def __init__(self, task: Task, method: Method, settings: Sequence[Setting]) -> None:
        self.task, self.method, self.settings, self.passes = task, method, settings, 0
        self.readings: dict[str, list[Weights]] = defaultdict(list)
        self.first_lrs: list[tuple[dict[str, Any], float]] = []
        self.clock: dict[int, float] = {}  # the CPU seconds of training up to each scored step

    def generator(self, weights: Weights) -> Optimizer:
        self.weights, self.average = weights, _copy(weights)
        self.optimizer = self._build(weights, "generator", 1.0)
        return self.optimizer

    def discriminator(self, weights: Weights) -> Optimizer:
        optimizer = self._build(weights, "discriminator", self.task.critic_pace)
        if self.method.couple:
            self.method.couple(self.optimizer, optimizer)
        self.start = time.process_time()  # A process's first optimizer spends seconds on imports.
        return optimizer

    @torch.no_grad()
    def end_pass(self) -> None:
        self.passes += 1
        task = self.task
        if task.schedule:
            for group, lr in self.first_lrs:
                group["lr"] = lr * task.schedule(self.passes / task.steps)
        if self.passes % 2:  # a two-phase method is in the middle of its iteration
            return
        rate = min(1.0, 2 / (AVERAGE_WINDOW * task.steps))
        torch._foreach_lerp_([*chain(*self.average)], [*chain(*self.weights)], rate)
        if self.passes in task.scored_steps:
            now = time.process_time()
            self.clock[self.passes] = now - self.start
            self.readings["last"].append(_copy(self.weights))
            self.readings["average"].append(self._averaged())
            self.start += time.process_time() - now  # Taking a reading is no part of training.

    def _averaged(self) -> Weights:
        if not self.method.averages:
            return _copy(self.average)
        optimizer: Any = self.optimizer
        optimizer.eval()
        shown = _copy(self.weights)
        optimizer.train()
        return shown

    def _build(self, weights: Weights, role: str, pace: float) -> Optimizer:
        # Each run is a player of its own, so that runs in one optimizer learn nothing together.
        groups = [
            {"params": tensors, "lr": pace * lr, "betas": (beta1, beta2), "player": f"run {index}"}
            for index, (tensors, (lr, beta1, beta2)) in enumerate(
                zip(weights, self.settings, strict=True)
            )
        ]
        shared = {"role": role, **self.task.options}
        optimizer = self.method.make([group | shared for group in groups])
        self.first_lrs += [(group, group["lr"]) for group in optimizer.param_groups]
        return optimizer


def train(
    task: Task, arena: Arena, method: Method, runs: Sequence[tuple[Setting, int]]
) -> list[Outcome]:
    """Train each pair of a setting and a seed, and score its generator."""
    settings, seeds = zip(*runs, strict=True)
    game, training = arena.game(seeds), Training(task, method, settings)
    try:
        _play(game, training)
    except RuntimeError as error:
        # fairlearn stops at a NaN, and Prodigy where its step overflows.
        is_finite = all(weight.isfinite().all() for weight in chain(*training.weights))
        if len(runs) > 1 or (is_finite and "overflow" not in str(error)):
            raise
        return [Outcome(_diverged(task, arena), torch.empty(0))]

    @torch.no_grad()
    def outcome(run: int) -> Outcome:
        scores: dict[str, Any] = {}
        for reading, kept in training.readings.items():
            at_steps = {}
            for step, weights in zip(training.clock, kept, strict=True):
                samples = game.sample(weights[run], task.samples)
                at_steps[step] = arena.score(samples)
            scores[reading] = _summary(task, at_steps)
            if arena.second_opinion and seeds[run] in task.report_seeds:
                scores[reading] |= _means([arena.second_opinion(samples)])
        if task.kind == "published":
            scores["seconds"] = [_rounded(training.clock[step]) for step in task.course_steps]
        return Outcome(scores, game.sample(training.readings["last"][-1][run], 80))

    return [outcome(run) for run in range(len(runs))]


def seconds(task: Task, arena: Arena, method: Method) -> float:
    """The CPU time of one run, without its scoring."""
    game, start = arena.game([0]), time.process_time()
    _play(game, Training(task, method, [task.stock]))
    return time.process_time() - start


def _play(game: Game | Package, training: Training) -> None:
    def generator(weights: list[Tensor]) -> Optimizer:
        optimizer = training.generator([weights])
        optimizer.register_step_post_hook(lambda *_: training.end_pass())
        return optimizer

    if isinstance(game, Package):
        game.train(generator, lambda weights: training.discriminator([weights]))
        return
    players = training.generator(game.generator), training.discriminator(game.discriminator)
    for _ in range(training.task.steps):
        game.step(*players)
        training.end_pass()


def _copy(weights: Weights) -> Weights:
    return [[tensor.detach().clone() for tensor in tensors] for tensors in weights]


def _diverged(task: Task, arena: Arena) -> dict[str, Any]:
    """The scores of a run that did not reach its end."""
    summary = _summary(task, dict.fromkeys(task.scored_steps, {"distance": task.useless}))
    if arena.second_opinion:
        summary |= arena.second_opinion(torch.full((1,), math.nan))
    scores: dict[str, Any] = dict.fromkeys(READINGS, summary)
    if task.kind == "published":
        scores["seconds"] = [math.inf] * len(task.course_steps)
    return scores


def _summary(task: Task, scores: dict[int, Score]) -> dict[str, Any]:
    summary: dict[str, Any] = _means([scores[step] for step in scores if step in task.final_steps])
    if task.course_steps:
        summary["course"] = [_rounded(scores[step]["distance"]) for step in task.course_steps]
    return summary


def _means(scores: list[Score]) -> Score:
    return {name: _rounded(fmean(score[name] for score in scores)) for name in scores[0]}


def _rounded(value: float) -> float:
    return math.inf if math.isnan(value) else float(f"{value:.4g}")

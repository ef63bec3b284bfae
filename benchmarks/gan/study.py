"""Tuning on some seeds, measuring on others, and the file that lets both resume."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

from .methods import BOUNDED, HALVES, METHODS, OURS, RIVALS
from .tasks import Arena, Setting, Task
from .training import train

READINGS = ("last", "average")  # each has a setting tuned for it
SWEEP = (1e-4, 2e-4, 1e-3, 5e-3)  # the step sizes at which ours is tried
BETA2S = (0.9, 0.99, 0.999)
FINALISTS, FINAL_SEEDS = 2, (0, 1)

Runs = list[tuple[Setting, int]]


class Study:
    """Every run of one task, kept in `folder` in a file with a line of JSON for each."""

    def __init__(self, task: Task, folder: Path, fashion_folder: Path) -> None:
        self.task, self.folder, self.fashion_folder = task, folder, fashion_folder
        self.file = folder / f"gan_{task.name}.jsonl"
        self.runs: dict[tuple[str, Setting, int], dict[str, Any]] = {}
        for line in self.file.read_text().splitlines() if self.file.exists() else ():
            method, setting, seed, steps, scores = json.loads(line)
            if steps != task.steps:
                raise ValueError(
                    f"{self.file} holds runs of {steps} steps, not {task.steps}. "
                    "Delete it, or pass another --results folder."
                )
            self.runs[method, Setting(*setting), seed] = scores

    @cached_property
    def arena(self) -> Arena:
        return self.task.load(self.fashion_folder)

    @property
    def methods(self) -> list[str]:
        task = self.task
        names = [task.baseline, OURS, *([BOUNDED] if task.bounded else [])]
        if task.tuned:
            names += ["Adam", "fixed push", *(HALVES if task.halves else ())]
            names += RIVALS if task.rivals else ()
        return list(dict.fromkeys(names))

    def complete(self, method: str, log: Callable[[str], None] = print) -> None:
        """Train whatever is missing."""
        for stage in self._stages(method):
            missing = [run for run in dict.fromkeys(stage) if (method, *run) not in self.runs]
            for start in range(0, len(missing), self.task.stack):
                some = missing[start : start + self.task.stack]
                log(f"{self.task.name}, {method}: {len(some)} run(s) from {some[0]}")
                self._train(method, some)

    def is_complete(self, method: str) -> bool:
        return all((method, *run) in self.runs for stage in self._stages(method) for run in stage)

    def stock(self, method: str, reading: str, name: str = "distance") -> list[Any]:
        """One figure for each report seed, at the script's own settings."""
        return self.at(method, self.task.stock, reading, name)

    def tuned(self, method: str, reading: str) -> list[float]:
        """One figure for each report seed, at the best setting of the tuning seeds."""
        return self.at(method, self.best(method, reading), reading)

    def at(self, method: str, setting: Setting, reading: str, name: str = "distance") -> list[Any]:
        return [self.runs[method, setting, seed][reading][name] for seed in self.task.report_seeds]

    def best(self, method: str, reading: str) -> Setting:
        if method != "Adam":
            return self._ranked(method, reading, self.task.grid, self.task.tuning_seeds)[0]
        return self._ranked(method, reading, self._finalists(), FINAL_SEEDS)[0]

    def curve(
        self, method: str, settings: Iterable[Setting], reading: str, seeds: Sequence[int]
    ) -> list[float]:
        """The mean distance at each setting."""
        return [
            fmean(self.runs[method, setting, seed][reading]["distance"] for seed in seeds)
            for setting in settings
        ]

    def sweep(self) -> list[Setting]:
        return [self.task.stock._replace(lr=lr) for lr in SWEEP]

    def _stages(self, method: str) -> Iterator[Runs]:
        """The runs that a method needs. Each stage may depend on the results of those before."""
        task = self.task
        if method in (task.baseline, OURS, BOUNDED, "fixed push", *HALVES):
            yield _pairs([task.stock], task.report_seeds)
        if method == OURS and task.kind == "images" and task.tuned:
            yield _pairs(self.sweep(), task.sweep_seeds)
        if (method == "Adam" and task.tuned) or (method in RIVALS and task.rivals):
            yield _pairs(task.grid, task.tuning_seeds)
            if method == "Adam":
                yield _pairs(self._neighbours(), task.tuning_seeds)
                yield _pairs(self._finalists(), FINAL_SEEDS)
            yield _pairs([self.best(method, reading) for reading in READINGS], task.report_seeds)

    def _neighbours(self) -> list[Setting]:
        """Around the best of Adam's grid: the other β₂, and a step beyond an edge."""
        task, found = self.task, []
        for reading in READINGS:
            best = self._ranked("Adam", reading, task.grid, task.tuning_seeds)[0]
            found += [best._replace(beta2=beta2) for beta2 in BETA2S]
            beyond = {task.step_sizes[0]: 1 / 3, task.step_sizes[-1]: 3}.get(best.lr, 1)
            found.append(best._replace(lr=float(f"{best.lr * beyond:.2g}")))
        return found

    def _finalists(self) -> list[Setting]:
        """Adam's best few settings, which a second seed decides between."""
        tried, seeds = (
            list(dict.fromkeys(self.task.grid + self._neighbours())),
            self.task.tuning_seeds,
        )
        return [s for r in READINGS for s in self._ranked("Adam", r, tried, seeds)[:FINALISTS]]

    def _ranked(
        self, method: str, reading: str, settings: Iterable[Setting], seeds: Sequence[int]
    ) -> list[Setting]:
        return sorted(settings, key=lambda s: self.curve(method, [s], reading, seeds))

    def _train(self, method: str, runs: Runs) -> None:
        outcomes = train(self.task, self.arena, METHODS[method], runs)
        self.folder.mkdir(parents=True, exist_ok=True)
        for run, (scores, _) in zip(runs, outcomes, strict=True):
            self.runs[(method, *run)] = scores
            line = json.dumps([method, *run, self.task.steps, scores], separators=(",", ":"))
            with self.file.open("a") as file:  # an interruption loses no finished run
                file.write(line + "\n")


def _pairs(settings: Iterable[Setting], seeds: Sequence[int]) -> Runs:
    return list(product(settings, seeds))

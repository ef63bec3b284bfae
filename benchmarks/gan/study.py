"""Tuning on some seeds, measuring on others, and the file that lets both resume."""

import json
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from statistics import fmean

import torch

from .methods import ABLATIONS, METHODS
from .scores import Score
from .tasks import Arena, Setting, Task
from .training import train

READINGS = ("last", "average")  # each has a setting tuned for it
GOOD = 1.25  # a good step size scores within this factor of tuned Adam


class Study:
    """Every run of one task, kept in `folder` as a JSON file with a line for each run."""

    def __init__(self, task: Task, folder: Path, fashion_folder: Path) -> None:
        self.task, self.folder, self.fashion_folder = task, folder, fashion_folder
        self.file = folder / f"gan_{task.name}.json"
        self.runs: dict[tuple[str, Setting, int], dict[str, Score]] = {}
        if self.file.exists():
            stored = json.loads(self.file.read_text())
            if stored["steps"] != task.steps:
                raise ValueError(
                    f"{self.file} holds runs of {stored['steps']} steps, not {task.steps}. "
                    "Delete it, or pass another --results folder."
                )
            for method, lr, beta1, seed, scores in stored["runs"]:
                self.runs[method, Setting(lr, beta1), seed] = scores

    @cached_property
    def arena(self) -> Arena:
        return self.task.load(self.fashion_folder)

    @property
    def methods(self) -> list[str]:
        return [name for name in METHODS if self.task.ablation or name not in ABLATIONS]

    def complete(self, method: str, log: Callable[[str], None] = print) -> None:
        """Train whatever is missing: the grid, then the chosen settings on the report seeds."""
        self._train(method, self.task.grid, self.task.tuning_seeds, log)
        chosen = {self.best(method, reading) for reading in READINGS}
        self._train(method, sorted(chosen), self.task.report_seeds, log)

    def is_complete(self, method: str) -> bool:
        if self._missing(method, self.task.grid, self.task.tuning_seeds):
            return False
        chosen = [self.best(method, reading) for reading in READINGS]
        return not self._missing(method, chosen, self.task.report_seeds)

    def tuning_distance(self, method: str, setting: Setting, reading: str) -> float:
        seeds = self.task.tuning_seeds
        return fmean(self.runs[method, setting, seed][reading]["distance"] for seed in seeds)

    def best(self, method: str, reading: str) -> Setting:
        return min(self.task.grid, key=lambda s: self.tuning_distance(method, s, reading))

    def reported(self, method: str, reading: str, name: str = "distance") -> list[float]:
        """One figure for each report seed. The iterate is read from the runs of "last"."""
        setting = self.best(method, reading if reading in READINGS else "last")
        return [self.runs[method, setting, seed][reading][name] for seed in self.task.report_seeds]

    def curve(self, method: str, reading: str, beta1s: Sequence[float] = ()) -> list[float]:
        """The tuning distance at each step size, at the best of `beta1s` (by default, of all)."""
        beta1s = beta1s or self.task.beta1s
        return [
            min(self.tuning_distance(method, Setting(lr, beta1), reading) for beta1 in beta1s)
            for lr in self.task.step_sizes
        ]

    def good_step_sizes(self, method: str, reading: str) -> list[float]:
        """The longest unbroken stretch of the grid that scores near tuned Adam, or better."""
        limit = GOOD * min(self.curve("Adam", reading))
        longest: list[float] = []
        stretch: list[float] = []
        for lr, distance in zip(self.task.step_sizes, self.curve(method, reading), strict=True):
            stretch = [*stretch, lr] if distance <= limit else []
            longest = max(longest, stretch, key=len)
        return longest

    def samples_file(self, method: str, setting: Setting) -> Path:
        name = f"{self.task.name} {method} {setting.lr} {setting.beta1}.pt"
        return self.folder / "gan_samples" / name.replace(" ", "_")

    def _missing(
        self, method: str, settings: Sequence[Setting], seeds: Sequence[int]
    ) -> list[Setting]:
        return [s for s in settings if any((method, s, seed) not in self.runs for seed in seeds)]

    def _train(
        self,
        method: str,
        settings: Sequence[Setting],
        seeds: Sequence[int],
        log: Callable[[str], None],
    ) -> None:
        stack = self.task.stack
        for some_seeds in (seeds[i : i + stack] for i in range(0, len(seeds), stack)):
            missing, room = self._missing(method, settings, some_seeds), stack // len(some_seeds)
            for some in (missing[i : i + room] for i in range(0, len(missing), room)):
                log(f"{self.task.name}, {method}: {len(some)} setting(s), seeds {some_seeds}")
                for run in train(self.task, self.arena, METHODS[method], some, some_seeds):
                    self.runs[method, run.setting, run.seed] = run.scores
                    if run.seed == self.task.report_seeds[0]:
                        file = self.samples_file(method, run.setting)
                        file.parent.mkdir(parents=True, exist_ok=True)
                        torch.save(run.samples, file)
                self._save()

    def _save(self) -> None:
        lines = ",\n".join(
            json.dumps([method, *setting, seed, scores], separators=(",", ":"))
            for (method, setting, seed), scores in sorted(self.runs.items())
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.file.with_suffix(".tmp")  # so that an interruption loses no finished run
        draft.write_text(f'{{"steps": {self.task.steps}, "runs": [\n{lines}\n]}}\n')
        draft.replace(self.file)

"""Tuning on some seeds, measuring on others, and the file that lets both resume."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, product
from pathlib import Path
from statistics import fmean
from typing import Any

from .arenas import Arena
from .data import Sources
from .methods import (
    ABLATIONS,
    COST,
    METHODS,
    MINIMAX_SOAP,
    NO_PLAYER,
    PEERS,
    PRODIGY,
    RIVALS,
    SCHEDULE_FREE,
)
from .tasks import Setting, Task
from .training import READINGS, seconds, train

FINALISTS, FINAL_SEEDS = 2, (0, 1)

Runs = list[tuple[Setting, int]]


class Study:
    """Every run of one task, kept in `folder` in a file with a line of JSON for each."""

    def __init__(self, task: Task, folder: Path, sources: Sources) -> None:
        """Of ours, only the runs with today's version of the rule count."""
        self.task, self.folder, self.sources = task, folder, sources
        self.file = folder / f"gan_{task.name}.jsonl"
        self.runs: dict[tuple[str, Setting, int], dict[str, Any]] = {}
        for line in self.file.read_text().splitlines() if self.file.exists() else ():
            method, setting, seed, steps, scores = json.loads(line)
            if steps != task.steps:
                raise ValueError(
                    f"{self.file} holds runs of {steps} steps, not {task.steps}. "
                    "Delete it, or pass another --results folder."
                )
            if method in METHODS and scores.get("version") == METHODS[method].version:
                self.runs[method, Setting(*setting), seed] = scores

    @cached_property
    def arena(self) -> Arena:
        return self.task.load(self.sources, self.task.steps)

    @property
    def methods(self) -> list[str]:
        task = self.task
        names = [task.baseline, "Adam", MINIMAX_SOAP, NO_PLAYER]
        names += [PRODIGY, SCHEDULE_FREE] if task.kind == "recipe" else []
        names += [COST] if task.kind == "published" else []
        names += PEERS if task.peers else ()
        names += ABLATIONS if task.ablated else ()
        names += RIVALS if task.rivals else ()
        return list(dict.fromkeys(names))

    def complete(self, method: str, log: Callable[[str], None] = print) -> None:
        """Train whatever is missing."""
        if method in PEERS:  # They start from Adam's best setting.
            self.complete("Adam", log)
        for stage in self._stages(method):
            missing = [run for run in dict.fromkeys(stage) if (method, *run) not in self.runs]
            for start in range(0, len(missing), self.task.stack):
                some = missing[start : start + self.task.stack]
                log(f"{self.task.name}, {method}: {len(some)} run(s) from {some[0]}")
                self._train(method, some)

    def is_complete(self, method: str) -> bool:
        if method in PEERS and not self.is_complete("Adam"):
            return False
        return all((method, *run) in self.runs for stage in self._stages(method) for run in stage)

    def cost(self) -> float:
        """The time of a whole run with MinimaxSOAP over that with fused Adam."""
        return self.runs[COST, self.task.stock, 0]["cost"]

    def stock(self, method: str, reading: str, name: str = "distance") -> list[Any]:
        """One figure for each report seed, at the script's own settings."""
        return self.at(method, self.task.stock, reading, name)

    def tuned(self, method: str, reading: str) -> list[float]:
        """One figure for each report seed, at the best setting of the tuning seeds."""
        return self.at(method, self.best(method, reading), reading)

    def at(self, method: str, setting: Setting, reading: str, name: str = "distance") -> list[Any]:
        return [self.runs[method, setting, seed][reading][name] for seed in self.task.report_seeds]

    def best(self, method: str, reading: str) -> Setting:
        """The setting that the tuning seeds have chosen."""
        if method == "Adam":
            return self._ranked("Adam", reading, self._finalists(), FINAL_SEEDS)[0]
        reading = "average" if method == SCHEDULE_FREE else reading  # only that is meant for use
        return self._ranked(method, reading, self._tried(method))[0]

    def curve(
        self, method: str, settings: Iterable[Setting], reading: str, seeds: Sequence[int]
    ) -> list[float]:
        """The mean distance at each setting."""
        return [
            fmean(self.runs[method, setting, seed][reading]["distance"] for seed in seeds)
            for setting in settings
        ]

    def _stages(self, method: str) -> Iterator[Runs]:
        """The runs that a method needs. Each stage may depend on the results of those before."""
        task = self.task
        if method == COST:
            yield [(task.stock, 0)]
            return
        is_untuned = method not in ("Adam", SCHEDULE_FREE, *PEERS, *RIVALS)
        if is_untuned or method == task.baseline:
            yield _pairs([task.stock], task.report_seeds)
        if is_untuned:
            return
        yield from (_pairs(settings, task.tuning_seeds) for settings in self._search(method))
        if method == "Adam":
            yield _pairs(self._finalists(), FINAL_SEEDS)
        yield _pairs([self.best(method, reading) for reading in READINGS], task.report_seeds)

    def _search(self, method: str) -> Iterator[list[Setting]]:
        """A grid, other betas at its best, and more lrs for as long as the best is at an edge."""
        tried = self._grid(method)
        yield tried
        more = self._other_betas(method, tried) + self._beyond_the_edge(method, tried)
        while more:
            yield more
            tried = tried + more
            more = self._beyond_the_edge(method, tried)

    def _tried(self, method: str) -> list[Setting]:
        return list(dict.fromkeys(chain(*self._search(method))))

    def _grid(self, method: str) -> list[Setting]:
        task = self.task
        if method in PEERS:  # They take their betas from tuned Adam.
            return [self.best("Adam", "last")._replace(lr=lr) for lr in task.step_sizes]
        # Schedule-Free's β₁ is no momentum, and cannot be zero.
        return replace(task, beta1s=(0.5, 0.9)).grid if method == SCHEDULE_FREE else task.grid

    def _other_betas(self, method: str, grid: list[Setting]) -> list[Setting]:
        """Adam's other β₂, or a peer's own momentum."""
        if method == "Adam":
            bests = [self._ranked(method, reading, grid)[0] for reading in READINGS]
            return [best._replace(beta2=beta2) for best in bests for beta2 in self.task.beta2s]
        momentum = METHODS[method].momentum
        return [self._ranked(method, "last", grid)[0]._replace(beta1=momentum)] if momentum else []

    def _beyond_the_edge(self, method: str, tried: list[Setting]) -> list[Setting]:
        """One more step in lr from each best setting that has the smallest or the largest."""
        factors = {min(tried).lr: 1 / 3, max(tried).lr: 3}
        readings = ["average"] if method == SCHEDULE_FREE else READINGS
        bests = [self._ranked(method, reading, tried)[0] for reading in readings]
        return [
            s._replace(lr=float(f"{s.lr * factors[s.lr]:.2g}")) for s in bests if s.lr in factors
        ]

    def _finalists(self) -> list[Setting]:
        """Adam's best few settings, which a second seed decides between."""
        tried = self._tried("Adam")
        return [s for r in READINGS for s in self._ranked("Adam", r, tried)[:FINALISTS]]

    def _ranked(
        self, method: str, reading: str, settings: Iterable[Setting], seeds: Sequence[int] = ()
    ) -> list[Setting]:
        seeds = seeds or self.task.tuning_seeds
        return sorted(settings, key=lambda s: self.curve(method, [s], reading, seeds))

    def _train(self, method: str, runs: Runs) -> None:
        notes = {"version": version} if (version := METHODS[method].version) else {}
        outcomes: Sequence[tuple[dict[str, Any], Any]]
        if method == COST:
            ours, adams = (seconds(self.task, self.arena, METHODS[m]) for m in (COST, "Adam"))
            outcomes = [({"cost": round(ours / adams, 2)}, None)]
        else:
            outcomes = train(self.task, self.arena, METHODS[method], runs)
        self.folder.mkdir(parents=True, exist_ok=True)
        for run, (scores, _) in zip(runs, outcomes, strict=True):
            scores |= notes
            self.runs[(method, *run)] = scores
            line = json.dumps([method, *run, self.task.steps, scores], separators=(",", ":"))
            with self.file.open("a") as file:  # an interruption loses no finished run
                file.write(line + "\n")


def _pairs(settings: Iterable[Setting], seeds: Sequence[int]) -> Runs:
    return list(product(settings, seeds))

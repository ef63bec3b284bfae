"""The untuned solver against extragradient and optimistic descent at their best steps.

    python benchmarks/solver.py

Counts evaluations of G and CPU seconds until the squared residual has fallen by 1e-12. The search
for the baselines' steps takes most of the time, and is kept in the output folder for later runs.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import torch
from cooper.optim import ExtraSGD
from solver_baselines import METHODS, REDUCTION, Run, first_residual, project, race, tune
from solver_games import SUITE, linear_program_value, random_payoff

from torch_anchor import solve
from torch_anchor.problems import Problem

CAP = 200_000
COLOURS = {"solve": "#c2410c", "extragradient": "#1d4ed8", "optimistic": "#16a34a"}
DRAWN = [
    "almost bilinear, ε = 0.01",
    "bilinear, condition 100",
    "Huber bilinear",
    "simplex game",
    "matrix game, 500 × 500",
    "robust regression",
]


class Outcome(NamedTuple):
    runs: dict[str, Run]
    seconds: float
    start: float

    @property
    def rival(self) -> str:
        return min(METHODS, key=lambda method: self.runs[method].evaluations)

    @property
    def ratio(self) -> float:
        return self.runs[self.rival].evaluations / self.runs["solve"].evaluations


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def compare(name: str, seed: int, cache_file: Path) -> Outcome:
    game = SUITE[name][1](seed)
    cache = json.loads(cache_file.read_text()) if cache_file.exists() else {}
    runs = {}
    for method in METHODS:
        key = f"{name}/{seed}/{method}/{CAP}"
        if key not in cache:
            with torch.inference_mode():
                cache[key] = tune(game, method, CAP)
            cache_file.write_text(json.dumps(cache))
        runs[method] = Run(*cache[key])
    start = first_residual(game)
    result, seconds = timed(lambda: solve(game, REDUCTION * start, max_evaluations=CAP))
    if not result.converged:
        raise SystemExit(f"{name}, seed {seed}: {result.message}")
    runs["solve"] = Run(0.0, result.evaluations, True, result.history)
    return Outcome(runs, seconds, start)


def cooper_extragradient(game: Problem, run: Run) -> None:
    """Cooper's ExtraSGD at the tuned step, for as long as that step needs and with no test."""
    optimizer = ExtraSGD(game.parameters(), lr=run.step_size)
    for _ in range(run.evaluations // 2):
        for move in (optimizer.extrapolation, optimizer.step):
            game.backward()
            move()
            if any(game.constraints):
                torch.nn.utils.vector_to_parameters(project(game, game.point()), game.parameters())


def rival_seconds(name: str, seed: int, outcome: Outcome) -> list[str]:
    """Of the better baseline as a bare loop, and of Cooper. A dash if it does not finish."""
    game, cells = SUITE[name][1](seed), ["–", "–"]
    best, extragradient = outcome.runs[outcome.rival], outcome.runs["extragradient"]
    if best.finished:
        step = torch.tensor([best.step_size], dtype=torch.float64)
        cells[0] = f"{timed(lambda: race(game, outcome.rival, step, best.evaluations))[1]:.2g}"
    if extragradient.finished:
        cells[1] = f"{timed(lambda: cooper_extragradient(game, extragradient))[1]:.2g}"
    return cells


def row(name: str, outcomes: list[Outcome]) -> tuple[str, float]:
    """The table's line for the seed with the median ratio, and that ratio."""
    ratios = [outcome.ratio for outcome in outcomes]
    seed = ratios.index(statistics.median_low(ratios))
    outcome = outcomes[seed]
    runs = [outcome.runs[method] for method in COLOURS]
    counts = [f"{run.evaluations:,}" if run.finished else "–" for run in runs]
    ratio = f"{'' if outcome.runs[outcome.rival].finished else '> '}{outcome.ratio:,.1f}"
    if len(ratios) > 1:
        ratio += f" ({min(ratios):.1f} to {max(ratios):.1f}, {len(ratios)} seeds)"
    cells = [name, *counts, ratio, f"{outcome.seconds:.2g}", *rival_seconds(name, seed, outcome)]
    return f"| {' | '.join(cells)} |", outcome.ratio


def draw(results: dict[str, list[Outcome]], path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), sharey=True, layout="constrained")
    for axis, name in zip(axes.flat, DRAWN, strict=True):
        outcome = results[name][0]
        for method, colour in COLOURS.items():
            counts, residuals = zip(*outcome.runs[method].history, strict=True)
            label = "solve, untuned" if method == "solve" else f"{method}, best step"
            squares = [(residual / outcome.start) ** 2 for residual in residuals]
            style = "--" if method == "optimistic" else "-"
            axis.loglog(counts, squares, style, color=colour, label=label)
        axis.set(title=name, ylim=(1e-12, 3))
        axis.grid(alpha=0.3)
    figure.supxlabel("evaluations of G")
    figure.supylabel("best squared residual, relative to the start")
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("runs/solver"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    solve(torch.sinh, start=[1.0])  # torch's first step imports much, which is no part of any game

    columns = ["Game", "`solve`", *METHODS, "Ratio", "`solve`, s", "bare loop, s", "Cooper, s"]
    print(f"| {' | '.join(columns)} |\n|---|{'--:|' * (len(columns) - 1)}")
    results, medians = {}, []
    for name, (seeds, _) in SUITE.items():
        results[name] = [compare(name, seed, output / "baselines.json") for seed in range(seeds)]
        line, median = row(name, results[name])
        medians.append(median)
        print(line, flush=True)

    ratios = [outcome.ratio for outcomes in results.values() for outcome in outcomes]
    finished = [
        median
        for median, outcomes in zip(medians, results.values(), strict=True)
        if all(outcome.runs[outcome.rival].finished for outcome in outcomes)
    ]
    print(f"\nGeometric mean of the ratios: {statistics.geometric_mean(medians):.1f}")
    print(f"The same where a baseline finishes: {statistics.geometric_mean(finished):.1f}")
    losses = [round(ratio, 2) for ratio in sorted(ratios) if ratio < 0.5]
    print(f"Of {len(ratios)} runs, {len(losses)} are more than twice as slow: {losses}")
    seconds = timed(lambda: linear_program_value(random_payoff(500)))[1]
    print(f"SciPy's linear program on the largest matrix game: {seconds:.2g} s")
    draw(results, output / "solver.png")


if __name__ == "__main__":
    main()

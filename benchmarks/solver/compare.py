"""solve() against the best of its peers, in evaluations of G and in CPU seconds.

    python -m benchmarks.solver.compare

The search for the steps of extragradient and optimistic descent takes most of the time, and is
kept in the output folder for later runs.
"""

import argparse
import contextlib
import functools
import json
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

from torch_anchor import solve
from torch_anchor.problems import MatrixGame, Problem

from . import peers
from .baselines import METHODS, REDUCTION, Run, first_residual, race, tune
from .games import CLASSIC, RAW, Denoising, LinearProgram, linear_program_value

CAP = 30_000
FEG, STEPS, KRYLOV, SPECIALIST = "`FEG` alone", "tuned steps", "Newton–Krylov", "specialist"
PEERS = (STEPS, KRYLOV, SPECIALIST)
MARKERS = {
    "`solve`": ("o", "#c2410c"),
    FEG: ("x", "#6b7280"),
    STEPS: ("v", "#16a34a"),
    KRYLOV: ("s", "#1d4ed8"),
    SPECIALIST: ("D", "#9333ea"),
}

Method = Callable[[Problem, float, int], int | None]


class Cost(NamedTuple):
    evaluations: int | None
    """None if the method did not finish."""
    seconds: float

    @property
    def spent(self) -> int:
        return self.evaluations or CAP


class Outcome(NamedTuple):
    costs: dict[str, Cost]
    exact_seconds: float | None
    """Of HiGHS, which reads the matrix and so has no count of evaluations."""

    @property
    def peers(self) -> list[Cost]:
        return [self.costs[name] for name in PEERS if name in self.costs]

    @property
    def ratio(self) -> float:
        return min(cost.spent for cost in self.peers) / self.costs["`solve`"].spent

    @property
    def fastest(self) -> float | None:
        times = [cost.seconds for cost in self.peers if cost.evaluations]
        return min([*times, *filter(None, [self.exact_seconds])], default=None)


def timed(work: Callable[[], Any]) -> Cost:
    start = time.process_time()
    return Cost(work(), time.process_time() - start)


def best_of(method: Callable[[int, Any], int | None], settings: Sequence[Any]) -> Cost:
    """The cost of the best setting. Trying the others is not counted."""
    best = Cost(None, 0.0)
    for setting in settings:
        cost = timed(functools.partial(method, best.spent, setting))
        best = cost if cost.spent < best.spent else best
    return best


def solved(game: Problem, tolerance: float, cap: int) -> int | None:
    result = solve(game, tolerance, max_evaluations=cap)
    return result.evaluations if result.converged else None


def until_gap(game: Denoising, method: Method, cap: int) -> int | None:
    """Chambolle–Pock stops by the duality gap, so the others do too."""
    gaps = []

    def operator(z: Tensor) -> Tensor:
        gaps.append(game.gap(*game.split(z)))
        if gaps[-1] <= REDUCTION:
            raise peers.Done
        return game.operator(z)

    starts = game.split(game.point())
    with contextlib.suppress(peers.Done):
        method(Problem(*starts, operator=operator, constraints=game.constraints), 0.0, cap)
    return len(gaps) if gaps[-1] <= REDUCTION else None


def tolerance_of(game: Problem) -> float:
    if isinstance(game, LinearProgram):  # no looser than PDLP's test of either side's residual
        return REDUCTION * (1 + min(float(np.linalg.norm(v)) for v in game.program[1:3]))
    return REDUCTION * first_residual(game)


def evaluations(method: Method, game: Problem, cap: int = CAP) -> int | None:
    if isinstance(game, Denoising):
        return until_gap(game, method, cap)
    return method(game, tolerance_of(game), cap)


def tuned_steps(game: Problem, key: str, cache_file: Path) -> Cost:
    cache = json.loads(cache_file.read_text()) if cache_file.exists() else {}
    with torch.inference_mode():
        if key not in cache:
            cache[key] = {method: tune(game, method, CAP) for method in METHODS}
            cache_file.write_text(json.dumps(cache))
        runs = {method: Run(*run) for method, run in cache[key].items()}
        method = min(runs, key=lambda method: runs[method].evaluations)
        if not runs[method].finished:
            return Cost(None, 0.0)
        step = torch.tensor([runs[method].step_size], dtype=torch.float64)
        return timed(lambda: race(game, method, step, CAP).evaluations)


def compare(name: str, seed: int, cache_file: Path) -> Outcome:
    build = functools.partial((CLASSIC | RAW)[name][1], seed)
    game, costs, exact = build(), {}, None
    tolerance = tolerance_of(game)
    if isinstance(game, LinearProgram):
        costs[SPECIALIST] = Cost(*peers.pdlp(game.program, REDUCTION, CAP))
        exact = timed(lambda: peers.highs(game.program)).seconds
    elif isinstance(game, MatrixGame):
        # A residual of r guarantees a duality gap of 2r.
        payoff, start = game.payoff.numpy(), [part.numpy() for part in game.split(game.point())]
        costs[SPECIALIST] = timed(lambda: peers.regret_matching(payoff, start, 2 * tolerance, CAP))
        exact = timed(lambda: linear_program_value(game.payoff)).seconds
    elif isinstance(game, Denoising):
        settings = [(step, rate) for step in (0.3, 1, 3, 10) for rate in (0.1, 0.25, 0.5, 1)]
        method = functools.partial(peers.chambolle_pock, game, REDUCTION)
        costs[SPECIALIST] = best_of(method, settings)
    else:
        method = functools.partial(peers.newton_krylov, game, tolerance)
        costs[KRYLOV] = best_of(method, peers.KRYLOV_SETTINGS)
    if name in CLASSIC:
        costs[STEPS] = tuned_steps(game, f"{name}/{seed}/{CAP}", cache_file)
    for label, ours in {"`solve`": solved, FEG: peers.feg_alone}.items():
        costs[label] = timed(functools.partial(evaluations, ours, build()))
    return Outcome(costs, exact)


def median(outcomes: list[Outcome]) -> Outcome:
    return sorted(outcomes, key=lambda outcome: outcome.ratio)[(len(outcomes) - 1) // 2]


def row(name: str, outcomes: list[Outcome]) -> str:
    outcome, ratios = median(outcomes), [outcome.ratio for outcome in outcomes]
    counts = [
        "" if cost is None else f"{cost.evaluations:,}" if cost.evaluations else "–"
        for cost in map(outcome.costs.get, MARKERS)
    ]
    ratio = f"{'' if any(cost.evaluations for cost in outcome.peers) else '> '}{outcome.ratio:.3g}"
    if len(ratios) > 1:
        ratio += f" ({min(ratios):.2g} to {max(ratios):.3g})"
    times = [f"{t:.2g}" if t else "–" for t in (outcome.costs["`solve`"].seconds, outcome.fastest)]
    return f"| {' | '.join([name, *counts, ratio, *times])} |"


def draw(results: dict[str, Outcome], path: Path) -> None:
    figure, axis = plt.subplots(figsize=(9, 7.5), layout="constrained")
    for label, (marker, colour) in MARKERS.items():
        points = [
            (outcome.costs[label].evaluations or 2 * CAP, place)
            for place, outcome in enumerate(results.values())
            if label in outcome.costs
        ]
        fill = colour if label == "`solve`" else "none"
        style: dict[str, Any] = {"color": colour, "markerfacecolor": fill, "linestyle": ""}
        axis.semilogx(
            *zip(*points, strict=True), marker=marker, label=label.replace("`", ""), **style
        )
    axis.axvspan(1.3 * CAP, 3 * CAP, color="#f3f4f6", zorder=0)
    axis.set_xticks(
        [10, 100, 1000, 10_000, 2 * CAP], ["10", "100", "1,000", "10,000", "unfinished"]
    )
    axis.set_yticks(range(len(results)), list(results))
    axis.set(xlim=(3, 3 * CAP), ylim=(len(results) - 0.4, -0.6))
    axis.set_xlabel("evaluations of G (fewer is better)")
    axis.minorticks_off()
    axis.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=len(MARKERS))
    figure.savefig(path, dpi=90)


def summarise(results: dict[str, list[Outcome]]) -> None:
    medians = [outcome for outcome in map(median, results.values()) if outcome.fastest]
    ratios = [outcome.ratio for outcome in medians]
    slower = [outcome.costs["`solve`"].seconds / (outcome.fastest or 1) for outcome in medians]
    print(
        f"\nA peer finishes {len(medians)} of {len(results)} problems. On those, geometric means:"
    )
    print(f"the best peer's evaluations over solve's: {statistics.geometric_mean(ratios):.2f}")
    print(f"solve's seconds over the fastest peer's: {statistics.geometric_mean(slower):.2f}")
    print(f"solve has the fewest evaluations on {sum(ratio > 1 for ratio in ratios)}")
    print(f"a peer needs fewer on {sum(ratio < 1 for ratio in ratios)}")
    print(f"solve has the fewest seconds on {sum(ratio < 1 for ratio in slower)}")
    runs = [(name, outcome.costs) for name, outcomes in results.items() for outcome in outcomes]
    worst = max((costs["`solve`"].spent / costs[FEG].spent, name) for name, costs in runs)
    print(f"Of {len(runs)} runs, the worst against FEG alone: {worst[0]:.2f} times, on {worst[1]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("runs/solver"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for method in (solved, peers.feg_alone):  # first calls import much, which is no game's cost
        method(MatrixGame([[1, 0], [0, 2]]), 1e-6, 100)

    columns = ["Problem", *MARKERS, "Ratio", "`solve`, s", "fastest peer, s"]
    print(f"| {' | '.join(columns)} |\n|---|{'--:|' * (len(columns) - 1)}")
    results = {}
    for name, (seeds, _) in (CLASSIC | RAW).items():
        results[name] = [compare(name, seed, output / "steps.json") for seed in range(seeds)]
        print(row(name, results[name]), flush=True)
    summarise(results)
    draw({name: median(outcomes) for name, outcomes in results.items()}, output / "solver.png")


if __name__ == "__main__":
    main()

"""Answer three open questions on the moving anchor with computed worst cases.

    python examples/anchor_worst_cases.py

1. Which c0 and step give each moving anchor its best bound?
2. Where does the descending anchor stop being safe?
3. Does any point between Popov's two versions win?

Every figure is ‖G(z^k)‖² over 1-Lipschitz monotone games with ‖z^0 − z*‖ ≤ 1. It holds for the k
that it is computed for, and proves nothing of other k. docs/results/paper.md discusses the answers.
"""

import argparse
import functools
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from reproduce_paper import paper_c0

from torch_anchor import EAG, FEG, AnchoredPopov, WorstCase, worst_case
from torch_anchor.problems import Bilinear

try:
    import cvxpy  # noqa: F401
    import numpy as np
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from scipy import optimize
    from tqdm import tqdm
except ImportError as error:
    sys.exit(f'{error}. In a clone of torch_anchor, run: pip install ".[examples,worst-case]"')

# EAG and Popov refuse steps a little above these, where their decay breaks down.
STEPS = {EAG: (0.45, 0.8), AnchoredPopov: (0.2, 0.41), FEG: (0.8, 1.05)}
MOVING = ("ascending", "descending")
C0_GRID, C0_LADDER, C0_LARGEST = (2.0, 200.0), (0.5, 64.0), 1000.0
PAPER_C0 = paper_c0(Bilinear(1))
MIXES = (0.0, 0.25, 0.5, 0.75, 1.0)
LONGEST = 39  # Popov's second gradient takes it past worst_case's limit after this


@dataclass(frozen=True)
class Setting:
    """An optimizer for R = 1. An option of None keeps its default."""

    method: type
    anchor: str = "fixed"
    lr: float | None = None
    c0: float | None = None
    anchor_gradient: float | None = None

    def __call__(self, params: list[torch.Tensor]) -> Any:
        options = {k: v for k, v in vars(self).items() if k != "method" and v is not None}
        return self.method(params, lipschitz=1.0, **options)

    def __str__(self) -> str:
        return f"{self.method.__name__}, {self.anchor}"

    def option(self, name: str) -> float:
        """The value that is used, default or not."""
        given = getattr(self, name)
        return given or self([torch.zeros(1)]).param_groups[0][name]


class Tuning(NamedTuple):
    steps: Any
    c0s: Any
    bounds: Any  # a row for each c0
    best: Setting


class Safety(NamedTuple):
    results: dict[float, WorstCase]  # by c0
    fixed: float
    loses_guarantee: float | str  # below this c0 its bound is above the fixed anchor's
    loses: float | str  # below this one a linear game is above that bound too
    harms: float | str  # below this one a linear game ends above anything that the start can be
    longest_step: float | str  # above this step, at the default c0, it loses the guarantee


@functools.cache
def worst(setting: Setting, iterations: int) -> WorstCase:
    return worst_case(setting, iterations)


def tune(default: Setting, iterations: int, grid: int) -> Tuning:
    """The bound on a grid of steps and c0, and a local search from the best of them."""

    def at(lr: float, c0: float) -> Setting:
        return replace(default, lr=float(lr), c0=float(c0))

    steps, c0s = np.linspace(*STEPS[default.method], grid), np.geomspace(*C0_GRID, grid)
    bounds = np.array([[worst(at(lr, c0), iterations).bound for lr in steps] for c0 in c0s])
    row, column = np.unravel_index(bounds.argmin(), bounds.shape)
    start = np.log([steps[column], c0s[row]])
    search = optimize.minimize(
        lambda x: math.log(worst(at(*np.exp(x)), iterations).bound),
        start,
        method="Nelder-Mead",
        bounds=np.log([STEPS[default.method], (C0_GRID[0], C0_LARGEST)]),
        options={
            "initial_simplex": start + [[0, 0], [-0.04, 0], [0, 0.7]],
            "xatol": 0.03,
            "fatol": 3e-4,
            "maxfev": 8 * grid,
        },
    )
    lr, c0 = np.exp(search.x)
    return Tuning(steps, c0s, bounds, at(float(f"{lr:.3g}"), float(f"{c0:.2g}")))


def crossing(excess: Callable[[float], float], values: Sequence[float]) -> float | str:
    """Where ``excess`` first turns positive along ``values``, to 1%."""
    for before, after in itertools.pairwise(values):
        if excess(before) <= 0 < excess(after):
            return optimize.brentq(excess, before, after, rtol=0.01)
    return "always" if excess(values[-1]) > 0 else "never"


def safety(default: Setting, iterations: int, grid: int) -> Safety:
    """Lower c0 from a large value, and raise the step from its default."""
    fixed = worst(Setting(default.method), iterations).bound

    c0s = np.geomspace(*C0_LADDER, grid + 1)[::-1].tolist()
    results = {c0: worst(replace(default, c0=c0), iterations) for c0 in c0s}

    def at(c0: float) -> WorstCase:
        return results.setdefault(c0, worst(replace(default, c0=c0), iterations))

    steps = (default.option("lr"), STEPS[default.method][1])
    return Safety(
        results,
        fixed,
        crossing(lambda c0: math.log(at(c0).bound / fixed), c0s),
        crossing(lambda c0: math.log(at(c0).lower_bound / fixed), c0s),
        crossing(lambda c0: math.log(at(c0).lower_bound), c0s),
        crossing(
            lambda lr: math.log(worst(replace(default, lr=lr), iterations).bound / fixed), steps
        ),
    )


def between_versions(default: Setting, iterations: int) -> tuple[list[WorstCase], WorstCase]:
    """A result for each t, and one for t = 0 with as many gradients as the others take."""
    results = [worst(replace(default, anchor_gradient=t or None), iterations) for t in MIXES]
    return results, worst(default, 2 * iterations)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def text(cell: Any) -> str:
        if isinstance(cell, WorstCase):
            return f"{cell.bound:#.4g} ({cell.lower_bound:#.4g})"
        return "-" if cell is None else f"{cell:.3g}" if isinstance(cell, float) else str(cell)

    lines = [[text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{title}")
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip(), flush=True)


def draw_tunings(tunings: dict[Setting, Tuning], iterations: int, path: Path) -> None:
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    panels = figure.subplots(len(MOVING), len(STEPS), sharey=True)
    legend = {}
    for axes, (default, tuning) in zip(panels.T.flat, tunings.items(), strict=True):
        ratios = tuning.bounds / worst(Setting(default.method), iterations).bound
        shading = axes.pcolormesh(
            tuning.steps, np.log10(tuning.c0s), ratios, cmap="RdBu_r", norm=LogNorm(0.5, 2)
        )
        for (row, column), ratio in np.ndenumerate(ratios):
            place = tuning.steps[column], math.log10(tuning.c0s[row])
            color = "white" if ratio > 1.55 else "black"
            label = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"
            axes.text(*place, label, ha="center", va="center", fontsize=7, color=color)
        for name, setting, marker in (("default", default, "o"), ("best", tuning.best, "D")):
            c0 = setting.option("c0")
            if c0 > C0_GRID[1]:
                name, marker, c0 = "best, at a c0 above the chart", "^", 1.4 * C0_GRID[1]
            place = setting.option("lr"), math.log10(c0)
            (legend[name],) = axes.plot(*place, marker, color="gold", mec="k", clip_on=False)
        ticks = (2, 5, 10, 20, 50, 100, 200)
        axes.set_yticks(np.log10(ticks), map(str, ticks))
        axes.set(title=str(default), xlabel="first step × R")
    for axes in panels[:, 0]:
        axes.set_ylabel("c0 / R")
    bar = figure.colorbar(
        shading, ax=panels, extend="max", ticks=[0.5, 0.7, 1, 1.4, 2], format="%g"
    )
    bar.minorticks_off()
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3)
    figure.suptitle(f"The bound at k = {iterations}, over the fixed anchor's at its default step")
    figure.savefig(path, dpi=90)


def draw_safety(safeties: dict[tuple[Setting, int], Safety], path: Path) -> None:
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    panels = dict(zip(STEPS, figure.subplots(1, len(STEPS), sharey=True), strict=True))
    counts = sorted({iterations for _, iterations in safeties})
    for (default, iterations), found in safeties.items():
        axes, color = panels[default.method], f"C{counts.index(iterations)}"
        c0s = sorted(found.results)
        for field, style, name in (("bound", "-", "bound"), ("lower_bound", ":", "linear game")):
            ratios = [getattr(found.results[c0], field) / found.fixed for c0 in c0s]
            axes.loglog(c0s, ratios, style, color=color, label=f"{name}, k = {iterations}")
        if iterations == counts[-1]:
            axes.axhline(1, color="k", linewidth=0.8)
            axes.axvline(default.option("c0"), color="C2", label="default c0")
            if default.method is not FEG:  # which the paper does not run
                axes.axvline(PAPER_C0, color="C3", linestyle="--", label="the paper's c0")
            axes.set(title=str(default), xlabel="c0 / R", xlim=(1.5, C0_LADDER[1]), ylim=(0.6, 10))
            axes.minorticks_off()
            axes.set_xticks([2, 4, 8, 16, 32, 64], ["2", "4", "8", "16", "32", "64"])
            axes.set_yticks([0.7, 1, 2, 5, 10], ["0.7", "1", "2", "5", "10"])
    panels[EAG].set_ylabel("over the fixed anchor's bound")
    figure.legend(*panels[EAG].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=90)


def draw_mixes(mixes: dict[tuple[str, int], list[WorstCase]], path: Path) -> None:
    counts = sorted({iterations for _, iterations in mixes})
    figure = Figure(figsize=(2 + 3.5 * len(counts), 3.9), layout="constrained")
    panels = figure.subplots(1, len(counts), sharey=True, squeeze=False)[0]
    for (name, iterations), results in mixes.items():
        axes = panels[counts.index(iterations)]
        changes = [100 * (result.bound / results[0].bound - 1) for result in results]
        axes.plot(MIXES, changes, "o-", label=name)
        axes.set(title=f"AnchoredPopov, k = {iterations}", xticks=MIXES)
        axes.set_xlabel("t (0 is version 2, and 1 is version 1)")
        axes.grid(True, alpha=0.3)
    panels[0].set_ylabel("change of the bound from t = 0, in %")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=90)


def best_settings(counts: list[int], grid: int, out: Path) -> dict[Setting, Tuning]:
    defaults = [Setting(method, anchor) for method in STEPS for anchor in MOVING]
    tunings = {each: tune(each, counts[0], grid) for each in tqdm(defaults, "tuning")}
    draw_tunings(tunings, counts[0], out / "best_settings.png")
    named = []
    for default, tuning in tunings.items():
        if default.anchor == MOVING[0]:
            named.append(("default", Setting(default.method)))
        named += [("default", default), (f"best at k = {counts[0]}", tuning.best)]
    rows = [
        [setting, name, setting.option("lr")]
        + [None if setting.anchor == "fixed" else f"{setting.option('c0'):.4g}"]
        + [worst(setting, iterations) for iterations in counts]
        for name, setting in tqdm(named, "longer runs")
    ]
    print_table(
        f"1. Best settings: the bound (and a linear game). Searched up to c0 = {C0_LARGEST:g}.",
        ["method", "setting", "step", "c0", *(f"k = {iterations}" for iterations in counts)],
        rows,
    )
    return tunings


def safe_range(counts: list[int], grid: int, out: Path) -> dict[tuple[Setting, int], Safety]:
    cases = [(Setting(method, "descending"), k) for method in STEPS for k in counts]
    safeties = {(each, k): safety(each, k, grid) for each, k in tqdm(cases, "safe range")}
    draw_safety(safeties, out / "safe_range.png")
    print_table(
        "2. Where the descending anchor stops being safe\n"
        "   A: below this c0, its bound is above the fixed anchor's\n"
        "   B: below this c0, so is its result on a linear game\n"
        "   C: below this c0, a linear game ends with ‖G‖ above R‖z^0 − z*‖\n"
        "   D: above this step, at the default c0, its bound is above the fixed anchor's\n"
        f"   Searched: c0 from {C0_LADDER[0]:g} to {C0_LADDER[1]:g}, steps from the default up",
        ["method", "k", "A", "B", "C", "D"],
        [[*case, *found[2:]] for case, found in safeties.items()],
    )
    return safeties


def popov_versions(counts: list[int], best: Setting, out: Path) -> None:
    settings = {
        "ascending": Setting(AnchoredPopov, "ascending"),
        "descending": Setting(AnchoredPopov, "descending"),
        "descending, the paper's c0": Setting(AnchoredPopov, "descending", c0=PAPER_C0),
        "descending, best step and c0": best,
    }
    mixes, rows = {}, []
    for name, k in tqdm(list(itertools.product(settings, counts)), "Popov's versions"):
        mixes[name, k], equal_cost = between_versions(settings[name], k)
        bounds = [result.bound for result in mixes[name, k]]
        least = min(result.lower_bound for result in mixes[name, k][1:])
        numbers = [f"{value:#.4g}" for value in (*bounds, equal_cost.bound, least)]
        rows.append([name, k, MIXES[bounds.index(min(bounds))], *numbers])
    draw_mixes(mixes, out / "popov_versions.png")
    print_table(
        "3. Between Popov's versions: the bound for each t\n"
        "   E: that of t = 0 after 2k iterations, which take the gradients that any t > 0 does\n"
        "   F: what a linear game reaches, at least, for each t > 0",
        ["anchor", "k", "best t", *(f"t = {t:g}" for t in MIXES), "E", "F"],
        rows,
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--iterations",
        type=int,
        nargs="+",
        default=[10, 20],
        help="settings are tuned at the least and compared at all; questions 2 and 3 take the "
        "least two (default: 10 20)",
    )
    parser.add_argument("--grid", type=int, default=7, help="values on each axis of a search")
    parser.add_argument("--out", type=Path, default=Path("runs/worst_cases"), help="for the PNGs")
    args = parser.parse_args(arguments)
    counts = sorted(set(args.iterations))
    if not 2 <= counts[0] <= counts[-1] <= LONGEST:
        parser.error(f"--iterations must be from 2 to {LONGEST}, got {args.iterations}")
    if args.grid < 2:
        parser.error(f"--grid must be at least 2, got {args.grid}")
    args.out.mkdir(parents=True, exist_ok=True)

    tunings = best_settings(counts, args.grid, args.out)
    safe_range(counts[:2], args.grid, args.out)
    popov_versions(counts[:2], tunings[Setting(AnchoredPopov, "descending")].best, args.out)
    print(f"\nComputed for these k, and no proof for others. Pictures are in {args.out}.")


if __name__ == "__main__":
    main()

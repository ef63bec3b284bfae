"""Redraw the three figures of Alcala, Chow and Sunkula, and check the paper's claims.

    python examples/reproduce_paper.py

It also measures the paper's open suggestion for Popov's scheme. The exit status is 1 if a claim
that is known to hold no longer does. docs/results/paper.md lists every departure from the paper.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_anchor import EAG, AnchoredPopov, Certificate, TheoryWarning
from torch_anchor.problems import (
    AlmostBilinear,
    Bilinear,
    CoordinateSampling,
    Oracle,
    OuyangXu,
    Problem,
    SimplexGame,
)

try:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter
    from tqdm import tqdm
except ImportError as error:
    sys.exit(f'{error}. In a clone of torch_anchor, run: pip install ".[examples]"')

ANCHORS = ("fixed", "ascending", "descending")
MIXES = (0.0, 0.25, 0.5, 0.75, 1.0)
EQUAL_COST = "t = 0, twice the iterations"  # every t above 0 takes two gradients an iteration
MIX_GAMES: dict[str, Callable[[], Problem]] = {
    "almost bilinear, ε = 10": partial(AlmostBilinear, 10.0),
    "almost bilinear, ε = 0.01": partial(AlmostBilinear, 0.01),
    "bilinear, condition 10": Bilinear,
    "Ouyang–Xu": OuyangXu,
    "simplex game": SimplexGame,
}


class Seeds(Oracle):
    """Independent runs of one oracle as the rows of one tensor, so they cost about one run."""

    def __init__(self, oracle: Oracle, count: int) -> None:
        rows = Problem(
            oracle.point().repeat(count, 1),
            operator=oracle.operator,
            lipschitz=oracle.lipschitz,
            rho=oracle.rho,
            solution=None if oracle.solution is None else oracle.solution.repeat(count),
        )
        super().__init__(rows)
        self.draw, self.count = oracle.sample, count
        self.condition_number = oracle.condition_number

    def estimate(self, z: Tensor) -> Tensor:
        return self.draw(z.view(self.count, -1)).flatten()


@dataclass
class Curve:
    """‖G(z^k)‖² with a row for each recorded k and a column for each seed, and its bound."""

    iterations: Tensor
    norms: Tensor
    bounds: Tensor | None
    status: str

    @property
    def median(self) -> Tensor:
        return self.norms.quantile(0.5, dim=1)

    @property
    def final(self) -> float:
        return self.median[-1].item()

    @property
    def slope(self) -> float:
        """The exponent of k that fits the median over the last three quarters of the run."""
        tail = self.iterations >= self.iterations[-1] / 4
        covariance = torch.stack([self.iterations[tail], self.median[tail]]).log().cov()
        return (covariance[0, 1] / covariance[0, 0]).item()

    @property
    def share_of_bound(self) -> float:
        """The largest ratio of the mean over seeds to its bound."""
        return math.nan if self.bounds is None else float((self.norms.mean(1) / self.bounds).max())


class Claim(NamedTuple):
    text: str
    holds: bool
    numbers: str
    known_to_hold: bool = True


def paper_c0(game: Problem, condition_number: float = 1.0) -> float:
    """The c_0 of the paper's experiments, which is smaller than its theorems allow."""
    scale = (game.lipschitz or 1.0) * math.sqrt(condition_number)
    return 1.01 * 4 / 3 * math.exp(math.pi**2 / 6) * scale


def stochastic_eag(
    oracle: Oracle, seeds: int, condition_number: float, **options: Any
) -> tuple[Problem, EAG]:
    game = Seeds(oracle, seeds)
    opt = EAG(
        game.param_groups(),
        lr=0.9 * 3 / 4 / ((game.lipschitz or 1.0) * math.sqrt(condition_number)),
        lipschitz=game.lipschitz,
        anchor_gradient="fresh",
        condition_number=condition_number,
        **{"c0": paper_c0(game, condition_number), **options},
    )
    return game, opt


def popov(game: Problem, **options: Any) -> tuple[Problem, AnchoredPopov]:
    opt = AnchoredPopov(game.parameters(), lipschitz=game.lipschitz, c0=paper_c0(game), **options)
    return game, opt


def experiments(seeds: int) -> dict[tuple[str, str], Callable[[], tuple[Problem, Any]]]:
    """Every run, by figure and curve."""

    def toy(**options: Any) -> tuple[Problem, EAG]:
        return stochastic_eag(CoordinateSampling(AlmostBilinear(0.01)), seeds, 4.0, **options)

    def simplex(
        condition_number: float, batch_size: int = 10, **options: Any
    ) -> tuple[Problem, EAG]:
        oracle = CoordinateSampling(SimplexGame(), batch_size)
        return stochastic_eag(oracle, seeds, condition_number, **options)

    def on(make_game: Callable[[], Problem], **options: Any) -> tuple[Problem, AnchoredPopov]:
        return popov(make_game(), **options)

    runs: dict[tuple[str, str], Callable[[], tuple[Problem, Any]]] = {}
    for anchor in ANCHORS:
        runs["figure_1", anchor] = partial(toy, anchor=anchor)
        runs["figure_2", anchor] = partial(simplex, 1.0, anchor=anchor)
    runs["theory", "safe c0"] = partial(toy, anchor="ascending", c0=None)
    runs["theory", "true K_G"] = partial(simplex, 25.0, anchor="descending")
    runs["theory", "one coordinate"] = partial(simplex, 1.0, 1, anchor="descending")
    steep = partial(on, partial(AlmostBilinear, 10.0))
    runs["figure_3", "fixed"] = steep
    for version, gradient in ((1, "fresh"), (2, "reuse")):
        name = f"descending, version {version}"
        runs["figure_3", name] = partial(steep, anchor="descending", anchor_gradient=gradient)
    for name, make_game in MIX_GAMES.items():
        for mix in MIXES:
            runs[name, f"t = {mix}"] = partial(
                on, make_game, anchor="descending", anchor_gradient=mix
            )
        runs[name, EQUAL_COST] = partial(on, make_game, anchor="descending")
    return runs


def measure(game: Problem, opt: Any, iterations: int) -> Curve:
    """Run, and record the exact operator at about 40 iterations a decade."""
    seeds = game.count if isinstance(game, Seeds) else 1
    recorded = torch.logspace(0, math.log10(iterations), 130, dtype=torch.float64).round().unique()
    certificate = Certificate(opt, game)
    norms, bounds = [], []
    for iteration in recorded.tolist():
        while opt.iteration < iteration:
            game.step(opt)
        with opt.at_iterate():
            norms.append(game.operator(game.point()).view(seeds, -1).square().sum(1))
        bounds.append(certificate.bound)
    status = certificate.status
    # The bound is linear in D² and the variance, so the batch's bound is the sum over its rows.
    mean = None if status == "none" else torch.tensor(bounds, dtype=torch.float64) / seeds
    return Curve(recorded, torch.stack(norms), mean, status)


def claims(curves: dict[str, dict[str, Curve]]) -> list[Claim]:
    toy, simplex, steep = (curves[f"figure_{number}"] for number in (1, 2, 3))
    theory, single = curves["theory"], curves["theory"]["one coordinate"]

    def faster(text: str, *ranked: Curve) -> Claim:
        finals = [curve.final for curve in ranked]
        holds = all(a < b for a, b in zip(finals, finals[1:], strict=False))
        numbers = " < ".join(f"{final:.3e}" for final in finals)
        wins = ranked[0].norms[-1] < ranked[1].norms[-1]
        if len(wins) > 1:
            numbers += f" (the first beats the second on {wins.sum()} of {len(wins)} seeds)"
        return Claim(text, holds, numbers)

    def quadratic(text: str, figure: dict[str, Curve]) -> Claim:
        holds = all(curve.slope < -1.8 for curve in figure.values())
        slopes = ", ".join(f"{curve.slope:.2f}" for curve in figure.values())
        return Claim(text, holds, f"slopes {slopes}")

    def bounded(text: str, curve: Curve) -> Claim:
        share = curve.share_of_bound
        return Claim(text, share <= 1, f"at most {share:.3f} of the bound")

    order = ("descending", "fixed", "ascending")
    return [
        faster("Figure 1: descending beats fixed beats ascending", *(toy[a] for a in order)),
        quadratic("Figure 1: ‖G‖² falls like 1/k²", toy),
        bounded("Stochastic bound in the mean, fixed anchor", toy["fixed"]),
        bounded("Stochastic bound in the mean, ascending anchor, safe c_0", theory["safe c0"]),
        Claim(
            "The experiments' c_0 is large enough for the theorem",
            toy["ascending"].status != "none",
            f"c_0 = {paper_c0(AlmostBilinear(), 4):.1f}, status: {toy['ascending'].status}",
            known_to_hold=False,
        ),
        Claim(
            "Figure 1: the variance (here ‖G‖² itself) falls like 1/k⁴, as the theorem assumes",
            toy["fixed"].slope < -3.8,
            f"slope {toy['fixed'].slope:.2f}",
            known_to_hold=False,
        ),
        faster("Figure 2: descending beats fixed beats ascending", *(simplex[a] for a in order)),
        quadratic("Figure 2: ‖G‖² falls like 1/k²", simplex),
        faster("Figure 2: K_G = 1 beats the true 25", simplex["descending"], theory["true K_G"]),
        Claim(
            "Figure 2: K_G = 1 also converges on one coordinate a sample",
            single.final < single.median[0].item(),
            f"from {single.median[0]:.3e} to {single.final:.3e}",
            known_to_hold=False,
        ),
        faster("Figure 3: version 1 beats fixed", steep["descending, version 1"], steep["fixed"]),
        faster("Figure 3: version 2 beats fixed", steep["descending, version 2"], steep["fixed"]),
        quadratic("Figure 3: ‖G‖² falls like 1/k²", steep),
        bounded("Popov's bound, fixed anchor", steep["fixed"]),
    ]


def report(checked: list[Claim]) -> int:
    """Print the claims, and return the exit status."""
    for claim in checked:
        verdict = "holds" if claim.holds else "BROKEN" if claim.known_to_hold else "does not hold"
        print(f"{verdict:>13}  {claim.text}: {claim.numbers}")
    return int(any(claim.known_to_hold and not claim.holds for claim in checked))


def report_mixes(curves: dict[str, dict[str, Curve]]) -> None:
    print("\nDescending Popov, anchor gradient at (1 − t)ẑ^k + t·z^(k+1): final ‖G‖²")
    print(f"{'t':>26}" + "".join(f"{mix:>11}" for mix in MIXES) + "  best t  t = 0 at equal cost")
    for name in MIX_GAMES:
        *finals, equal_cost = (curve.final for curve in curves[name].values())
        best = MIXES[finals.index(min(finals))]
        columns = "".join(f"{final:>11.3e}" for final in finals)
        print(f"{name:>26}{columns}{best:>8}{equal_cost:>21.3e}")


def draw(curves: dict[str, Curve], title: str, path: Path) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        (line,) = axes.loglog(curve.iterations, curve.median, label=name)
        color = line.get_color()
        low, high = (curve.norms.quantile(q, dim=1) for q in (0.1, 0.9))
        axes.fill_between(curve.iterations, low, high, color=color, alpha=0.2, linewidth=0)
        if curve.bounds is not None:
            label = f"{name}: bound ({curve.status})"
            axes.loglog(curve.iterations, curve.bounds, "--", color=color, label=label)
    axes.set(title=title, xlabel="iteration $k$", ylabel=r"$\|G(z^k)\|^2$")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=100)


def log(curve: Curve, folder: Path) -> None:
    series = {"certificate/norm_squared": curve.median, "certificate/bound": curve.bounds}
    with SummaryWriter(str(folder), purge_step=0) as writer:
        for tag, values in series.items():
            if values is not None:
                for iteration, value in zip(curve.iterations, values, strict=True):
                    writer.add_scalar(tag, value, int(iteration))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--iterations", type=int, default=2000, help="of every run")
    parser.add_argument("--seeds", type=int, default=100, help="of every stochastic run")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="for PNGs and logs")
    args = parser.parse_args(arguments)
    if args.iterations < 2 or args.seeds < 1:
        parser.error(f"need 2+ iterations and 1+ seeds, got {args.iterations} and {args.seeds}")
    args.out.mkdir(parents=True, exist_ok=True)

    curves: dict[str, dict[str, Curve]] = {}
    for (figure, name), build in tqdm(experiments(args.seeds).items(), unit="run"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TheoryWarning)  # the paper's c_0 is reported below
            game, opt = build()
        curve = measure(game, opt, args.iterations * (2 if name == EQUAL_COST else 1))
        curves.setdefault(figure, {})[name] = curve
        log(curve, args.out / "logs" / figure / name)

    band = f"median and 10–90% band of {args.seeds} seeds"
    titles = {
        "figure_1": f"Stochastic EAG-V, almost bilinear game\n{band}",
        "figure_2": f"Stochastic EAG-V, simplex game\n{band}",
        "figure_3": "Anchored Popov, almost bilinear game with ε = 10",
    }
    for figure, title in titles.items():
        draw(curves[figure], title, args.out / f"{figure}.png")
    status = report(claims(curves))
    report_mixes(curves)
    print(f"\nFigures are in {args.out}. For the curves: tensorboard --logdir {args.out}")
    return status


if __name__ == "__main__":
    sys.exit(main())

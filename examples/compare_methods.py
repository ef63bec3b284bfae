"""Run any methods on any game, beside descent-ascent, extragradient and optimistic descent.

    python examples/compare_methods.py
    python examples/compare_methods.py --game Bilinear:condition_number=100 \
        --methods FEG FEG:restart=adaptive EAG:anchor=descending,c0=7
    python examples/compare_methods.py --methods EAG:anchor=descending --worst-case 15

A name is a class of torch_anchor or torch_anchor.problems, or module.Class for one that Python can
import. Its options follow a colon. With anchor=average the anchor is the answer, and is reported.
"""

import argparse
import ast
import contextlib
import inspect
import math
import pkgutil
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

import torch_anchor
from torch_anchor import Certificate, problems, worst_cases
from torch_anchor.problems import AdditiveNoise, Oracle, Problem

try:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter
    from tqdm import tqdm
except ImportError as error:
    sys.exit(f'{error}. In a clone of torch_anchor, run: pip install ".[examples]"')

METHODS = ["EAG", "EAG:anchor=descending", "AnchoredPopov", "FEG", "FEG:restart=adaptive"]
PATH_ITERATIONS = 100
WORST_CASE_ITERATIONS = (1, 2, 3, 5, 7, 10, 15, 20, 30)


@dataclass
class Run:
    """One method on its own copy of the game, and what it recorded."""

    game: Problem
    opt: Any
    evaluations: list[int] = field(default_factory=list)
    norms: list[float] = field(default_factory=list)
    bounds: list[float] = field(default_factory=list)
    iterates: list[Tensor] = field(default_factory=list)
    anchors: list[Tensor] = field(default_factory=list)
    status: str = "none"
    answer: str = "iterate"
    computed_bounds: dict[int, float] = field(default_factory=dict)  # by gradient evaluations


def resolve(text: str, home: ModuleType, base: type) -> partial[Any]:
    """Turn ``Name:key=value,...`` into the class with those options filled in."""
    name, _, options = text.partition(":")
    classes = dict(inspect.getmembers(home, inspect.isclass))
    known = [k for k, v in classes.items() if issubclass(v, base) and not issubclass(v, Oracle)]
    if name not in known and "." not in name:
        raise ValueError(f"unknown name {name!r}: choose {', '.join(known)}, or module.Class")
    keywords = {}
    for option in re.split(r",(?=\w+=)", options) if options else []:
        key, equals, value = option.partition("=")
        if not equals:
            raise ValueError(f"write the option {option!r} of {name} as key=value")
        keywords[key] = value
        with contextlib.suppress(ValueError, SyntaxError):  # a bare word stays a string
            keywords[key] = ast.literal_eval(value)
    return partial(classes[name] if name in known else pkgutil.resolve_name(name), **keywords)


def build(method: partial[Any], game: Problem, params: Any = None) -> Any:
    """Make the optimizer, telling it the game's R and ρ if it takes them and was not told."""
    accepted = inspect.signature(method.func).parameters
    constants = {"lipschitz": game.lipschitz, "rho": game.rho}
    told = {k: v for k, v in constants.items() if k in accepted and v is not None}
    return method.func(params or game.param_groups(), **{**told, **method.keywords})


class DescentAscent(torch.optim.SGD):
    """Gradient descent-ascent, projected where a group has a constraint."""

    def step(self, closure: Any = None) -> Any:
        loss = super().step(closure)
        for group in self.param_groups:
            for weight in group["params"] if "constraint" in group else []:
                weight.detach().copy_(group["constraint"](weight.detach(), group["lr"]))
        return loss


def baselines(lipschitz: float) -> dict[str, partial[Any]]:
    """Without an anchor, EAG is extragradient and Popov's scheme is optimistic descent."""
    return {
        "descent-ascent": partial(DescentAscent, lr=0.1 / lipschitz),
        "extragradient": partial(torch_anchor.EAG, lr=0.7 / lipschitz, anchor="none"),
        "optimistic": partial(torch_anchor.AnchoredPopov, lr=0.495 / lipschitz, anchor="none"),
    }


def seen_at(run: Run, view: str) -> Tensor:
    with getattr(run.opt, view, contextlib.nullcontext)():
        return run.game.point()


def compute_bounds(run: Run, method: partial[Any], longest: int) -> None:
    """Before the run, bound it over all games with this one's R, ρ and distance to the solution."""
    game = run.game
    assert game.lipschitz is not None and game.rho is not None and game.solution is not None
    results = worst_cases(
        partial(build, method, game),
        [*(k for k in WORST_CASE_ITERATIONS if k < longest), longest],
        lipschitz=game.lipschitz,
        rho=game.rho,
        at=run.answer,
    )
    distance_squared = float((game.point() - game.solution).square().sum())
    run.computed_bounds = {each.gradients: each.bound * distance_squared for each in results}


def check_worst_case(longest: int, game: Problem, noise: float) -> None:
    if longest < 1:
        raise ValueError(f"--worst-case must be at least 1, got {longest}")
    if noise or any(game.constraints) or game.rho is None or game.solution is None:
        raise ValueError(
            "--worst-case needs exact gradients, and a game without constraints that states its "
            "rho and its solution: leave it out, or change --noise or --game"
        )


def record(run: Run, budget: int, writer: SummaryWriter, progress: Callable[[int], Any]) -> None:
    """Spend the gradients, or stop once ‖G‖² has grown by 1e3 or fallen by 1e-12."""
    certificate = Certificate(run.opt, run.game)
    first = certificate.norm_squared
    run.iterates.append(run.game.point())
    for used in range(1, budget + 1):
        run.game.backward()
        run.opt.step()
        progress(1)
        if getattr(run.opt, "phase", 0) != 0:
            continue
        if len(run.iterates[0]) == 2 and len(run.iterates) <= PATH_ITERATIONS:
            run.iterates.append(seen_at(run, "at_iterate"))
            if run.opt.defaults.get("anchor", "none") != "none":
                run.anchors.append(seen_at(run, "at_anchor"))
        if run.evaluations and 1.01 * run.evaluations[-1] > used and used < budget - 2:
            continue  # a logarithmic axis shows no more
        scalars = certificate.scalars()
        for tag, value in scalars.items():
            writer.add_scalar(tag, value, used)
        run.evaluations.append(used)
        prefix = "anchor_" if run.answer == "anchor" else ""
        run.norms.append(scalars[f"certificate/{prefix}norm_squared"])
        run.bounds.append(scalars.get("certificate/bound", math.nan))
        if not 1e-12 * first < run.norms[-1] < 1e3 * first:
            break
    progress(budget - used)
    run.status = certificate.status


def draw_curves(runs: dict[str, Run], title: str, path: Path) -> None:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for index, (name, run) in enumerate(runs.items()):
        label = name if run.answer == "iterate" else f"{name}, at its anchor"
        axes.loglog(run.evaluations, run.norms, color=f"C{index}", label=label)
        if run.computed_bounds:
            points = list(run.computed_bounds), list(run.computed_bounds.values())
            axes.loglog(*points, "v", color=f"C{index}", ms=4, label="    its bound (computed)")
        if any(math.isfinite(bound) for bound in run.bounds):
            label = f"    its bound ({run.status})"
            axes.loglog(run.evaluations, run.bounds, "--", color=f"C{index}", label=label)
    axes.set(title=title, xlabel="gradient evaluations", ylabel=r"$\|G(z^k)\|^2$")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)


def draw_paths(runs: dict[str, Run], title: str, path: Path) -> None:
    rows = math.ceil(len(runs) / 4)
    figure = Figure(figsize=(10, 2.6 * rows + 0.6), layout="constrained")
    legend = {}
    for index, (name, run) in enumerate(runs.items()):
        axes = figure.add_subplot(rows, 4, index + 1)
        axes.plot(*torch.stack(run.iterates).T, ".-", linewidth=0.7, markersize=2, label="iterate")
        if run.anchors:
            anchors = torch.stack([run.iterates[0], *run.anchors])
            axes.plot(*anchors.T, "o-", color="C1", markersize=3, label="anchor")
        if run.game.solution is not None:
            axes.plot(*run.game.solution, "k*", label="solution")
        axes.set_title(name, fontsize=10)
        axes.set_aspect("equal", adjustable="datalim")
        legend.update({line.get_label(): line for line in axes.lines})
    figure.suptitle(f"{title}: (x, y) in the first {PATH_ITERATIONS} iterations")
    figure.legend(handles=list(legend.values()), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> dict[str, Run]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--game", default="AlmostBilinear")
    parser.add_argument("--methods", nargs="+", help=f"default: {' '.join(METHODS)}")
    parser.add_argument("--evaluations", type=int, default=4000, help="gradients for each method")
    parser.add_argument("--noise", type=float, default=0.0, help="σ added to each coordinate of G")
    parser.add_argument("--decay", type=float, default=0.0, help="the variance falls like 1/k^this")
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    parser.add_argument(
        "--worst-case",
        type=int,
        nargs="?",
        const=15,
        metavar="K",
        help="where no theorem applies, compute a bound for up to K iterations (15 if left out)",
    )
    parser.add_argument("--out", type=Path, default=Path("runs/compare"), help="for PNGs and logs")
    args = parser.parse_args(arguments)
    if args.evaluations < 10:
        parser.error(f"--evaluations must be at least 10, got {args.evaluations}")

    runs = {}
    try:
        make_game = resolve(args.game, problems, Problem)
        game = make_game()
        if game.lipschitz is None:
            raise ValueError(f"{args.game} states no R, which sets the steps: give it lipschitz=")
        # A moving anchor takes no constraints.
        usable = [text for text in METHODS if not ("anchor=" in text and any(game.constraints))]
        texts = args.methods or usable
        chosen = {text: resolve(text, torch_anchor, torch.optim.Optimizer) for text in texts}
        methods = {**baselines(game.lipschitz), **chosen}
        if args.worst_case is not None:
            check_worst_case(args.worst_case, game, args.noise)
        for name, method in methods.items():
            game = make_game()
            if args.noise:
                game = AdditiveNoise(game, args.noise, decay=args.decay, seed=args.seed)
            run = runs[name] = Run(game, build(method, game))
            certificate = Certificate(run.opt, game)
            run.answer = "iterate" if certificate.anchor_norm_squared is None else "anchor"
            run.status = certificate.status
        for name, run in runs.items():
            if args.worst_case and run.status == "none":
                try:
                    compute_bounds(run, methods[name], args.worst_case)
                except (RuntimeError, ValueError) as reason:
                    print(f"No computed bound for {name}. {reason}")
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        parser.error(str(error))

    folder = args.out / re.sub(r"[^\w.=-]+", "_", args.game)
    with tqdm(total=len(runs) * args.evaluations, unit="gradient") as progress:
        for name, run in runs.items():
            logs = folder / re.sub(r"[^\w.=-]+", "_", name)
            with SummaryWriter(str(logs), purge_step=0) as writer:
                record(run, args.evaluations, writer, progress.update)

    draw_curves(runs, args.game, folder / "curves.png")
    if len(game.point()) == 2:
        draw_paths(runs, args.game, folder / "paths.png")
    width = max(map(len, runs))
    print(f"{'method':<{width}}  gradients       ‖G‖²  at the   guarantee")
    for name, run in runs.items():
        computed = f"computed up to {max(run.computed_bounds, default=0)} gradients"
        print(
            f"{name:<{width}}  {run.evaluations[-1]:>9}  {run.norms[-1]:>9.2e}  {run.answer:<7}  "
            f"{computed if run.computed_bounds else run.status}"
        )
    print(f"Pictures are in {folder}. For the curves: tensorboard --logdir {folder}")
    return runs


if __name__ == "__main__":
    main()

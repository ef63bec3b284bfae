"""How often Monitor is wrong, on healthy and broken runs of tasks that chose no threshold.

    python -m benchmarks.monitor.tasks    # run what is missing, then print the tables

Finished runs are stored with their signs in benchmarks/monitor/results.jsonl, so the tables are
always those of today's rules. The method is in docs/results/monitor.md.
"""

import argparse
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_anchor import MinimaxSOAP, Monitor
from torch_anchor._monitor.diagnosis import Evidence, Player, diagnose
from torch_anchor._monitor.losses import LossTrend
from torch_anchor._monitor.signs import History, Signs

from ..gan import RESULTS
from ..gan.data import Sources
from ..gan.methods import METHODS, MINIMAX_SOAP, Method
from ..gan.study import Study
from ..gan.tasks import TASKS, Setting
from ..gan.training import train

STORED = Path(__file__).with_name("results.jsonl")
HELD_OUT = ("translation", "domains", "ctgan", "dcgan", "wide-mlp", "transformer", "simultaneous")
# Their players share a backward pass, or the second is no discriminator.
WITHOUT_A_LOSS = ("domains", "lagrangian", "fairlearn", "simultaneous")
SEEDS = (3, 4)
UNDECIDED = ("unclear", "too short")
HARM = 1.1  # times the distance of the task's better healthy run

Fault = Callable[[list[Tensor], float], Any]  # on a player's weights, after so many of its steps


def no_gradient(weights: list[Tensor], _: float) -> None:
    torch._foreach_zero_([weight.grad for weight in weights if weight.grad is not None])


def saturated(weights: list[Tensor], step: float) -> None:
    """What is left when every output is far out on a sigmoid."""
    if step > 150:
        torch._foreach_mul_([weight.grad for weight in weights if weight.grad is not None], 1e-6)


class Kind(NamedTuple):
    right: tuple[str, ...]
    factors: tuple[float, float] = (1, 1)  # on each player's tuned lr
    faults: tuple[Fault | None, Fault | None] = (None, None)
    method: str = "Adam"
    is_tuned: bool = True  # Otherwise Adam has the recipe's settings, as ours always has.
    beta1: float | None = None


KINDS = {
    "Tuned Adam": Kind(("healthy",)),
    "MinimaxSOAP": Kind(("healthy",), method=MINIMAX_SOAP),
    "MinimaxSOAP, step × 7": Kind(("step too large",), (7, 7), method=MINIMAX_SOAP),
    "MinimaxSOAP, step / 1,000": Kind(("step too small",), (1e-3, 1e-3), method=MINIMAX_SOAP),
    "lr × 100": Kind(("step too large",), (100, 100)),
    "lr / 1,000": Kind(("step too small",), (1e-3, 1e-3)),
    "The generator's lr / 1,000": Kind(("discriminator won", "step too small"), (1e-3, 1)),
    "A zero weight on the discriminator's loss": Kind(("unclear",), faults=(None, no_gradient)),
    "Both gradients vanish": Kind(("unclear",), faults=(saturated, saturated)),
}
HEALTHY = [name for name, kind in KINDS.items() if kind.right == ("healthy",)]


Runs = dict[tuple[str, str, int], tuple[float, Evidence]]


def watch(study: Study, kind: Kind, steps: int, seed: int) -> tuple[dict[str, Any], Evidence]:
    """Return the scores of a run, and what Monitor has seen of it."""
    task, monitors = replace(study.task, steps=steps), []
    optimizers: list[Optimizer] = []
    losses: list[Tensor] = []
    is_tuned = study.task.kind != "course" and kind.method == "Adam" and kind.is_tuned
    setting: Setting = study.best("Adam", "last") if is_tuned else task.stock
    setting = setting._replace(beta1=kind.beta1 or setting.beta1)

    def make(groups: list[dict[str, Any]]) -> Optimizer:
        (group,), place = groups, len(optimizers)
        del group["player"]
        optimizer = METHODS[kind.method].make([group])
        name = "step_scale" if isinstance(optimizer, MinimaxSOAP) else "lr"
        (live,) = optimizer.param_groups
        live[name] = live.get(name, 1) * kind.factors[place]
        if fault := kind.faults[place]:
            weights, first = group["params"], group["params"][0]
            optimizer.register_step_pre_hook(
                lambda o, *_: fault(weights, o.state.get(first, {}).get("step", 0))
            )
        optimizers.append(optimizer)
        if place:
            log = SimpleNamespace(add_scalar=lambda *_: None)
            monitors.append(Monitor(optimizers, log, every=steps, quiet=True))
            optimizer.register_step_pre_hook(lambda *_: give_loss(monitors[0]))
        return optimizer

    def backward(loss: Tensor, *args: Any, **keywords: Any) -> None:
        losses.append(loss.detach())
        torch.autograd.backward(loss, *args, **keywords)

    def give_loss(monitor: Monitor) -> None:
        """Only the loss that comes right before the discriminator's step is known to be its own."""
        if losses and study.task.name not in WITHOUT_A_LOSS:
            monitor.add_discriminator_loss(losses[-1])
        losses.clear()

    arena = study.arena if task.name not in ("ctgan", "fairlearn") else None
    arena = arena or task.load(study.sources, steps)  # a package counts its own steps
    with patch.object(Tensor, "backward", backward):
        ((scores, _),) = train(task, arena, Method(make), [(setting, seed)])
    monitors[0].close()
    return scores, monitors[0]._evidence_now()


def store(file: Path, key: tuple[str, str, int], figure: float, evidence: Evidence) -> None:
    line = json.dumps([*key, figure, evidence])
    with file.open("a") as stream:
        print(json.dumps(json.loads(line, parse_float=_short)), file=stream)


def stored(file: Path) -> Runs:
    runs = {}
    for line in file.read_text().splitlines() if file.exists() else ():
        task, kind, seed, figure, (rows, _, loss, has_bursts) = json.loads(line)
        players = [
            Player(name, Signs(*signs), History(*history), *rest)
            for name, signs, history, *rest in rows
        ]
        evidence = Evidence(players, None, loss and LossTrend(*loss), has_bursts)
        runs[task, kind, seed] = figure, evidence
    return runs


def report(runs: Runs, with_losses: bool = False) -> str:
    """A change of lr that did no harm has broken nothing, and has no right verdict."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    errors = []
    for (task, name, seed), (distance, seen) in (x for x in runs.items() if x[0][1] in KINDS):
        healthy = [runs[task, kind, seed][0] for kind in HEALTHY if (task, kind, seed) in runs]
        kind, verdict = (
            KINDS[name],
            diagnose(seen if with_losses else seen._replace(loss=None)).verdict,
        )
        if fmean(kind.factors) != 1 and distance < HARM * min(healthy):
            outcome = "No harm"
        elif verdict in kind.right or verdict in UNDECIDED:
            outcome = "Right" if verdict in kind.right else "Undecided"
        else:
            outcome = "Missed" if verdict == "healthy" else "Wrong fault"
            errors.append(f"{task}, {name}, seed {seed}: {verdict}")
        for row in (name, "All"):
            counts[row][outcome] += 1
    columns = ("Right", "Undecided", "Missed", "Wrong fault", "No harm")
    rows = [("Run", *columns), ("---", *["--:"] * len(columns))]
    rows += [(name, *(str(counts[name][c]) for c in columns)) for name in (*KINDS, "All")]
    return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", *errors])


def parse(argv: Sequence[str] | None, description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--tasks", nargs="*", choices=TASKS, default=HELD_OUT)
    add("--seeds", type=int, nargs="+", default=SEEDS)
    add("--steps", type=int, default=600, help="of the generator")
    add("--results", type=Path, default=STORED)
    add("--fashion-mnist", type=Path, default=Path("data"), metavar="FOLDER")
    add("--adult", type=Path, default=Path("data/adult.csv"))
    return parser.parse_args(argv)


def studies(flags: argparse.Namespace) -> list[Study]:
    sources = Sources(flags.fashion_mnist, flags.adult)
    return [Study(TASKS[task], RESULTS, sources) for task in flags.tasks]


def complete(study: Study, name: str, kind: Kind, seed: int, flags: argparse.Namespace) -> Evidence:
    """Make a run unless it is stored, and return what Monitor has seen of it."""
    if (key := (study.task.name, name, seed)) not in stored(flags.results):
        steps = flags.steps * (5 if study.task.name == "wgan-clip" else 1)
        scores, evidence = watch(study, kind, steps, seed)
        store(flags.results, key, scores["last"]["distance"], evidence)
    return stored(flags.results)[key][1]


def main(argv: Sequence[str] | None = None) -> None:
    flags = parse(argv, __doc__)
    for study, seed, (name, kind) in product(studies(flags), flags.seeds, KINDS.items()):
        complete(study, name, kind, seed, flags)
    for with_losses in (False, True):
        print(f"\nWith{'' if with_losses else 'out'} the discriminator's loss:\n")
        print(report(stored(flags.results), with_losses))


def _short(number: str) -> float:
    return float(f"{float(number):.5g}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    main()

"""Whether Monitor finds a discriminator that memorises a small data set, in a long run.

Run: python -m benchmarks.monitor.slow_wins

Each run is sorted by what Monitor does not see: how far its distance ends above its best.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from torch_anchor._monitor.diagnosis import diagnose

from ..gan import RESULTS, arenas, data
from ..gan.data import Sources
from ..gan.methods import MINIMAX_SOAP
from ..gan.recipes import noise
from ..gan.study import Study
from ..gan.tasks import TASKS
from .tasks import Kind, Runs, store, stored, watch

STORED = Path(__file__).with_name("slow_wins.jsonl")
METHODS = {name: name for name in ("Adam", MINIMAX_SOAP)}
METHODS["MinimaxSOAP without anchors"] = "no anchor"
SEED = 3


def few_images(count: int, sources: Sources, steps: int) -> arenas.Arena:
    """The MLP GAN trains on the first images, and is scored against all."""
    whole = arenas.fashion(noise.MLP, sources, steps)
    real = data.fashion_mnist(sources.fashion_mnist)[0][:count]
    return whole._replace(game=partial(noise.MLP, real=real))


GAMES = {
    "demo": TASKS["demo"],
    "mlp on 300 images": replace(TASKS["demo"], load=partial(few_images, 300)),
    "mlp on 60,000 images": replace(TASKS["demo"], load=partial(few_images, 60_000)),
}


def report(runs: Runs) -> str:
    lines = ["| Task | Optimizer | The end over the best | Verdict | Given the loss |"]
    lines.append("| --- | --- | --: | --- | --- |")
    for (task, method, _), (rise, seen) in runs.items():
        verdicts = (diagnose(each).verdict for each in (seen._replace(loss=None), seen))
        lines.append(f"| {task} | {method} | {rise:.2f} | {' | '.join(verdicts)} |")
    return "\n".join(lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="*", choices=GAMES, default=list(GAMES))
    add("--steps", type=int, default=TASKS["demo"].steps)
    add("--results", type=Path, default=STORED)
    add("--fashion-mnist", type=Path, default=Path("data"), metavar="FOLDER")
    flags = parser.parse_args(argv)
    for task in flags.tasks:
        study = Study(GAMES[task], RESULTS, Sources(flags.fashion_mnist, Path()))
        for name, method in METHODS.items():
            if (task, name, SEED) not in stored(flags.results):
                scores, evidence = watch(study, Kind((), method=method), flags.steps, SEED)
                course = scores["average"]["course"]
                store(flags.results, (task, name, SEED), course[-1] / min(course), evidence)
    print(report(stored(flags.results)))


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    main()

"""Follows Monitor's advice, and counts how often the run then ends nearer to the data.

    python -m benchmarks.monitor.advice    # run what is missing, then print the table

The runs are those of `tasks`, and two kinds of Adam that nobody has broken on purpose.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import torch

from torch_anchor._monitor.advice import Remedy
from torch_anchor._monitor.diagnosis import Evidence, diagnose
from torch_anchor._monitor.sample_verdicts import collapse
from torch_anchor._monitor.samples import measure

from ..gan import RESULTS
from ..gan.data import Sources
from ..gan.markdown import markdown
from ..gan.methods import METHODS, MINIMAX_SOAP
from ..gan.study import Study
from ..gan.tasks import TASKS
from ..gan.training import train
from . import tasks
from .collapse import COUNT, MOMENTUM, real_samples
from .tasks import Kind, Runs

KINDS = tasks.KINDS | {
    "The recipe's Adam": Kind((), is_tuned=False),
    "The recipe's Adam with β₁ = 0.9": Kind((), is_tuned=False, beta1=0.9),
}
WORDS = {
    Remedy.SHORTEN: "A shorter step",
    Remedy.LENGTHEN: "A longer step",
    Remedy.SWITCH: "`MinimaxSOAP`",
}


def followed(name: str, seen: Evidence) -> tuple[str, Kind] | None:
    """Return the run that the advice asks for, if there is any."""
    finding, kind = diagnose(seen), KINDS[name]
    if finding.remedy is None:
        return None
    if finding.remedy is Remedy.SWITCH:
        return MINIMAX_SOAP, KINDS[MINIMAX_SOAP]
    power = 1 if finding.remedy is Remedy.LENGTHEN else -1
    generator, discriminator = (
        factor * player.advice.factor ** (power * (finding.alone in (None, player.name)))
        for factor, player in zip(kind.factors, seen.players, strict=True)
    )
    factors = generator, discriminator
    return "{}, then at {:.3g} and {:.3g}".format(name, *factors), kind._replace(factors=factors)


def collapses(sources: Sources) -> Iterator[tuple[float, float]]:
    """Yield the distance of each run on digits that is said to have collapsed, and of ours."""
    study = Study(TASKS["digits"], RESULTS, sources)
    real = real_samples(study)

    def score(samples: torch.Tensor) -> dict[str, float]:
        has_collapsed = bool(collapse(measure(real, samples[:COUNT])))
        return study.arena.score(samples) | {"collapsed": has_collapsed}

    ours = dict(zip(study.task.report_seeds, study.stock(MINIMAX_SOAP, "last"), strict=True))
    for pace in (1.0, 0.02):
        task, runs = replace(study.task, critic_pace=pace), [*product([MOMENTUM], ours)]
        outcomes = train(task, study.arena._replace(score=score), METHODS["Adam"], runs)
        for (_, seed), (scores, _) in zip(runs, outcomes, strict=True):
            if scores["last"]["collapsed"] > 0.5:
                yield scores["last"]["distance"], ours[seed]


def report(runs: Runs, collapsed: Sequence[Sequence[float]]) -> str:
    helped = defaultdict(list)
    for (task, name, seed), (distance, seen) in runs.items():
        if name in KINDS and (then := followed(name, seen)):
            verdict, _, _, remedy, _ = diagnose(seen)
            key = verdict, KINDS[name].method, WORDS[remedy or Remedy.SWITCH]
            helped[key].append(runs[task, then[0], seed][0] < distance)
    for before, after in collapsed:
        helped["mode collapse", "Adam", WORDS[Remedy.SWITCH]].append(after < before)
    rows = [[*key, f"{sum(helped[key])} of {len(helped[key])}"] for key in sorted(helped)]
    return markdown(["Verdict", "Optimizer", "Advice", "It helped in"], rows)


def stored_collapses(results: Path) -> Path:
    return results.with_name(f"{results.stem}_collapses.json")


def main(argv: Sequence[str] | None = None) -> None:
    flags = tasks.parse(argv, __doc__)
    for study, seed in product(tasks.studies(flags), flags.seeds):
        for name, kind in KINDS.items():
            seen = tasks.complete(study, name, kind, seed, flags)
            if then := followed(name, seen):
                tasks.complete(study, *then, seed, flags)
    if not (file := stored_collapses(flags.results)).exists():
        found = collapses(Sources(flags.fashion_mnist, flags.adult))
        file.write_text(json.dumps(list(found)) + "\n")
    print(report(tasks.stored(flags.results), json.loads(file.read_text())))


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    main()

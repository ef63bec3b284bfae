"""The results as Markdown tables. A figure whose runs are not all there is left out."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from statistics import fmean, geometric_mean, median, stdev
from typing import Any

from .markdown import markdown
from .methods import ABLATIONS, MINIMAX_SOAP, NO_PLAYER, PEERS, PRODIGY, RIVALS, SCHEDULE_FREE
from .study import Study
from .training import READINGS

Cell = Callable[[Study], str]
Figures = Callable[[Study, str], list[float]]  # one for each seed, from a study and a reading
Pair = tuple[Figures, Figures]

OWN_KINDS = "recipe", "noise", "modes"  # the short tasks whose networks were written here
FAILURE = 2  # times the median of Adam's seeds


def stock(method: str | None = None) -> Figures:
    """At the recipe's own settings, and by default with its own optimizer."""
    return lambda study, reading: study.stock(method or study.task.baseline, reading)


def tuned(method: str) -> Figures:
    return lambda study, reading: study.tuned(method, reading)


OURS, TUNED_ADAM = stock(MINIMAX_SOAP), tuned("Adam")
AGAINST_ADAM = {
    "Over tuned Adam": (OURS, TUNED_ADAM),
    "Over the recipe's Adam": (OURS, stock()),
}


def ratios(study: Study, pair: Pair) -> list[float] | None:
    """The quotient of the means, for each reading."""
    ours, other = pair
    return _or_none(lambda: [fmean(ours(study, r)) / fmean(other(study, r)) for r in READINGS])


def published(studies: Sequence[Study]) -> dict[str, str]:
    """The tables of docs/results/gans.md."""

    def having(*methods: str) -> list[Study]:
        return [study for study in studies if set(methods) <= set(study.methods)]

    def beside_ours(columns: dict[str, Figures]) -> dict[str, Pair]:
        return {name: (each, TUNED_ADAM) for name, each in ({MINIMAX_SOAP: OURS} | columns).items()}

    def of(*kinds: str) -> list[Study]:
        return [study for study in studies if study.task.kind in kinds]

    short, own = of("published", *OWN_KINDS), of(*OWN_KINDS)
    means = {
        "geometric mean": own,
        "with the published packages": short,
        "all held-out tasks*": [s for s in short + of("tuning") if s.task.held_out],
    }
    ends = {"The end over the best": _end_over_best, "Our distance": _means(OURS)}
    return {
        "Published packages": on_packages(of("published")),
        "Against Adam": _ratios(own, AGAINST_ADAM, means),
        "Courses": _ratios(of("course"), AGAINST_ADAM, {}, ends),
        "Pretrained": _pretrained([s for s in studies if s.task.pretrained]),
        "Without a player, in short": _without_a_player(studies, is_short=True),
        "Peers": _peers(studies),
        "Ablation": _ratios(having(*ABLATIONS), beside_ours({n: stock(n) for n in ABLATIONS})),
    }


def _pretrained(studies: Sequence[Study]) -> str:
    def forgotten(method: str) -> Figures:
        return lambda study, reading: study.stock(method, reading, "forgotten")

    pairs = AGAINST_ADAM | {
        "Forgotten, over the recipe's": (forgotten(MINIMAX_SOAP), forgotten("Adam"))
    }
    return _ratios(studies, pairs)


def _without_a_player(studies: Sequence[Study], is_short: bool) -> str:
    """In short, it lists only the tasks on which it is behind the recipe's Adam."""
    pairs = {name: (stock(NO_PLAYER), other) for name, (_, other) in AGAINST_ADAM.items()}
    scratch = [study for study in studies if not study.task.pretrained]
    means = {"from scratch": scratch, "pretrained": [s for s in studies if s.task.pretrained]}
    if is_short:
        studies = [s for s in studies if max(ratios(s, (stock(NO_PLAYER), stock())) or [0]) > 1]
    return _ratios(studies, pairs, means)


def _peers(studies: Sequence[Study]) -> str:
    """Ours over each peer, on those of its tasks where it has not diverged."""
    rows = []
    for name in (*PEERS, PRODIGY, SCHEDULE_FREE, *RIVALS):
        pair = OURS, stock(name) if name == PRODIGY else tuned(name)
        found = {s.task.name: ratios(s, pair) or [0] for s in studies if name in s.methods}
        if found := {task: both for task, both in found.items() if 0 < min(both) < math.inf}:
            means = "{:.2f} ({:.2f})".format(
                *map(geometric_mean, zip(*found.values(), strict=True))
            )
            better = ", ".join(task for task, (_, average) in found.items() if average > 1)
            rows.append([name, str(len(found)), means, better or "none"])
    return markdown(["Peer", "Tasks", "Ours over it", "Its average is better on"], rows)


def on_packages(studies: Sequence[Study]) -> str:
    """The tasks from published packages, with a second judge and the time to Adam's result."""

    def in_dinov2(method: str, is_tuned: bool) -> Figures:
        return lambda s, r: s.at(
            method, s.best(method, r) if is_tuned else s.task.stock, r, "dinov2"
        )

    pairs = dict(AGAINST_ADAM)
    pairs["In DINOv2, over tuned Adam"] = in_dinov2(MINIMAX_SOAP, False), in_dinov2("Adam", True)
    seconds: dict[str, Cell] = {
        "Seconds to tuned Adam's result": lambda s: f"{seconds_to_adams(s):.2f}".replace(
            "inf", "never"
        )
    }
    return _ratios(studies, pairs, None, seconds)


def share_until(courses: list[list[float]], distance: float) -> float:
    """The share of a run after which the seeds' mean first has this distance, or infinity."""
    means = list(map(fmean, zip(*courses, strict=True)))
    for done, (before, after) in enumerate(pairwise([math.inf, *means])):
        if after <= distance:
            part = (before - distance) / (before - after) if math.isfinite(before) else 1
            return (done + part) / len(means)
    return math.inf


def seconds_to_adams(study: Study) -> float:
    """Our seconds to tuned Adam's last averaged distance, over those in which it first has it."""
    goal = fmean(study.tuned("Adam", "average"))
    adams = study.at("Adam", study.best("Adam", "average"), "average", "course")
    ours = share_until(study.stock(MINIMAX_SOAP, "average", "course"), goal)
    return study.cost() * ours / min(1, share_until(adams, goal))


def report(studies: Sequence[Study]) -> str:
    main = {"Adam": stock(), "Adam, tuned": TUNED_ADAM, MINIMAX_SOAP: OURS}
    sections = published(studies) | {
        "Without a player": _without_a_player(studies, is_short=False),
        "Failed seeds": _table(studies, {"Ours : the recipe's Adam's": _failures((OURS, stock()))}),
        "Distances": _table(studies, _cells(main, _means)),
        "Range over the seeds, last weights": _table(studies, _cells(main, _range("last"))),
        "Range over the seeds, averaged": _table(studies, _cells(main, _range("average"))),
        "Adam's tuned lr, β₁, β₂": _table(studies, {r: _chosen(r) for r in READINGS}),
        "Seconds": _table(studies, {"Over fused Adam's": lambda s: str(s.cost())}),
        **{s.task.name: _course(s) for s in studies if s.task.kind == "course"},
    }
    return "".join(f"\n### {title}\n\n{table}\n" for title, table in sections.items() if table)


def _cells(columns: dict[str, Figures], form: Callable[[Figures], Cell]) -> dict[str, Cell]:
    return {title: form(figures) for title, figures in columns.items()}


def _means(figures: Figures) -> Cell:
    return lambda s: "{} ({})".format(*(_number(fmean(figures(s, r))) for r in READINGS))


def _range(reading: str) -> Callable[[Figures], Cell]:
    def form(figures: Figures) -> Cell:
        return lambda s: " to ".join(_number(end(figures(s, reading))) for end in (min, max))

    return form


def _chosen(reading: str) -> Cell:
    return lambda study: ", ".join(f"{value:g}" for value in study.best("Adam", reading))


def _failures(pair: Pair) -> Cell:
    def count(study: Study, reading: str) -> str:
        limit = study.task.useless
        if limit == math.inf:
            limit = FAILURE * median(pair[1](study, reading))
        return " : ".join(str(sum(not x < limit for x in each(study, reading))) for each in pair)

    return lambda study: "{} ({})".format(*(count(study, reading) for reading in READINGS))


def _end_over_best(study: Study) -> str:
    """Of the mean course over the seeds."""
    means = (
        list(map(fmean, zip(*study.stock(MINIMAX_SOAP, r, "course"), strict=True)))
        for r in READINGS
    )
    return "{:.2f} ({:.2f})".format(*(course[-1] / min(course) for course in means))


def _ratios(
    studies: Sequence[Study],
    pairs: dict[str, Pair],
    means: dict[str, list[Study]] | None = None,
    others: dict[str, Cell] | None = None,
) -> str:
    """A row for each task, and one for each of the geometric ``means``: by default, of all."""

    def cell(some: Sequence[Study], pair: Pair) -> str:
        known = [both for study in some if (both := ratios(study, pair))]
        if not known or len(known) < len(some):
            return ""
        mean = map(geometric_mean, zip(*known, strict=True))
        return "{} ({})".format(*(f"{x:.2f}" if math.isfinite(x) else "diverged" for x in mean))

    others, means = others or {}, {"geometric mean": list(studies)} if means is None else means
    rows = [
        [s.task.name + "*" * s.task.held_out, *(cell([s], pair) for pair in pairs.values())]
        + [_or_none(partial(other, s)) or "" for other in others.values()]
        for s in studies
    ]
    rows += [
        [title, *(cell(some, pair) for pair in pairs.values()), *[""] * len(others)]
        for title, some in means.items()
        if some
    ]
    return markdown(["Task", *pairs, *others], rows)


def _course(study: Study) -> str:
    """The mean and the standard deviation at each checkpoint."""
    rows = []
    for reading in READINGS:
        for method in filter(study.is_complete, study.methods):
            at_steps = zip(*study.stock(method, reading, "course"), strict=True)
            cells = [f"{_number(fmean(runs))} ± {_number(stdev(runs))}" for runs in at_steps]
            rows.append([f"{method}, {reading}", *cells])
    return markdown(["Step", *map(str, study.task.scored_steps)], rows)


def _table(studies: Iterable[Study], columns: dict[str, Cell]) -> str:
    rows = [
        [s.task.name, *(_or_none(partial(cell, s)) or "" for cell in columns.values())]
        for s in studies
    ]
    return markdown(["Task", *columns], rows)


def _or_none(compute: Callable[..., Any]) -> Any:
    try:
        return compute()
    except KeyError:  # a run that has not been made
        return None


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "diverged"
    return f"{value:.{3 if value < 1 else 1 if value < 20 else 0}f}"

"""The results as Markdown tables. A figure whose runs are not all there is left out."""

import math
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean, geometric_mean, stdev
from typing import Any

from .methods import HALVES, OURS, RIVALS
from .study import READINGS, Study

Cell = Callable[[Study], str]
Figures = Callable[[Study, str], list[float]]  # one for each seed, from a study and a reading


def report(studies: Sequence[Study]) -> str:
    scored = [study for study in studies if study.task.kind != "course"]
    images = [study for study in scored if study.task.kind == "images"]
    main = {"Adam": _stock(), "fixed push": _stock("fixed push"), OURS: _stock(OURS)}
    main["Adam, tuned"] = _tuned("Adam")
    halves = {"neither": _stock(), **{name: _stock(name) for name in HALVES}, "both": _stock(OURS)}
    rivals = {name: _tuned(name) for name in ("Adam", *RIVALS)} | {f"{OURS}, stock": _stock(OURS)}
    sections = {
        "Last weights (moving average)": _table(scored, _cells(main, _means)),
        "Range over the seeds, last weights": _table(scored, _cells(main, _range("last"))),
        "Range over the seeds, moving average": _table(scored, _cells(main, _range("average"))),
        f"Ratios of {OURS}, last weights (moving average)": _ratios(images),
        "The two halves": _table([s for s in scored if s.task.halves], _cells(halves, _means)),
        "Tuned rivals": _table([s for s in scored if s.task.rivals], _cells(rivals, _means)),
        "Adam's tuned lr, β₁, β₂": _table(scored, {r: _chosen(r) for r in READINGS}),
        **{s.task.name: _course(s) for s in studies if s.task.kind == "course"},
    }
    return "".join(f"\n### {title}\n\n{table}\n" for title, table in sections.items() if table)


def _stock(method: str | None = None) -> Figures:
    return lambda study, reading: study.stock(method or study.task.baseline, reading)


def _tuned(method: str) -> Figures:
    return lambda study, reading: study.tuned(method, reading)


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


def _ratios(studies: Sequence[Study]) -> str:
    def ours_over(other: Figures) -> Callable[[Study, str], float]:
        return lambda s, reading: fmean(s.stock(OURS, reading)) / fmean(other(s, reading))

    def spread(study: Study, reading: str) -> float:
        means = study.curve(OURS, study.sweep(), reading, study.task.sweep_seeds)
        return max(means) / min(means)

    columns = {
        "to Adam": ours_over(_stock()),
        "to tuned Adam": ours_over(_tuned("Adam")),
        "worst lr to best": spread,
    }
    rows = [[study.task.name] for study in studies] + [["geometric mean"]]
    for ratio in columns.values():
        found = [_or_none(lambda s=s, f=ratio: [f(s, r) for r in READINGS]) for s in studies]
        known = [pair for pair in found if pair]
        found.append([geometric_mean(values) for values in zip(*known, strict=True)])
        for row, pair in zip(rows, found, strict=True):
            row.append("{:.2f} ({:.2f})".format(*pair) if pair else "")
    return _markdown(["Task", *columns], rows if studies else [])


def _course(study: Study) -> str:
    """The mean and the standard deviation at each checkpoint."""
    rows = []
    for reading in READINGS:
        for method in filter(study.is_complete, study.methods):
            at_steps = zip(*study.stock(method, reading, "course"), strict=True)
            cells = [f"{_number(fmean(runs))} ± {stdev(runs):.1f}" for runs in at_steps]
            rows.append([f"{method}, {reading}", *cells])
    return _markdown(["Step", *map(str, study.task.scored_steps)], rows)


def _table(studies: Iterable[Study], columns: dict[str, Cell]) -> str:
    rows = [
        [s.task.name, *(_or_none(lambda s=s, c=cell: c(s)) or "" for cell in columns.values())]
        for s in studies
    ]
    return _markdown(["Task", *columns], rows)


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows] if rows else []
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _or_none(compute: Callable[..., Any]) -> Any:
    try:
        return compute()
    except KeyError:  # a run that has not been made
        return None


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "diverged"
    return f"{value:.{2 if value < 1 else 1 if value < 20 else 0}f}"

"""The results as Markdown tables. Methods whose runs are not all there are left out."""

from collections.abc import Callable, Iterable, Sequence
from statistics import fmean, stdev

from .methods import ABLATIONS, OURS, RIVALS
from .study import READINGS, Study

Cell = Callable[[Study, str], str]
COMPARED = [*RIVALS, *OURS]


def report(studies: Sequence[Study]) -> str:
    ablations = [study for study in studies if study.task.ablation]
    studies = [study for study in studies if not study.task.ablation]
    sections = {
        "Last weights": _table(studies, COMPARED, _figure("last")),
        "Under at_iterate()": _table(
            studies, ["optimistic Adam", "AnchoredAdam"], _figure("iterate")
        ),
        "Moving average": _table(studies, COMPARED, _figure("average")),
        "Chosen lr, β₁: for the last weights; for the average": _table(studies, COMPARED, _chosen),
        "Good step sizes: last weights; average": _table(studies, COMPARED, _good_range),
        "Modes covered, mass on them": _table(filter(_has_modes, studies), COMPARED, _coverage),
        "Digits at β₁ = 0.5: last weights; average": _table(
            ablations, [*COMPARED, *ABLATIONS], _both
        ),
    }
    return "".join(f"\n### {title}\n\n{table}\n" for title, table in sections.items() if table)


def _table(studies: Iterable[Study], methods: Sequence[str], cell: Cell) -> str:
    columns = list(studies)
    rows = [["Method", *(study.task.name for study in columns)], ["---"] * (1 + len(columns))]
    for method in methods:
        rows.append([method, *(cell(s, method) if s.is_complete(method) else "" for s in columns)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows) if columns else ""


def _figure(reading: str) -> Cell:
    """The mean and the standard deviation over the report seeds."""

    def cell(study: Study, method: str) -> str:
        values = study.reported(method, reading)
        if max(values) == float("inf"):
            return "diverged"
        places = 2 if _has_modes(study) else 1
        return f"{fmean(values):.{places}f} ± {stdev(values):.{places}f}"

    return cell


def _both(study: Study, method: str) -> str:
    return "; ".join(_figure(reading)(study, method) for reading in READINGS)


def _chosen(study: Study, method: str) -> str:
    edges = study.task.step_sizes[0], study.task.step_sizes[-1]
    settings = [study.best(method, reading) for reading in READINGS]
    return "; ".join(f"{lr:g}{' (edge)' * (lr in edges)}, {beta1:g}" for lr, beta1 in settings)


def _good_range(study: Study, method: str) -> str:
    if not study.is_complete("Adam"):
        return ""
    stretches = [study.good_step_sizes(method, reading) for reading in READINGS]
    return "; ".join(f"{good[0]:g} to {good[-1]:g}" if good else "none" for good in stretches)


def _has_modes(study: Study) -> bool:
    return any("modes" in scores["last"] for scores in study.runs.values())


def _coverage(study: Study, method: str) -> str:
    modes, mass = (fmean(study.reported(method, "last", name)) for name in ("modes", "mass"))
    return f"{modes:.1f}, {mass:.0%}"

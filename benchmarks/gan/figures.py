"""The pictures of docs/gans.md."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .methods import OURS
from .study import SWEEP, Study


def draw(studies: Sequence[Study], folder: Path) -> None:
    swept = [s for s in studies if s.task.kind == "images" and s.task.tuned]
    if not swept or not all(s.is_complete(method) for s in swept for method in ("Adam", OURS)):
        raise ValueError("The picture needs an image task with all its runs: drop --methods.")
    folder.mkdir(parents=True, exist_ok=True)
    step_sizes(swept).savefig(folder / "gan_step_sizes.png", dpi=90)


def step_sizes(studies: Sequence[Study]) -> Figure:
    rows = math.ceil(len(studies) / 3)
    figure = Figure(figsize=(9.5, 2.3 * rows + 1), layout="constrained")
    for place, study in enumerate(studies, 1):
        _curves(figure.add_subplot(rows, 3, place), study)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle("Distance to the real data against lr, for the last weights. Lower is better.")
    return figure


def _curves(axes: Axes, study: Study) -> None:
    task = study.task
    sizes = [lr for lr in task.step_sizes if lr <= 2 * SWEEP[-1]]
    for beta1, style in ((0.5, "o-"), (0.0, "o:")):
        settings = [task.stock._replace(lr=lr, beta1=beta1) for lr in sizes]
        if beta1 in task.beta1s:
            curve = study.curve("Adam", settings, "last", task.tuning_seeds)
            axes.loglog(sizes, curve, style, c="0.3", ms=3, label=f"Adam, β₁ = {beta1:g}")
    stock = fmean(study.stock(task.baseline, "last"))
    axes.loglog(task.stock.lr, stock, "kx", ms=8, mew=2, label="the script as published")
    ours = study.curve(OURS, study.sweep(), "last", task.sweep_seeds)
    axes.loglog([s.lr for s in study.sweep()], ours, "o-", c="C3", lw=2.5, ms=4, label=OURS)
    axes.set_title(task.name + " (held out)" * task.held_out, fontsize=10)
    axes.set_xticks([1e-4, 1e-3, 1e-2], ["0.0001", "0.001", "0.01"])
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())

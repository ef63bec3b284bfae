"""The pictures of docs/gans.md."""

from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor
from torchvision.utils import make_grid

from .methods import OURS
from .study import GOOD, Study
from .tables import COMPARED

COLOURS = dict(zip(COMPARED, ["k", "C7", "C9", "C2", "C1", "C3"], strict=True))
ROWS = (  # a label, the reading, and the β₁ to choose from (none: the whole grid)
    ("last weights, β₁ = 0.5", "last", (0.5,)),
    ("last weights, best β₁", "last", ()),
    ("moving average, best β₁", "average", ()),
)


def draw(studies: Sequence[Study], folder: Path) -> None:
    studies = [study for study in studies if not study.task.ablation]
    unfinished = [s.task.name for s in studies if not all(map(s.is_complete, COMPARED))]
    if unfinished or not studies:
        raise ValueError("The pictures need a task with all its runs: drop --methods and --tasks.")
    folder.mkdir(parents=True, exist_ok=True)
    step_sizes(studies).savefig(folder / "gan_step_sizes.png", dpi=80)
    # Samples are not stored with the results, so they exist only after training.
    if all(_samples_file(study, method).exists() for study in studies for method in COMPARED):
        samples(studies).savefig(folder / "gan_samples.png", dpi=80)


def step_sizes(studies: Sequence[Study]) -> Figure:
    figure = Figure(figsize=(max(2.7 * len(studies), 9), 7.5), layout="constrained")
    panels = figure.subplots(len(ROWS), len(studies), squeeze=False, sharex="col")
    for row, (label, reading, beta1s) in zip(panels, ROWS, strict=True):
        for axes, study in zip(row, studies, strict=True):
            _curves(axes, study, reading, beta1s)
        row[0].set_ylabel(label)
    for column, study in zip(panels.T, studies, strict=True):
        column[0].set_title(study.task.name)
        column[-1].set_xlabel("lr")
        ticks = study.task.step_sizes[::2]
        column[-1].set_xticks(ticks, [f"{lr:g}" for lr in ticks])
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.suptitle("Distance to the real data against step size (lower is better)")
    return figure


def _curves(axes: Axes, study: Study, reading: str, beta1s: Sequence[float]) -> None:
    curves = {method: study.curve(method, reading, beta1s) for method in COMPARED}
    for method, curve in curves.items():
        width = 2.2 if method in OURS else 1.1
        axes.loglog(study.task.step_sizes, curve, ".-", c=COLOURS[method], lw=width, label=method)
    limit = GOOD * min(study.curve("Adam", reading))
    axes.axhline(limit, c="k", ls=":", lw=1, label=f"{GOOD} × tuned Adam")
    distances = [limit, *(distance for curve in curves.values() for distance in curve)]
    axes.set_ylim(0.9 * min(distances), min(1.1 * max(distances), 5 * limit))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())


def samples(studies: Sequence[Study]) -> Figure:
    """The last weights of the first report seed, at the setting tuned for them."""
    figure = Figure(figsize=(2.1 * len(COMPARED), 2.1 * len(studies) + 0.3), layout="constrained")
    panels = figure.subplots(len(studies), len(COMPARED), squeeze=False)
    for row, study in zip(panels, studies, strict=True):
        for axes, method in zip(row, COMPARED, strict=True):
            _show(axes, torch.load(_samples_file(study, method)))
        row[0].set_ylabel(study.task.name)
    for axes, method in zip(panels[0], COMPARED, strict=True):
        axes.set_title(method)
    return figure


def _samples_file(study: Study, method: str) -> Path:
    return study.samples_file(method, study.best(method, "last"))


def _show(axes: Axes, samples: Tensor) -> None:
    axes.set(xticks=[], yticks=[])
    if samples[0].numel() == 2:
        axes.scatter(samples[:, 0], samples[:, 1], s=2, linewidths=0)
        axes.set(xlim=(-2.6, 2.6), ylim=(-2.6, 2.6), aspect="equal")
        return
    side = round(samples[0].numel() ** 0.5)
    sheet = make_grid(samples[:25].view(-1, 1, side, side), nrow=5, padding=1, pad_value=-1)
    axes.imshow(sheet[0], cmap="gray", vmin=-1, vmax=1, interpolation="nearest")

"""The example trainer at width 64 on Fashion-MNIST: MinimaxSOAP against Adam at four lrs.

    python -m benchmarks.gan.real_width --figures docs/images

Each run takes an hour of one core. The finished ones are stored, and are not trained again.
On a GPU the players draw 64×64 images, and have seven million weights each:

    python -m benchmarks.gan.real_width --device cuda --minutes 1.5 --results runs --figures runs

That needs only torch and torchvision, and matplotlib for the picture.
"""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from torchvision.utils import make_grid, save_image

from examples.trainer.loop import Batch, Gan
from examples.trainer.model import NOISE_SIZE
from torch_anchor._soap.rule import VERSIONS

from . import RESULTS, data
from .markdown import markdown
from .scores import FrechetScore

OURS, VERSION = "MinimaxSOAP", VERSIONS["named"]
RUNS = {OURS: None, **{f"Adam at {lr:g}": lr for lr in (3e-5, 1e-4, 3e-4, 1e-3)}}
SIZE, SIZE_ON_A_GPU, WIDTH, BATCH = 32, 64, 64, 64
MINUTES, SCORE_EVERY, SAMPLES = 60.0, 250, 2000
READINGS = {"iterate": "last weights", "average": "averaged weights"}

Course = list[dict[str, float]]


def clock(device: torch.device) -> float:
    """On a CPU, the time of other processes does not count."""
    torch.get_device_module(device).synchronize()
    return time.process_time() if device.type == "cpu" else time.perf_counter()


def train(
    lr: float | None, real: Tensor, score: FrechetScore, minutes: float
) -> tuple[Course, Tensor]:
    """Return the scores along the run, and a grid of the averaged generator's last samples."""
    torch.manual_seed(0)
    optimizer, device = "minimax-soap" if lr is None else "adam", real.device
    options = {
        "loss": "non-saturating",
        "loop": "alternating",
        "size": real.shape[2],
        "width": WIDTH,
    }
    gan = Gan(argparse.Namespace(optimizer=optimizer, lr=lr, **options), 1, device)
    noise, seconds = torch.randn(SAMPLES, NOISE_SIZE).to(device), 0.0
    course: Course = []
    while seconds < 60 * minutes:
        start = clock(device)
        for batch in torch.randint(len(real), (SCORE_EVERY, BATCH), device=device):
            inputs = torch.randn(BATCH, NOISE_SIZE, device=device)
            gan.step(Batch(real[batch], inputs, torch.empty(0)))
        seconds += clock(device) - start
        point = {"step": (len(course) + 1) * SCORE_EVERY, "seconds": round(seconds, 3)}
        for reading, generator in gan.generators().items():
            samples = torch.cat([generator(part) for part in noise.split(100)]).cpu()
            point[reading] = round(score(samples)["distance"], 2)
        course.append(point)
        print(point, flush=True)
    return course, make_grid(samples[:64], normalize=True, value_range=(-1, 1))


def stored(folder: Path, rule: int = VERSION) -> dict[str, Course]:
    """The finished runs. One of an older rule of ours does not count."""
    files = {name: _file(folder, name, ".json") for name in RUNS}
    runs = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    return {n: run["course"] for n, run in runs.items() if n != OURS or run["version"] == rule}


def distance(course: Course, reading: str, steps: float = torch.inf) -> float:
    """The mean over the last fifth of the run, or of its first ``steps``."""
    points = [point[reading] for point in course if point["step"] <= steps]
    return fmean(points[4 * len(points) // 5 :])


def table(courses: dict[str, Course]) -> str:
    steps = min(course[-1]["step"] for course in courses.values())
    header = ["Run", f"After {steps:,} steps", "At the end", "At its best", "Steps"]
    rows = []
    for name, course in courses.items():
        ends = [[distance(course, r, limit) for r in READINGS] for limit in (steps, torch.inf)]
        best = [min(point[reading] for point in course) for reading in READINGS]
        cells = ("{:.1f} ({:.1f})".format(*pair) for pair in (*ends, best))
        rows.append([name, *cells, f"{course[-1]['step']:,}"])
    return markdown(header, rows)


def draw(courses: dict[str, Course], results: Path, folder: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = figure.subplots(2, 3, sharey=False)
    best = min(courses.keys() - {OURS}, key=lambda name: distance(courses[name], "average"))
    for row, (reading, title), shown in zip(panels, READINGS.items(), (OURS, best), strict=True):
        for axes, (x, label) in zip(row, (("step", "steps"), ("seconds", "seconds")), strict=False):
            for name, course in courses.items():
                axes.semilogy([p[x] for p in course], [p[reading] for p in course], label=name)
            axes.set(xlabel=label, ylabel=f"Fréchet distance, {title}")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.grid(color="0.92", which="both")
        row[2].imshow(imread(_file(results, shown, ".png")))
        row[2].set_title(f"{shown}, averaged weights", fontsize=10)
        row[2].set_axis_off()
    lines, names = panels[0][0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside upper center", ncols=len(names), frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "real_width.png", dpi=110)


def _file(folder: Path, name: str, suffix: str) -> Path:
    return folder / f"real_width_{name.lower().replace(' ', '_')}{suffix}"


def main(argv: Sequence[str] | None = None) -> dict[str, Course]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--runs", nargs="*", choices=RUNS, default=list(RUNS), help="train only these")
    add("--results", type=Path, help="the folder of finished runs")
    add("--device", choices=("cpu", "cuda", "mps"), default="cpu")
    add("--minutes", type=float, default=MINUTES, help="of training, for each run")
    add("--figures", type=Path, help="draw the picture into this folder")
    add("--fashion-mnist", type=Path, default=Path("data"), help="as in benchmarks.gan.quality")
    args = parser.parse_args(argv)
    if not args.results and (args.device, args.minutes) != ("cpu", MINUTES):
        parser.error("The stored runs are of an hour on a CPU. Name a new folder with --results.")
    args.results = args.results or RESULTS
    if args.device == "cpu":
        torch.set_num_threads(1)
    if missing := [name for name in args.runs if name not in stored(args.results)]:
        images, labels = data.fashion_mnist(args.fashion_mnist)
        real = data.resized(images, SIZE if args.device == "cpu" else SIZE_ON_A_GPU)
        score = FrechetScore(real, labels)
        args.results.mkdir(parents=True, exist_ok=True)
    for name in missing:
        course, grid = train(RUNS[name], real.to(args.device), score, args.minutes)
        save_image(grid, _file(args.results, name, ".png"))
        run: dict[str, Any] = {"version": VERSION, "course": course}
        _file(args.results, name, ".json").write_text(json.dumps(run) + "\n")
    if courses := stored(args.results):
        print(table(courses))
    if args.figures:
        draw(courses, args.results, args.figures)
    return courses


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()

"""The quality of GANs and other games trained by MinimaxSOAP, Adam and their peers.

    python -m benchmarks.gan.quality            # train what is missing, then print the tables
    python -m benchmarks.gan.quality --quick    # a few steps of everything, to check the code

The finished runs are stored in benchmarks/gan/results/. To measure afresh, which takes about a day
on one core, pass an empty folder as --results. The method is in docs/results/gans.md.
"""

import argparse
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch

from . import RESULTS, figures, tables
from .data import SPEECH, Sources
from .methods import METHODS
from .published.tasks import PUBLISHED
from .study import Study
from .tasks import TASKS

ALL = PUBLISHED | TASKS


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--tasks", nargs="+", choices=ALL, default=list(ALL))
    add("--methods", nargs="*", choices=METHODS, default=list(METHODS), help="train only these")
    add("--quick", action="store_true", help="a few steps on a tiny grid, in a temporary folder")
    add("--results", type=Path, help="the folder of finished runs")
    add("--figures", type=Path, help="draw the picture into this folder")
    add(
        "--fashion-mnist",
        type=Path,
        default=Path("data"),
        help="a folder with the idx files; if they are absent, torchvision downloads them into it",
    )
    add("--adult", type=Path, default=Path("data/adult.csv"), help="for ctgan and fairlearn")
    add("--speech", type=Path, default=SPEECH, help="a folder of WAV files, for vocos and whisper")
    return parser.parse_args(argv)


def main(argv: Sequence[str] | None = None) -> list[Study]:
    args = parse(argv)
    sources = Sources(args.fashion_mnist, args.adult, args.speech)
    tasks = [ALL[name].quick() if args.quick else ALL[name] for name in args.tasks]
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.results or (Path(scratch) if args.quick else RESULTS)
        studies = [Study(task, folder, sources) for task in tasks]
        for study in studies:
            for method in study.methods:
                if method in args.methods:
                    study.complete(method, log=partial(print, flush=True))
        print(tables.report(studies))
        if args.figures:
            figures.draw(studies, args.figures)
    return studies


if __name__ == "__main__":
    torch.set_num_threads(1)  # the networks are too small to gain from more
    torch.set_flush_denormal(True)  # moments of dead units would slow the CPU many times over
    main()

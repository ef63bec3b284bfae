"""The time and memory of a step, against the optimizers that ours replace.

All optimizers take turns in one run and consume the same number of gradients, so the ratios hold
on a busy machine too. Run: python -m benchmarks.cost.step [--compile] [--threads N]
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Sequence

import torch
from cooper.optim import ExtraAdam, ExtraSGD
from torch.profiler import ProfilerActivity, profile

from torch_anchor import (
    EAG,
    FEG,
    AnchoredAdam,
    AnchoredExtraAdam,
    AnchoredPopov,
    MinimaxAdam,
    MinimaxAdamW,
)

from .models import MODELS, Maker, Shapes, parameters

GRADIENTS = 14  # in each timed run: some of ours do more on one step in seven

OURS: dict[str, Maker] = {
    "MinimaxAdam": MinimaxAdam,
    "MinimaxAdamW": MinimaxAdamW,
    "AnchoredAdam": AnchoredAdam,
    "AnchoredExtraAdam": AnchoredExtraAdam,
    "EAG": functools.partial(EAG, lr=1e-3, anchor="descending"),
}
OTHERS: dict[str, Maker] = {
    "Adam": torch.optim.Adam,
    "fused Adam": functools.partial(torch.optim.Adam, fused=True),
    "Cooper ExtraAdam": ExtraAdam,
    "Cooper ExtraSGD": functools.partial(ExtraSGD, lr=1e-3),
}
PAIRS = [
    ("MinimaxAdam", "Adam"),
    ("MinimaxAdam", "fused Adam"),
    ("MinimaxAdamW", "fused Adam"),
    ("AnchoredAdam", "Adam"),
    ("AnchoredAdam", "fused Adam"),
    ("AnchoredExtraAdam", "Cooper ExtraAdam"),
    ("EAG", "Cooper ExtraSGD"),
    ("EAG", "memory sweeps"),
]


def two_gradients(make: Maker, shapes: Shapes, compiled: bool = False) -> Callable[[], object]:
    optimizer = make(parameters(shapes))
    step = torch.compile(optimizer.step) if compiled else optimizer.step
    first = optimizer.extrapolation if isinstance(optimizer, ExtraAdam | ExtraSGD) else step
    return lambda: (first(), step())


def memory_sweeps(shapes: Shapes) -> Callable[[], object]:
    """The least traffic of an iteration of EAG with a moving anchor: six reads and four writes.

    The look-ahead reads weights, gradient and anchor, and writes weights, anchor and lead. The
    correction reads weights, gradient and lead, and writes the weights.
    """
    weights, grad, anchor, lead = ([torch.randn(shape) for shape in shapes] for _ in range(4))

    def run() -> None:
        torch._foreach_add_(anchor, grad)
        torch._foreach_copy_(lead, weights)
        torch._foreach_neg_(weights)
        torch._foreach_add_(weights, lead)

    return run


def time_ratios(shapes: Shapes, rounds: int, compiled: bool) -> dict[str, float]:
    """The median over rounds of our time divided by the other's, for each pair."""
    runs = {name: two_gradients(make, shapes, compiled) for name, make in OURS.items()}
    runs |= {name: two_gradients(make, shapes) for name, make in OTHERS.items()}
    runs["memory sweeps"] = memory_sweeps(shapes)
    # With one thread, its own clock leaves out the time that other processes take.
    clock = time.thread_time if torch.get_num_threads() == 1 else time.perf_counter
    times: dict[str, list[float]] = {name: [] for name in runs}
    for index in range(-3, rounds):
        for name, run in runs.items():
            start = clock()
            for _ in range(GRADIENTS // 2):
                run()
            if index >= 0:
                times[name].append(clock() - start)
    return {
        f"{ours} / {other}": statistics.median(
            a / b for a, b in zip(times[ours], times[other], strict=True)
        )
        for ours, other in PAIRS
    }


def memory(make: Maker, shapes: Shapes, dtype: torch.dtype) -> tuple[float, float]:
    """The state, and the peak of all temporaries in a step, per float32 copy of the model."""
    params = parameters(shapes, dtype)
    optimizer, size = make(params), 4 * sum(param.numel() for param in params)
    optimizer.step()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        for _ in range(GRADIENTS + 1):
            optimizer.step()
    held = peak = 0
    events = trace.profiler.kineto_results.events()
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes() if event.name() == "[memory]" else 0
        peak = max(peak, held)
    state = sum(tensor.nbytes for entry in optimizer.state.values() for tensor in entry.values())
    return state / size, peak / size


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--compile", action="store_true", help="run our steps in torch.compile")
    args = parser.parse_args(argv)
    torch.set_num_threads(args.threads)

    columns = []
    for name in args.models:
        torch.compiler.reset()
        columns.append(time_ratios(MODELS[name](), args.rounds, args.compile))
    print(f"| Ours / theirs | {' | '.join(args.models)} |\n|---|{'--:|' * len(columns)}")
    for pair in columns[0]:
        print(f"| {pair} | {' | '.join(f'{column[pair]:.2f}' for column in columns)} |")

    print(f"\n{f'Memory on {args.models[0]}, in models':40}{'state':>14}{'temporaries':>14}")
    exact = {kind.__name__: functools.partial(kind, lr=1e-3) for kind in (AnchoredPopov, FEG)}
    for name, make in (OURS | exact | {"Adam": torch.optim.Adam}).items():
        for dtype in (torch.float32, torch.bfloat16):
            state, temporaries = memory(make, MODELS[args.models[0]](), dtype)
            print(f"{f'{name}, {dtype}':40}{state:14.2f}{temporaries:14.3f}")


if __name__ == "__main__":
    main()

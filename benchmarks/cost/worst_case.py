"""The processor time and peak memory of worst_case, on one thread.

python -m benchmarks.cost.worst_case
"""

import argparse
import resource
import sys
import time
from functools import partial

import torch

from torch_anchor import EAG, AnchoredPopov, worst_case


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--iterations", type=int, nargs="+", default=[10, 20, 30, 40])
    counts = sorted(parser.parse_args(arguments).iterations)
    torch.set_num_threads(1)
    worst_case(torch.optim.SGD, 1)  # the imports are not part of the cost
    print(f"{'method':<14}{'k':>4}{'gradients':>11}{'seconds':>9}{'peak GB':>9}")
    for iterations in counts:
        for method in (AnchoredPopov, EAG):
            start = time.process_time()
            result = worst_case(partial(method, lipschitz=1, anchor="descending"), iterations)
            seconds = time.process_time() - start
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
            print(
                f"{method.__name__:<14}{iterations:>4}{result.gradients:>11}{seconds:>9.2f}"
                f"{gigabytes:>9.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

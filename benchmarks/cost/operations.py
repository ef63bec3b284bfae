"""Counts what a step asks of a GPU, on fake CUDA tensors, which need none.

Run: python -m benchmarks.cost.operations
"""

import contextlib
import math
from collections.abc import Iterator
from statistics import fmean
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .models import GANS, Shapes, our_optimizers, parameters, set_age

AGE, STEPS = 1000, 27  # One of these steps refreshes the bases.
FACTORISATION = "linalg_cholesky_ex"
_ALLOCATIONS = ("empty", "empty_like", "new_empty")
_OVERWRITES = ("copy_", "zero_", "fill_", "_foreach_copy_")


class WithoutDeviceGuard(TorchFunctionMode):
    """In torch 2.7 these methods ask the driver for the device, even of a fake tensor."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        operators: dict[Any, Any] = {
            Tensor.copy_: torch.ops.aten.copy_,
            Tensor.contiguous: torch.ops.aten.contiguous,
            Tensor.__invert__: torch.ops.aten.bitwise_not,
            Tensor.__getitem__: _rows,
        }
        return operators.get(function, function)(*args, **(kwargs or {}))


def _rows(tensor: Tensor, index: Any) -> Tensor:
    if isinstance(index, slice):
        return torch.ops.aten.slice(tensor, 0, index.start, index.stop, index.step or 1)
    return tensor.select(0, index)


@contextlib.contextmanager
def fake_tensors() -> Iterator[None]:
    with FakeTensorMode(), WithoutDeviceGuard():
        yield


class Calls(TorchDispatchMode):
    """Records the operations. On fake tensors it skips in-place list kernels: some have no rule."""

    def __init__(self, fake: bool = False, keeps_arguments: bool = True) -> None:
        super().__init__()
        self.fake, self.keeps_arguments = fake, keeps_arguments
        self.calls: list[tuple[str, Any, dict[str, Any]]] = []
        self.traffic = 0  # the bytes that they read and write

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        is_skipped = self.fake and name.startswith(("_foreach", "_fused")) and name.endswith("_")
        result = None if is_skipped else op(*args, **(kwargs or {}))
        if not op.is_view and op.namespace == "aten" and name not in _ALLOCATIONS:
            self.calls.append(
                (name, args, kwargs or {}) if self.keeps_arguments else (name, (), {})
            )
            read = args[1:] if name in _OVERWRITES else args
            self.traffic += _bytes(read) + _bytes(args[0] if result is None else result)
        return result

    def named(self, *starts: str) -> list[tuple[str, Any, dict[str, Any]]]:
        return [call for call in self.calls if call[0].startswith(starts)]


def _bytes(tensors: Any) -> int:
    """An axis that is only broadcast is read once."""
    return sum(
        x.element_size() * math.prod(n for n, s in zip(x.shape, x.stride(), strict=True) if s)
        for x in filter(torch.is_tensor, tree_leaves(tensors))
    )


def in_steps(players: list[Shapes]) -> dict[str, float]:
    """The ordinary step has the fewest launches. A read of a fake tensor would raise."""
    with fake_tensors():
        tensors = [[torch.empty(shape, device="cuda") for shape in each] for each in players]
        params = [param for each in tensors for param in each]
        for param in params:
            param.grad = torch.empty_like(param)
        optimizers, steps = our_optimizers(tensors), []
        for index in range(1 + STEPS):
            with Calls(fake=True) as calls:
                for optimizer in optimizers:
                    optimizer.step()
            steps.append((len(calls.calls), calls.traffic, len(calls.named(FACTORISATION))))
            for optimizer in optimizers if index == 0 else ():
                set_age(optimizer, AGE)
    launches, traffic, factorisations = zip(*steps[1:], strict=True)
    return {
        "Launches in an ordinary step": min(launches),
        "Launches in the mean": fmean(launches),
        "Launches in a refreshing step": max(launches),
        "Factorisations in it": max(factorisations),
        "Sweeps over the weights in an ordinary step": min(traffic) / _bytes(params),
    }


def in_eval_and_train(players: list[Shapes]) -> int:
    """These read values, so the tensors are real, and only claim that they are not on a CPU."""
    with mock.patch.object(Tensor, "is_cpu", False):
        optimizers = our_optimizers(list(map(parameters, players)), rotate=False, anchor="none")
        for optimizer in optimizers:
            optimizer.step()
        with Calls(keeps_arguments=False) as calls:
            for optimizer in optimizers:
                optimizer.eval().train()
    return len(calls.calls)


def main() -> None:
    columns = [
        in_steps(make()) | {"Launches in `eval()` and `train()`": in_eval_and_train(make())}
        for make in GANS.values()
    ]
    print(f"| | {' | '.join(GANS)} |\n|---|{'--:|' * len(GANS)}")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(f'{column[name]:,.0f}' for column in columns)} |")


if __name__ == "__main__":
    main()

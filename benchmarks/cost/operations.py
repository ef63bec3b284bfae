"""Counts what a step asks of a GPU, on fake CUDA tensors, which need none.

Run: python -m benchmarks.cost.operations
"""

import contextlib
import functools
import statistics
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_anchor import AnchoredAdam, MinimaxAdam, MinimaxSOAP

from .models import MODELS, Maker, Shapes

AGE, STEPS = 1000, 54  # MinimaxSOAP refreshes its bases twice in these steps.
READ = "_local_scalar_dense"
OPTIMIZERS: dict[str, Maker] = {
    "MinimaxSOAP": functools.partial(MinimaxSOAP, player="discriminator"),
    "MinimaxAdam": MinimaxAdam,
    "AnchoredAdam": AnchoredAdam,
}


class WithoutDeviceGuard(TorchFunctionMode):
    """In torch 2.7 these methods ask the driver for the device, even of a fake tensor."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        operators: dict[Any, Any] = {
            Tensor.copy_: torch.ops.aten.copy_,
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

    def __init__(self, fake: bool = False) -> None:
        super().__init__()
        self.fake = fake
        self.calls: list[tuple[str, Any, dict[str, Any]]] = []

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        if not op.is_view and op.namespace == "aten" and name != "empty_like":
            self.calls.append((name, args, kwargs or {}))
        if self.fake and name.startswith(("_foreach", "_fused")) and name.endswith("_"):
            return None
        return op(*args, **(kwargs or {}))

    def named(self, *starts: str) -> list[tuple[str, Any, dict[str, Any]]]:
        return [call for call in self.calls if call[0].startswith(starts)]


class _AnsweredCalls(Calls):
    """A fake tensor has no value, so a read gets a 1, and the step goes on."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.overloadpacket.__name__ != READ:
            return super().__torch_dispatch__(op, types, args, kwargs)
        self.calls.append((READ, args, {}))
        return 1


def count(make: Maker, shapes: Shapes) -> tuple[list[int], int]:
    """The operations in each of some steps, and the reads from the device in all of them."""
    with fake_tensors():
        params = [torch.empty(shape, device="cuda") for shape in shapes]
        for param in params:
            param.grad = torch.empty_like(param)
        optimizer: Any = make(params)
        steps = []
        for index in range(-2, STEPS):
            with _AnsweredCalls(fake=True) as calls:
                optimizer.step()
            steps += [calls] * (index >= 0)
            for count in getattr(optimizer, "_step_counts", {}).values() if index == -1 else ():
                count[0] = AGE
    return [len(calls.calls) for calls in steps], sum(len(calls.named(READ)) for calls in steps)


def main() -> None:
    print("| Operations in a step | Usual | Mean | Most | Reads |\n|---|--:|--:|--:|--:|")
    for name, make in OPTIMIZERS.items():
        for model in ("ResNet-18", "DCGAN"):
            counts, reads = count(make, MODELS[model]())
            figures = statistics.mode(counts), round(statistics.mean(counts)), max(counts), reads
            print(f"| {name} on {model} | {' | '.join(map(str, figures))} |")


if __name__ == "__main__":
    main()

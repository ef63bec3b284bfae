"""Binds a recorded update to real tensors, in blocks that one kernel can take."""

import math
from collections import defaultdict
from collections.abc import Iterator, MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import kernels
from .buffers import COUNTER, REMAINDER, WIDER, fit
from .shards import gradient, local
from .vectors import Operation

# Elements per block. This bounds every temporary. On a CPU it also keeps a block in the cache from
# one kernel to the next; an accelerator gains more from few launches.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 1 << 18, 1 << 24

_ORDINARY = (torch.nn.Parameter, Tensor)
_REAL = (torch.float32, torch.float64)
_ADAM_BUFFERS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", COUNTER)


class Job(NamedTuple):
    """A program with the tensors that it runs on. Building one changes no value."""

    program: list[Operation]
    tensors: kernels.Block
    traceable: bool

    def run(self) -> None:
        """Run the program eagerly, block by block."""
        self._count()
        for block in _blocks(self.tensors):
            kernels.run(self.program, block)

    def for_compiler(self) -> tuple[list[Operation], list[Tensor], kernels.Block]:
        """The arguments of `kernels.run_traceable`."""
        self._count()
        like = kernels.first(self.tensors)[0]
        scalars = [torch.tensor(op.scalars, dtype=like.dtype) for op in self.program]
        scalars = [numbers.to(like.device, non_blocking=True) for numbers in scalars]
        return [op._replace(scalars=()) for op in self.program], scalars, self.tensors

    def _count(self) -> None:
        if counters := self.tensors.get(COUNTER):
            torch._foreach_add_(counters, [counters[0].new_ones(())] * len(counters))


def bind(
    program: list[Operation],
    params: Sequence[Tensor],
    state: MutableMapping[Tensor, Any],
    names: Sequence[str],
) -> list[Job]:
    """The jobs that run ``program`` on ``params``, whose buffers are called ``names``."""
    if not program:
        return []
    used = {names[0]}.union(*(op[1:3] for op in program))
    used.update(op.setting for op in program if op.kind == "difference")
    if unknown := used.difference(names, ("weights", "grad", "scratch")):
        raise ValueError(
            f"The update uses {sorted(unknown)}, but the buffers are {list(names)}. "
            "Add the name to what the method's buffers() returns."
        )
    kinds = {op.kind for op in program}
    if "adam" in kinds:
        used.update(_ADAM_BUFFERS)
    jobs = []
    for kind, rows in _sort(params, state, names, "grad" in used).items():
        _, dtype, ordinary, staged, gaps = kind
        weights, grads, states = map(list, zip(*rows, strict=True))
        tensors = {name: [entry[name] for entry in states] for name in names if name in used}
        tensors["weights"] = weights
        if "grad" in used:
            tensors["grad"] = grads
        steps = list(map(_unfused, program)) if gaps else program
        if staged:
            tensors["given_grad"] = tensors.pop("grad")
            steps = [Operation("copy", "grad", "given_grad", ()), *steps]
        if dtype in WIDER and "weights" in used:
            tensors["rounded"], tensors["weights"] = weights, [s[REMAINDER] for s in states]
            steps = _in_full_precision(steps)
        if not ordinary:
            tensors = {name: list(map(local, column)) for name, column in tensors.items()}
        if "project" in kinds:
            tensors["param"] = weights
        # A compiler may skip the rounding to 16 bits, which the remainder has to see.
        jobs.append(Job(steps, tensors, steps is program and "project" not in kinds))
    return jobs


def _sort(
    params: Sequence[Any],
    state: MutableMapping[Tensor, Any],
    names: Sequence[str],
    with_grad: bool,
) -> dict[tuple[Any, ...], list[tuple[Any, Any, Any]]]:
    """Sort parameters by what a kernel needs to be alike, and refit buffers that were left behind.

    A gradient is staged, that is copied first, if its dtype or layout differs from the buffers':
    the fused kernel would give wrong values without an error. So it would for a parameter with
    gaps in memory, such as a column of a larger tensor.
    """
    rows, count = defaultdict(list), len(names)
    for param in params:
        entry, dtype, device, gaps = state[param], param.dtype, param.device, False
        like = entry.get(names[0])
        if (
            like is None
            or len(entry) != count + (dtype in WIDER)
            or like.dtype is not WIDER.get(dtype, dtype)
            or like.device != device
            or like.shape != param.shape
            or (stride := like.stride()) != param.stride()
        ):
            entry = state[param] = fit(param, names, entry)
            like = entry[names[0]]
            stride = like.stride()
            gaps = stride != param.stride()
        ordinary = dtype in _REAL and type(param) in _ORDINARY
        grad, staged = None, False
        if with_grad:
            grad = param.grad if ordinary else gradient(param)
            if grad.layout is not torch.strided:
                raise RuntimeError(
                    f"A parameter of shape {tuple(grad.shape)} has a sparse gradient, and the pull "
                    "toward the anchor is dense. Build the layer with sparse=False, or give it to "
                    "torch.optim.SparseAdam."
                )
            staged = grad.dtype is not like.dtype or grad.stride() != stride
        rows[device, dtype, ordinary, staged, gaps].append((param, grad, entry))
    return rows


def _unfused(op: Operation) -> Operation:
    return op._replace(setting=(*op.setting[:2], False)) if op.kind == "adam" else op


def _in_full_precision(program: list[Operation]) -> list[Operation]:
    """Make the remainder the exact weights for the length of the program."""
    rounds = any(op.target == "weights" for op in program)
    return [
        Operation("add", "weights", "rounded", (1.0,)),
        *program,
        *([Operation("copy", "rounded", "weights", ())] if rounds else []),
        Operation("add", "weights", "rounded", (-1.0,)),
    ]


def _blocks(tensors: kernels.Block) -> Iterator[kernels.Block]:
    """Cut the lists into runs of small tensors, and large tensors into runs of rows."""
    buffers = kernels.first(tensors)
    limit = _CPU_BLOCK if buffers[0].is_cpu else _ACCELERATOR_BLOCK
    start = size = 0
    for index, like in enumerate(buffers):
        count = like.numel()
        if size and size + count > limit:
            yield {name: column[start:index] for name, column in tensors.items()}
            start, size = index, 0
        # Constraints need whole tensors, and the fused kernel needs pieces without gaps.
        if count > limit and "param" not in tensors and like.stride(0) * len(like) == count:
            cuts = math.ceil(count / limit)
            pieces = {n: c[index].chunk(cuts) for n, c in tensors.items() if n != COUNTER}
            counter = {COUNTER: [tensors[COUNTER][index]]} if COUNTER in tensors else {}
            for parts in zip(*pieces.values(), strict=True):
                yield {name: [part] for name, part in zip(pieces, parts, strict=True)} | counter
            start = index + 1
        else:
            size += count
    if start < len(buffers):
        yield {name: column[start:] for name, column in tensors.items()} if start else tensors

"""Binds a recorded update to real tensors, in blocks that one kernel can take."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._base.buffers import (
    COUNTER,
    REMAINDER,
    STEP_COUNT,
    WIDER,
    Buffer,
    Declaration,
    needed,
    refit,
)
from ..._base.lists import CPU_BLOCK, block_size, count_step, sparse_error
from ..._base.shards import gradient, local, spread
from . import adam_kernels, kernels
from .kernels import LIKE, Columns
from .operations import Operation

# For the fused kernel and one more pass in place, the Python of each block outweighs the cache.
_CPU_LIGHT_BLOCK = 1 << 20

_ORDINARY = (torch.nn.Parameter, Tensor)
_REAL = (torch.float32, torch.float64)


class Buffers(NamedTuple):
    """Names the buffers that a group's programs use. The first has the parameter's shape."""

    names: tuple[str, ...]
    positions: tuple[str, ...] = ()
    """Those that hold a point, and so start at the weights."""
    occasional: frozenset[str] = frozenset()
    """Those that are dropped when the options have no more use for them."""

    def declare(self, dtype: torch.dtype) -> Declaration:
        """Return the declaration for a parameter of this dtype."""
        declared: dict[str, Buffer | None] = {
            name: STEP_COUNT if name == COUNTER else Buffer(None, None, name in self.positions)
            for name in self.names
        }
        declared[REMAINDER] = Buffer() if dtype in WIDER else None
        return declared | dict.fromkeys(self.occasional.difference(self.names))


class Job(NamedTuple):
    """A program with the tensors that it runs on. Building one changes no value."""

    program: list[Operation]
    columns: Columns
    traceable: bool

    def run(self) -> None:
        """Run the program eagerly, block by block."""
        self._count()
        for block in _blocks(self.columns, _CPU_LIGHT_BLOCK if self._is_light() else CPU_BLOCK):
            kernels.run(self.program, block)

    def for_compiler(self) -> tuple[list[Operation], list[list[Tensor]], Columns]:
        """The arguments of `kernels.run_traceable`."""
        self._count()
        # Filled on the device: a copy from the host would either wait, or outlive its source.
        full = self.columns[LIKE][0].new_full
        scalars = [
            [c.clone() if isinstance(c, Tensor) else full((), c) for c in op.scalars]
            for op in self.program
        ]
        return [op._replace(scalars=()) for op in self.program], scalars, self.columns

    def _is_light(self) -> bool:
        if len(self.program) > 2 or not (self.traceable and self.program[0].adam.fused):
            return False
        return all({op.target, op.source} <= self.columns.keys() for op in self.program)

    def _count(self) -> None:
        if counters := self.columns.get(COUNTER):
            count_step(counters)


class _Kind(NamedTuple):
    """What the parameters of one job have in common."""

    device: torch.device
    dtype: torch.dtype
    spread: Any
    """How they are sharded. None for ordinary tensors of real numbers."""
    staged: bool
    gaps: bool


def bind(
    program: list[Operation],
    params: Sequence[Tensor],
    state: MutableMapping[Tensor, Any],
    buffers: Buffers,
) -> list[Job]:
    """Return the jobs that run ``program`` on ``params``."""
    if not program:
        return []
    outline = tuple([(*op[:3], op.others) for op in program])
    used, names, kinds = _needs(outline, buffers.names)
    has_tensors = not {type(c) for op in program for c in op.scalars} <= {float, int}
    jobs = []
    for key, rows in _sort(params, state, buffers, "grad" in used).items():
        kind = _Kind._make(key)
        weights, grads, states = map(list, zip(*rows, strict=True))
        columns = {name: [entry[name] for entry in states] for name in names}
        columns["weights"] = weights
        if "grad" in used:
            columns["grad"] = grads
        steps = list(map(_unfused, program)) if kind.gaps else program
        if kind.staged:
            columns["given_grad"] = columns.pop("grad")
            steps = [Operation("copy", "grad", "given_grad"), *steps]
        if kind.dtype in WIDER and "weights" in used:
            columns["rounded"], columns["weights"] = weights, [s[REMAINDER] for s in states]
            steps = _in_full_precision(steps)
        # A compiler may skip the rounding to 16 bits, which the remainder has to see.
        traceable = steps is program and "project" not in kinds
        if kind.spread is not None:
            columns = {name: list(map(local, column)) for name, column in columns.items()}
        if "project" in kinds:
            columns["param"] = weights
        columns[LIKE] = columns[buffers.names[0]]
        if has_tensors:
            steps = [_with_scalars_like(op, columns[LIKE][0]) for op in steps]
        jobs.append(Job(steps, columns, traceable))
    return jobs


@functools.lru_cache
def _needs(
    outline: tuple[Any, ...], names: tuple[str, ...]
) -> tuple[set[str], list[str], set[str]]:
    """The vectors that a program uses, the buffers among them, and its kinds of operation."""
    used = {names[0]}.union(*((target, source, *others) for _, target, source, others in outline))
    if unknown := used.difference(names, ("weights", "grad", "scratch")):
        raise ValueError(
            f"The update uses {sorted(unknown)}, but the buffers are {list(names)}. "
            "Add the name to what the method's buffers() returns."
        )
    kinds = {kind for kind, *_ in outline}
    if "adam" in kinds:
        used.update(adam_kernels.BUFFERS)
    return used, [name for name in names if name in used], kinds


@functools.lru_cache
def _keys(buffers: Buffers, dtype: torch.dtype) -> tuple[set[str], set[str], torch.dtype]:
    """The keys of a parameter's state, all that may be ours, and the dtype of its buffers."""
    declared = buffers.declare(dtype)
    return set(needed(declared)), set(declared), WIDER.get(dtype, dtype)


def _sort(
    params: Sequence[Any],
    state: MutableMapping[Tensor, Any],
    buffers: Buffers,
    with_grad: bool,
) -> dict[tuple[Any, ...], list[tuple[Any, Any, Any]]]:
    """Sort parameters by their `_Kind`, and refit buffers that were left behind.

    A gradient is staged, that is copied first, if its dtype or layout differs from the buffers':
    the fused kernel would give wrong values without an error. So it would for a parameter with
    gaps in memory, such as a column of a larger tensor.
    """
    rows, first, counts = defaultdict(list), buffers.names[0], COUNTER in buffers.names
    last_dtype = None
    for param in params:
        if type(param) not in _ORDINARY and is_lazy(param):
            continue
        entry, dtype, device, gaps = state[param], param.dtype, param.device, False
        if dtype is not last_dtype:
            last_dtype, is_real = dtype, dtype in _REAL
            wanted, ours, wide = _keys(buffers, dtype)
        if (
            (entry.keys() != wanted and entry.keys() & ours != wanted)
            or (like := entry[first]).dtype is not wide
            or like.device != device
            or like.shape != param.shape
            or (stride := like.stride()) != param.stride()
            # ZeRO's loader and Lightning's move leave the counter on the CPU.
            or (counts and getattr(entry[COUNTER], "device", None) != device)
        ):
            refit(param, buffers.declare(dtype), entry)
            stride = entry[first].stride()
            gaps = stride != param.stride()
        ordinary = is_real and type(param) in _ORDINARY
        grad, staged = None, False
        if with_grad:
            grad = param.grad if ordinary else gradient(param)
            if grad.layout is not torch.strided:
                raise sparse_error(grad)
            staged = grad.dtype is not wide or grad.stride() != stride
        key = device, dtype, None if ordinary else spread(param), staged, gaps
        rows[key].append((param, grad, entry))
    return rows


def _unfused(op: Operation) -> Operation:
    return op._replace(adam=op.adam._replace(fused=False))


def _with_scalars_like(op: Operation, like: Tensor) -> Operation:
    for c in op.scalars:
        if (
            type(c) is not float
            and torch.is_tensor(c)
            and (c.dtype, c.device) != (like.dtype, like.device)
        ):
            return op._replace(
                scalars=tuple(x.to(like) if torch.is_tensor(x) else x for x in op.scalars)
            )
    return op


def _in_full_precision(program: list[Operation]) -> list[Operation]:
    """Make the remainder the exact weights for the length of the program."""
    rounds = any(op.target == "weights" for op in program)
    return [
        Operation("add", "weights", "rounded", (1.0,)),
        Operation("settle", "weights", "rounded"),
        *program,
        *([Operation("copy", "rounded", "weights")] if rounds else []),
        Operation("add", "weights", "rounded", (-1.0,)),
    ]


def _blocks(columns: Columns, on_cpu: int) -> Iterator[Columns]:
    """Cut the lists into runs of small tensors, and large tensors into runs of rows."""
    buffers = columns[LIKE]
    limit = block_size(buffers[0], on_cpu)
    start = size = 0
    for index, like in enumerate(buffers):
        count = like.numel()
        if size and size + count > limit:
            yield {name: column[start:index] for name, column in columns.items()}
            start, size = index, 0
        # Constraints need whole tensors, and the fused kernel needs pieces without gaps.
        if count > limit and "param" not in columns and like.stride(0) * len(like) == count:
            cuts = math.ceil(count / limit)
            pieces = {n: c[index].chunk(cuts) for n, c in columns.items() if n != COUNTER}
            counter = {COUNTER: [columns[COUNTER][index]]} if COUNTER in columns else {}
            for parts in zip(*pieces.values(), strict=True):
                yield {name: [part] for name, part in zip(pieces, parts, strict=True)} | counter
            start = index + 1
        else:
            size += count
    if start < len(buffers):
        yield {name: column[start:] for name, column in columns.items()} if start else columns

"""Binds a recorded update to real tensors, in blocks that one kernel can take."""

from collections import defaultdict
from collections.abc import Iterator, MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import _kernels
from ._buffers import COUNTER, REMAINDER, WIDER, fit
from ._shards import gradient, local
from ._vectors import Operation

# Elements per block. This bounds every temporary. On a CPU it also keeps a block in the cache from
# one kernel to the next; an accelerator gains more from few launches.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 1 << 18, 1 << 24

_ORDINARY = (torch.nn.Parameter, Tensor)
_REAL = (torch.float32, torch.float64)
_ADAM_BUFFERS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", COUNTER)


class Job(NamedTuple):
    """A program with the tensors that it runs on. Building one changes no value."""

    program: list[Operation]
    tensors: _kernels.Block
    traceable: bool

    def run(self) -> None:
        """Run the program eagerly, block by block."""
        self._count()
        for block in _blocks(self.tensors):
            _kernels.run(self.program, block)

    def for_compiler(self) -> tuple[list[Operation], list[Tensor], _kernels.Block]:
        """The arguments of `_kernels.run_traceable`."""
        self._count()
        lead = self.tensors["lead"][0]
        scalars = [torch.tensor(op.scalars, dtype=lead.dtype) for op in self.program]
        scalars = [numbers.to(lead.device, non_blocking=True) for numbers in scalars]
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
    used = {"lead"}.union(*(op[1:3] for op in program))
    if unknown := used.difference(names, ("weights", "grad", "scratch")):
        raise ValueError(
            f"The update uses {sorted(unknown)}, but the buffers are {list(names)}. "
            "Add the name to what the method's buffers() returns."
        )
    kinds = {op.kind for op in program}
    if "adam" in kinds:
        used.update(_ADAM_BUFFERS)
    jobs = []
    for (_, dtype, ordinary, staged), rows in _sort(params, state, names, "grad" in used).items():
        weights, grads, states = map(list, zip(*rows, strict=True))
        tensors = {name: [entry[name] for entry in states] for name in names if name in used}
        tensors["weights"] = weights
        if "grad" in used:
            tensors["grad"] = grads
        steps = program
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
    params: Sequence[Tensor],
    state: MutableMapping[Tensor, Any],
    names: Sequence[str],
    with_grad: bool,
) -> dict[tuple[Any, ...], list[tuple[Any, Any, Any]]]:
    """Sort parameters by what a kernel needs to be alike, and refit buffers that were left behind.

    A gradient is staged, that is copied first, if its dtype or layout differs from the buffers':
    the fused kernel would give wrong values without an error.
    """
    rows, count = defaultdict(list), len(names)
    for param in params:
        entry, dtype, device = state[param], param.dtype, param.device
        lead = entry.get("lead")
        if (
            lead is None
            or len(entry) != count + (dtype in WIDER)
            or lead.dtype is not WIDER.get(dtype, dtype)
            or lead.device != device
            or lead.shape != param.shape
        ):
            entry = state[param] = fit(param, names, entry)
            lead = entry["lead"]
        ordinary = dtype in _REAL and type(param) in _ORDINARY
        grad, staged = None, False
        if with_grad:
            grad = param.grad if ordinary else gradient(param)
            staged = _needs_staging(grad, lead)
            if staged and lead.stride() != param.stride():
                entry = state[param] = fit(param, names, entry)
                staged = _needs_staging(grad, entry["lead"])
        rows[device, dtype, ordinary, staged].append((param, grad, entry))
    return rows


def refuse_sparse(grad: Tensor) -> None:
    """Raise unless the gradient is dense."""
    if grad.layout is not torch.strided:
        raise RuntimeError(
            f"A parameter of shape {tuple(grad.shape)} has a sparse gradient, and the pull toward "
            "the anchor is dense. Build the layer with sparse=False, or give it to "
            "torch.optim.SparseAdam."
        )


def _needs_staging(grad: Any, lead: Tensor) -> bool:
    refuse_sparse(grad)
    return grad.dtype is not lead.dtype or grad.stride() != lead.stride()


def _in_full_precision(program: list[Operation]) -> list[Operation]:
    """Make the remainder the exact weights for the length of the program."""
    rounds = any(op.target == "weights" for op in program)
    return [
        Operation("add", "weights", "rounded", (1.0,)),
        *program,
        *([Operation("copy", "rounded", "weights", ())] if rounds else []),
        Operation("add", "weights", "rounded", (-1.0,)),
    ]


def _blocks(tensors: _kernels.Block) -> Iterator[_kernels.Block]:
    """Cut the lists into runs of small tensors, and large tensors into runs of rows."""
    leads = tensors["lead"]
    limit = _CPU_BLOCK if leads[0].is_cpu else _ACCELERATOR_BLOCK
    start = size = 0
    for index, lead in enumerate(leads):
        count = lead.numel()
        if size and size + count > limit:
            yield {name: column[start:index] for name, column in tensors.items()}
            start, size = index, 0
        # Constraints need whole tensors, and the fused kernel needs pieces without gaps.
        if count > limit and "param" not in tensors and lead.stride(0) * len(lead) == count:
            rows = max(1, limit // lead.stride(0))
            pieces = {n: c[index].split(rows) for n, c in tensors.items() if n != COUNTER}
            counter = {COUNTER: [tensors[COUNTER][index]]} if COUNTER in tensors else {}
            for parts in zip(*pieces.values(), strict=True):
                yield counter | {name: [part] for name, part in zip(pieces, parts, strict=True)}
            start = index + 1
        else:
            size += count
    if start < len(leads):
        yield {name: column[start:] for name, column in tensors.items()} if start else tensors

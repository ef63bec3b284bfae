"""The records that a phase leaves."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from torch import Tensor

from ..._base.scalars import is_number

Kind = Literal[
    "add", "lerp", "copy", "scaled_copy", "difference", "mul", "zero", "project", "adam", "settle"
]


class AdamMode(NamedTuple):
    """The switches of Adam's kernel."""

    maximize: bool = False
    amsgrad: bool = False
    fused: bool = False


class Operation(NamedTuple):
    """One in-place change of ``target``. Only ``scalars`` differ from one iteration to the next."""

    kind: Kind
    target: str
    source: str
    scalars: tuple[Any, ...] = ()
    others: tuple[str, ...] = ()
    """The subtrahend of a difference."""
    function: Callable[..., Tensor] | None = None
    """The constraint of a projection."""
    adam: AdamMode = AdamMode()


def reversible(program: Sequence[Operation]) -> list[Operation]:
    """The same move of the weights, where a buffer that is copied gets the old weights in turn."""
    return [step for op in program for step in (_swap(op) if op.kind == "copy" else [op])]


def inverse(program: Sequence[Operation]) -> list[Operation]:
    """What undoes `reversible` of a program that moves only the weights."""
    steps: list[Operation] = []
    for op in reversed(program):
        if op.kind == "copy":
            steps += _swap(op)
        elif op.kind == "add":
            steps.append(op._replace(scalars=(-op.scalars[0],)))
        elif op.kind == "lerp" and op.scalars[0] != 1:
            steps.append(op._replace(scalars=(op.scalars[0] / (op.scalars[0] - 1),)))
        elif op.kind == "mul" and not is_number(op.scalars[0], 0):
            steps.append(op._replace(scalars=(1 / op.scalars[0],)))
    return steps


def _swap(copy: Operation) -> list[Operation]:
    if copy.target != "weights" or copy.source == "scratch":
        return [copy]
    back = Operation("copy", copy.source, "scratch")
    return [Operation("copy", "scratch", copy.target), copy, back]

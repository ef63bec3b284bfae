"""Whether a trace describes its method on every game, and why not."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .tracing import MOST_GRADIENTS, Array, Method, TooManyGradients, Trace, trace

_TOLERANCE = 1e-9  # far above float64's rounding, and below float32's
_SCALES = (2.0**-60, 2.0**60)
_TRENDS = (1e-3, 0.3, 0.8, 1.0, 1.25, 3.0)  # of the gradients' size, from one point to the next
_NEEDS = "A worst case needs points that are fixed linear combinations of z^0 and the gradients."
_DIVIDES = (
    "its moves are not in proportion to the gradients. It divides by their size as Adam does, or "
    "takes signs, clips or projects"
)


class _Strayed(Exception):
    """A run left the path that the trace predicts."""


def linear_trace(method: Method, lipschitz: float) -> Trace:
    """The method's trace, or a ``ValueError`` with the reason why it has none."""
    _, opt = method.build(np.ones(2))
    name = type(opt).__name__
    _check_options(name, opt.param_groups)
    try:
        traced = trace(method, lipschitz)
    except FloatingPointError:
        raise ValueError(
            f"The weights of {name} became huge or nan on gradients of length {lipschitz:g}. Lower "
            "its step size. If that is no cure, it divides by the gradients and is not linear."
        ) from None
    except TooManyGradients:
        if method.finished:  # a shorter run would be no use to a method that is not linear
            linear_trace(dataclasses.replace(method, iterations=method.finished), lipschitz)
        raise ValueError(
            f"Got iterations={method.iterations}, in which {name} takes more than {MOST_GRADIENTS} "
            "gradients. That is the limit, as the time grows like the sixth power of their number. "
            f"Ask for at most {method.finished} iterations."
        ) from None
    for reason, basis in _probes(len(traced.points)):
        if not _follows(method, traced, basis):
            raise _not_linear(name, reason)
    # Only a method that keeps all of z^0 in each point lets us put z* at the origin.
    if np.abs(traced.points[[*traced.visits, traced.answer], 0] - 1).max() > _TOLERANCE:
        raise ValueError(
            f"{name} pulls the weights toward the origin, as weight decay does. It then leaves a "
            "solution that lies elsewhere, and has no worst case in terms of ‖z^0 − z*‖. Set "
            "weight_decay=0."
        )
    return traced


def _check_options(name: str, groups: list[dict[str, Any]]) -> None:
    """Refuse by name what a short run, or a wide constraint, might not show."""
    for group in groups:
        if group.get("constraint") is not None:
            raise _not_linear(name, "it has a constraint, and projects", "Leave constraint out.")
        if group.get("restart") == "adaptive":
            reason = "with restart='adaptive' the size of the gradients decides when it restarts"
            raise _not_linear(name, reason, "Give it a period, such as restart=10.")
        if group.get("maximize"):
            raise ValueError(
                f"{name} got maximize=True, but its .grad will be G, which has the sign of each "
                "player in it. Leave maximize out: the worst case is the same."
            )


def _probes(size: int) -> Iterator[tuple[str, Array]]:
    """Values for the columns of a trace, each with what it means if the method strays on them."""
    units = np.eye(size, MOST_GRADIENTS + 2)
    yield "two runs on the same gradients differ, so it is random or shares state", units
    for scale in _SCALES:
        yield _DIVIDES, scale * units
    random = np.random.default_rng(0)
    for trend, dimension in itertools.product(_TRENDS, (2, 5)):
        yield (
            "its coefficients depend on the gradients, as with an adaptive step or restart, or "
            "differ between coordinates, or its state is rounded to less than float64",
            trend ** np.arange(size)[:, None] * random.standard_normal((size, dimension)),
        )


def _follows(method: Method, traced: Trace, basis: Array) -> bool:
    """Whether the method goes where the trace says, when its columns are the rows of ``basis``."""
    points, gradients = traced.points @ basis, traced.gradients @ basis
    sizes = np.maximum.accumulate((np.abs(traced.points) @ np.abs(basis)).max(axis=1))
    rows, seen = iter([*traced.visits, traced.answer]), 0

    def operator(point: Array) -> Array:
        nonlocal seen
        row = next(rows, None)
        if row is None:
            raise _Strayed
        seen = max(seen, row)
        if not np.abs(point - points[row]).max() <= _TOLERANCE * sizes[seen]:
            raise _Strayed
        return gradients[row]

    try:
        operator(method.run(basis[0], operator))
    except _Strayed:
        return False
    return next(rows, None) is None


def _not_linear(name: str, reason: str, advice: str = "Compare it on games instead.") -> ValueError:
    return ValueError(f"{name} is not linear: {reason}. {_NEEDS} {advice}")

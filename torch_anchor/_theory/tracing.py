"""The coefficients of a linear method, read off a run of the optimizer itself."""

import contextlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]

MOST_GRADIENTS = 80  # at different points: the solver's time grows like the sixth power of this
_MOST_CALLS = 20 * MOST_GRADIENTS  # stops a method that stays in place, or in one iteration
_SAME_POINT = 1e-13  # a relative distance that only rounding makes
LARGEST = 1e100  # leaves room for squares


class TooManyGradients(Exception):
    """A trace outgrew its limit."""


@dataclass
class Method:
    """An optimizer to be made, how long it runs, and where its answer is read."""

    make_optimizer: Callable[[list[torch.Tensor]], Any]
    iterations: int
    at: str
    # The whole iterations of the latest run, and the gradients that it took.
    finished: int = field(default=0, init=False)
    cost: int = field(default=0, init=False)

    def build(self, start: Array) -> tuple[torch.Tensor, Any]:
        """A new optimizer, and the one parameter that it holds."""
        weights = torch.nn.Parameter(torch.from_numpy(start.copy()))
        opt = self.make_optimizer([weights])
        if not (hasattr(opt, "step") and hasattr(opt, "param_groups")):
            raise TypeError(
                f"make_optimizer returned a {type(opt).__name__}. It must return one optimizer, as "
                "lambda params: EAG(params, lipschitz=1) does."
            )
        if [id(p) for group in opt.param_groups for p in group["params"]] != [id(weights)]:
            raise ValueError(
                "make_optimizer returned an optimizer of other parameters than those it was given. "
                "Build a new one from its argument on every call."
            )
        if self.at == "anchor" and not hasattr(opt, "at_anchor"):
            raise ValueError(
                f"Got at='anchor', but {type(opt).__name__} has no at_anchor(). Leave at out."
            )
        return weights, opt

    def run(self, start: Array, operator: Callable[[Array], Array]) -> Array:
        """The answer from ``start``. ``operator`` is called whenever ``.grad`` is set."""
        weights, opt = self.build(start)
        point = None

        def closure() -> torch.Tensor:
            nonlocal point
            last, point = point, weights.detach().numpy().copy()
            self.cost += last is None or not np.array_equal(last, point)
            weights.grad = torch.from_numpy(operator(point).copy())
            return weights.grad.square().sum()  # for a loss, so that a method which reads it shows

        # Cooper's optimizers, and those they descend from, keep no phase.
        extrapolates = hasattr(opt, "extrapolation") and not hasattr(opt, "phase")
        moves = [opt.extrapolation, opt.step] if extrapolates else [opt.step]
        arguments = [closure] if "closure" in inspect.signature(opt.step).parameters else []
        self.finished = self.cost = 0
        while self.finished < self.iterations:
            for move in moves:
                point = None
                closure()  # some optimizers expect a gradient, and others call for their own
                move(*([] if extrapolates else arguments))
            self.finished += not getattr(opt, "phase", 0)
        with getattr(opt, f"at_{self.at}", contextlib.nullcontext)():
            return weights.detach().numpy().copy()


@dataclass(frozen=True)
class Trace:
    """The points of a run and the values of G there, as rows of coefficients.

    Row 0 is z* = 0. Column 0 stands for z^0, and column i for what is new in G at point i, so that
    each point depends on earlier columns alone.
    """

    points: Array
    gradients: Array
    visits: list[int]  # the row of each call for a gradient
    answer: int  # the row of the method's answer
    cost: int  # the gradients that it took


def trace(method: Method, lipschitz: float) -> Trace:
    """Run the method with z^0, and G/R at each new point, as unit vectors of their own."""
    units = np.eye(MOST_GRADIENTS + 2)
    gradients = lipschitz * units
    gradients[0] = 0
    points, visits = [0 * units[0]], []

    def row_of(point: Array) -> int:
        # A point that is met again has its old gradient. Two would make the program singular.
        if not np.abs(point).max() < LARGEST:
            raise FloatingPointError
        gaps = np.abs(np.array(points) - point).max(axis=1)
        if gaps.min() <= _SAME_POINT * np.abs(point).max():
            return int(gaps.argmin())
        points.append(point)
        return len(points) - 1

    def operator(point: Array) -> Array:
        visits.append(row_of(point))
        if visits[-1] > MOST_GRADIENTS or len(visits) > _MOST_CALLS:
            raise TooManyGradients
        return gradients[visits[-1]]

    answer = row_of(method.run(units[0], operator))
    size = len(points)
    return Trace(np.array(points)[:, :size], gradients[:size, :size], visits, answer, method.cost)

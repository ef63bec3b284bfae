"""Smooth games whose G overflows, or is not finite on the edge of their constraints.

Each comes as the arguments of solve, with the error of an answer by a test of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_anchor import Box, NonNegative, Simplex

from .games import raw_data

Case = tuple[dict[str, Any], Callable[..., Tensor]]


def _random(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def _costs(size: int, shift: float) -> Tensor:
    sources, sinks = _random(2, size, 2).sigmoid()
    return torch.cdist(sources, sinks + shift) ** 2


def quantal_response(size: int, temperature: float) -> Case:
    payoff = _random(size, size)
    uniform = torch.full_like(payoff[0], 1 / size)

    def operator(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return payoff @ y + temperature * x.log(), temperature * y.log() - x @ payoff

    arguments = {"game": operator, "start": (uniform, uniform), "constraints": Simplex()}
    return arguments, lambda x, y: (x - (-payoff @ y / temperature).softmax(0)).abs().max()


def entropic_plan(size: int, blur: float) -> Case:
    """Optimal transport, with the plan as a variable."""
    costs = _costs(size, 0)

    def operator(plan: Tensor, f: Tensor, g: Tensor) -> tuple[Tensor, ...]:
        prices = costs + blur * plan.log() + f[:, None] + g
        return prices, 1 / size - plan.sum(1), 1 / size - plan.sum(0)

    def error(_: Tensor, f: Tensor, g: Tensor) -> Tensor:
        return (size * (-(costs + f[:, None] + g) / blur).exp().sum(0) - 1).abs().max()

    start = torch.full_like(costs, size**-2), 0 * costs[0], 0 * costs[0]
    return {"game": operator, "start": start, "constraints": [NonNegative(), None, None]}, error


def entropic_prices(size: int, blur: float) -> Case:
    """Its dual, from a start at which every exponential has all but vanished."""
    costs = _costs(size, 1)

    def operator(f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        plan = ((f[:, None] + g - costs) / blur).exp()
        return plan.sum(1) - 1 / size, plan.sum(0) - 1 / size

    arguments = {"game": operator, "start": (0 * costs[0], 0 * costs[0])}
    return arguments, lambda f, g: size * torch.cat(operator(f, g)).abs().max()


def poisson(name: str, factor: float) -> Case:
    """A regression of counts on raw features."""
    features, targets = raw_data(name)
    features, counts = torch.nn.functional.pad(features, (0, 1), value=1), factor * (targets + 1)

    def operator(w: Tensor) -> Tensor:
        return ((features @ w).exp() - counts) @ features

    arguments = {"game": operator, "start": 0 * features[0]}
    return arguments, lambda w: (operator(w) / (counts @ features.abs())).abs().max()


def inverse(function: Callable[[Tensor], Tensor], targets: Tensor, constraint: Any) -> Case:
    """The point at which an increasing function has these values."""
    targets = targets.double()
    start = torch.full_like(targets, 0.5)
    arguments = {"game": lambda z: function(z) - targets, "start": start, "constraints": constraint}
    return arguments, lambda z: (function(z) / targets - 1).abs().max()


STEEP: dict[str, Callable[[], Case]] = {
    "quantal response, 10 × 10": partial(quantal_response, 10, 0.003),
    "quantal response, 300 × 300": partial(quantal_response, 300, 0.01),
    "entropic plan": partial(entropic_plan, 5, 0.01),
    "entropic prices": partial(entropic_prices, 30, 0.02),
    "Poisson, diabetes": partial(poisson, "diabetes", 1),
    "Poisson, cancer": partial(poisson, "breast_cancer", 1e5),
    "exp": partial(inverse, torch.exp, 1e12 * torch.linspace(1, 9, 50), None),
    "log": partial(inverse, torch.log, torch.linspace(-60, 5, 8), NonNegative()),
    "logit": partial(inverse, torch.logit, torch.linspace(-40, 20, 8), Box(0, 1)),
    "barrier": partial(inverse, lambda z: -1 / z, -torch.logspace(-3, 9, 8), NonNegative()),
}

"""FEG's step control: it measures each trial over all parameters and processes, and judges it."""

import math
from collections.abc import Iterator

from torch import Tensor

from ..._base import shards
from ..._base.buffers import REMAINDER, unrounded
from ..._base.options import Group
from ..._base.shards import dot, local
from ..core import restarts
from ..core.control import StepControl
from ..core.method import Method
from ..core.progress import Progress
from . import verdict
from .trial import search_of
from .verdict import Products, Search

_PIECE = 1 << 16  # entries at a time on a CPU, so that the temporaries stay in its cache


def searches(group: Group) -> bool:
    """Whether the group was given neither ``lr`` nor ``lipschitz``."""
    return group["lipschitz"] is None


def check(group: Group) -> None:
    """Refuse the options that a search sets itself."""
    if group["anchor"] != "fixed" or group["rho"]:
        raise ValueError(
            f"FEG got anchor={group['anchor']!r} and rho={group['rho']} with neither lr nor "
            "lipschitz. It then keeps a fixed anchor and measures rho itself. Leave both out, "
            "or give lipschitz."
        )


class StepSearch(StepControl):
    """Finds one step for all groups, unless they were given one."""

    def counters(self) -> Group:
        return {**super().counters(), "search": tuple(Search())}

    def complete(self, method: Method, group: Group) -> None:
        if group["lr"] is not None or group["lipschitz"] is not None:
            super().complete(method, group)
        elif group["restart"] == "adaptive":
            group["lr"] = 1.0  # tools expect a number here
        else:
            raise ValueError(
                "FEG got neither lr nor lipschitz. Give one of them, or set restart='adaptive' "
                "and it finds its own step."
            )
        if method.param_groups and searches(group) != searches(method.param_groups[0]):
            raise ValueError(
                "FEG got lr or lipschitz for some groups and not for others. It finds one step for "
                "the whole game: give them for every group, or for none."
            )

    def decide(self, method: Method) -> None:
        groups = method.param_groups
        if not searches(groups[0]):
            super().decide(method)
            return
        if any(group["lr"] != 1 for group in groups):
            raise ValueError(
                f"FEG finds its own step here, and its groups' lr changed from 1 to "
                f"{[group['lr'] for group in groups]}. Remove the scheduler, or give FEG an lr."
            )
        same_weights = all(
            now.started and now.idle == idle
            for now, (idle, _) in zip(map(Progress, groups), method._idle(), strict=True)
        )
        if same_weights and method.phase == 1:
            return
        search = _judge(method) if same_weights else _start(method)
        for group in groups:
            group["search"] = tuple(search)


def _start(method: Method) -> Search:
    """Begin from the weights, as at the first step, or when others than before are to move."""
    rows = [(p, [_square(v["grad"]), _square(v["weights"])]) for p, v in _pieces(method)]
    residual, size = map(math.sqrt, method._zero.total(rows, 2))
    if not math.isfinite(residual + size):
        raise FloatingPointError(
            f"FEG starts from weights of norm {size} with a gradient of norm {residual}, and "
            "needs both to be finite. Start from a point where the game is defined."
        )
    for now in map(Progress, method.param_groups):
        now.started, now.phase, now.age, now.first_residual = False, 0, 0, residual
    return verdict.begin(search_of(method.param_groups[0]), residual, size)


def _judge(method: Method) -> Search:
    rows = [(param, _products(piece)) for param, piece in _pieces(method)]
    products = Products(*method._zero.total(rows, len(Products._fields)))
    search = verdict.judge(search_of(method.param_groups[0]), products)
    first = Progress(method.param_groups[0])
    is_due = restarts.is_due(first.age, first.iteration, first.first_residual, search.residual)
    if not (search.accepted and is_due):
        return search
    for now in map(Progress, method.param_groups):
        now.age, now.restarts, now.first_residual = 0, now.restarts + 1, search.residual
    return search._replace(clock=0.0)


def _pieces(method: Method) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
    """The local entries of each parameter that has a gradient, of G and of its buffers."""
    for group in method.param_groups:
        for param in (param for param in group["params"] if param.grad is not None):
            vectors = {name: local(buffer) for name, buffer in method._fitted(param, group).items()}
            vectors.update(weights=local(param), grad=shards.field(param, group))
            if REMAINDER in vectors:
                vectors["weights"] = unrounded(vectors[REMAINDER], vectors["weights"])
            if not param.is_cpu or vectors["lead"].numel() <= _PIECE:
                yield param, vectors
                continue
            for parts in zip(*(v.flatten().split(_PIECE) for v in vectors.values()), strict=True):
                yield param, dict(zip(vectors, parts, strict=True))


def _products(v: dict[str, Tensor]) -> list[Tensor]:
    """One piece's share of the `Products`."""
    residual = v["grad"] + v["normal"] if "normal" in v else v["grad"]
    return verdict.products(
        residual=residual,
        change=residual - v["residual"],
        move=v["weights"] - v["iterate"],
        to_anchor=v["anchor"] - v["weights"],
        correction=v["lead"],
        response=v["grad"] - v["half_gradient"],
        dot=dot,
    )


def _square(tensor: Tensor) -> Tensor:
    return dot(tensor, tensor)

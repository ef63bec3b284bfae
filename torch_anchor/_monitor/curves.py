"""The curves of one optimizer: ‖G‖², its path, its anchor and its coefficients."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._anchored.core.optimizer import AnchoredOptimizer
from .._base import shards
from .._base.options import Group
from .snapshots import Moment, Snapshot, Source, cosine, difference, part, take


class Sums(NamedTuple):
    """What the curves of a whole game need from each of its optimizers."""

    norm_squared: float
    moves: list[float]  # the `gram` of the last two moves
    response: list[float]  # that of the last move and the change in G


def of_the_game(sums: Iterable[Sums]) -> dict[str, float]:
    norms, moves, responses = zip(*sums, strict=True)
    scalars = {"operator/norm_squared": sum(norms)}
    if (turn := cosine(*map(sum, zip(*moves, strict=True)))) is not None:
        scalars["path/turning"] = math.acos(turn) / math.pi
    if (alignment := cosine(*map(sum, zip(*responses, strict=True)))) is not None:
        scalars["operator/rotation"] = 1 - alignment**2
    return scalars


class Curves:
    """Call `before` and `after` around the first step of each iteration that is recorded."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._last: dict[str, Snapshot] = {}
        self._scalars: dict[str, float] = {}
        self._weights: Snapshot = {}
        self._anchors: Snapshot | None = None
        self._normals: Snapshot = {}

    def before(self, moment: Moment) -> None:
        """Read the weights and the state, which the step is about to change."""
        optimizer, self._weights = self._source.optimizer, moment.weights
        groups = self._source.groups()
        if not isinstance(optimizer, AnchoredOptimizer):
            self._scalars = {}
            return
        self._scalars = {"anchor/restarts": max(group["restarts"] for group in groups)}
        for suffix, (first, *_) in self._parts().items():
            c = optimizer.coefficients(first)
            values = {"step/size": c.step_size, "step/beta": c.beta, "step/gamma": c.gamma}
            self._scalars |= {tag + suffix: value for tag, value in values.items()}
        constrained = [g for g in groups if "normal" in optimizer.buffers(g) and g["started"]]
        self._normals = take(constrained, self._opposite_normals)
        anchored = [group for group in groups if group["anchor"] != "none"]
        self._anchors = None
        if anchored:
            self._anchors = take(anchored, lambda g: map(shards.local, optimizer.anchors(g)))

    def after(self, gradient: Snapshot) -> tuple[dict[str, float], Sums]:
        """Return the record, from the gradient that the step has taken."""
        source, scalars = self._source, self._scalars
        if not isinstance(source.optimizer, AnchoredOptimizer):
            scalars |= self._step_sizes()
        if self._anchors is not None:
            scalars["anchor/distance"] = source.norm(difference(self._weights, self._anchors))
            scalars["anchor/drift"] = source.norm(self._change("anchor", self._anchors))
        # Under constraints it is G plus their normal that vanishes at a solution.
        field = gradient | difference(gradient, self._normals)
        for suffix, groups in self._parts().items():
            scalars[f"operator/norm_squared{suffix}"] = source.norm_squared(part(field, groups))
        last_move, move = self._last.get("move", {}), self._change("weights", self._weights)
        self._last["move"], self._normals = move, {}
        response = source.gram(move, self._change("field", field))
        sums = Sums(scalars["operator/norm_squared"], source.gram(last_move, move), response)
        return scalars | of_the_game([sums]), sums

    def _step_sizes(self) -> dict[str, float]:
        """Return the root mean square of the step that the weights have just taken."""
        source, sizes = self._source, {}
        now = take(source.groups(), lambda group: map(shards.local, group["params"]))
        step = difference(now, self._weights)
        for suffix, groups in self._parts().items():
            entries = sum(param.numel() for param in source.all_params(groups))
            sizes[f"step/size{suffix}"] = source.norm(part(step, groups)) / max(entries, 1) ** 0.5
        return sizes

    def _parts(self) -> dict[str, list[Group]]:
        """Return the groups of the whole optimizer and of each player, by their tags' suffix."""
        players = {f"/{name}": groups for name, groups in self._source.players().items()}
        return {"": self._source.groups(), **players}

    def _opposite_normals(self, group: Group) -> Iterable[Tensor]:
        state = self._source.optimizer.state
        return (torch.neg(shards.local(state[p]["normal"])) for p in group["params"])

    def _change(self, key: str, now: Snapshot) -> Snapshot:
        """Return the change of a quantity since the last record. Empty at the first."""
        last, self._last[key] = self._last.get(key, {}), now
        return difference(now, last)

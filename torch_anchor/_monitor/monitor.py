"""TensorBoard curves for a running optimizer."""

import math
import os
import weakref
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._core.optimizer import AnchoredOptimizer
from .._core.zero import Zero
from .._engine import shards
from .._theory.certificates import Certificate
from ..problems import Problem

_Snapshot = dict[Tensor, Tensor]

_attached: "weakref.WeakSet[Monitor]" = weakref.WeakSet()


class Monitor:
    """Writes ‖G‖², the anchor's curves and measures of rotation to TensorBoard.

    It attaches through step hooks, so the loop does not change. With several processes, create it
    on every rank: all of them take part in the norms, and only rank 0 writes.

    Args:
        optimizer: Any torch optimizer, wrapped or not. The anchor's curves need one of ours.
        writer: A ``SummaryWriter``, or a folder to log into.
        every: The number of iterations from one record to the next.
        name: Added to each tag. A second unnamed monitor on the same log is ``"optimizer_2"``.
        problem: A game with a known solution, to draw the Lyapunov value and the bound as well.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        writer: Any,
        every: int = 50,
        *,
        name: str | None = None,
        problem: Problem | None = None,
    ) -> None:
        if type(every) is not int or every < 1:
            raise ValueError(f"Monitor got every={every!r}. Set it to a whole number above zero.")
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"Monitor got a {type(optimizer).__name__}. Pass an optimizer first.")
        writes = not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
        self._owns_writer = isinstance(writer, str | os.PathLike)
        if writes and not self._owns_writer and not hasattr(writer, "add_scalar"):
            raise TypeError(f"Monitor got writer={writer!r}. Pass a SummaryWriter or a folder.")
        outer = shards.unwrap(optimizer)
        self._zero = Zero(outer) if hasattr(outer, "consolidate_state_dict") else None
        self._optimizer: Any = outer.optim if self._zero else outer
        self._certificate = None if problem is None else Certificate(self._optimizer, problem)
        folder = writer if self._owns_writer else getattr(writer, "log_dir", None)
        self._log = os.path.realpath(folder) if folder else id(writer)
        self.every, self.name = every, self._free_name(name)
        self._writer = (_open(writer) if self._owns_writer else writer) if writes else None
        self._steps = 0  # the iteration count of an optimizer that has none
        self._recorded = -1
        self._before: dict[str, float] | None = None
        self._snapshots: dict[str, _Snapshot] = {}
        self._moves: _Snapshot = {}
        self._normals: _Snapshot = {}
        self._hooks = [
            self._optimizer.register_step_pre_hook(self._before_step),
            self._optimizer.register_step_post_hook(self._after_step),
        ]
        _attached.add(self)

    def close(self) -> None:
        """Detach from the optimizer, and flush the log. A writer that was passed in stays open."""
        for hook in self._hooks:
            hook.remove()
        _attached.discard(self)
        self._snapshots, self._moves, self._normals = {}, {}, {}
        if self._writer is not None:
            getattr(self._writer, "close" if self._owns_writer else "flush", lambda: None)()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _free_name(self, name: str | None) -> str | None:
        taken = {monitor.name for monitor in _attached if monitor._log == self._log}
        if name not in taken:
            return name
        candidates = (f"{name or 'optimizer'}_{number}" for number in range(2, len(taken) + 2))
        return next(candidate for candidate in candidates if candidate not in taken)

    def _position(self) -> tuple[int, int]:
        group = self._optimizer.param_groups[0]
        return group.get("iteration", self._steps), group.get("phase", 0)

    @torch.compiler.disable
    def _before_step(self, *_: Any) -> None:
        self._consumed = self._position()
        iteration, phase = self._consumed
        self._before = None
        # A restart in mid-iteration begins the same iteration again.
        if phase == 0 and iteration % self.every == 0 and iteration != self._recorded:
            with torch.no_grad():
                self._before = self._at_point()

    @torch.compiler.disable
    def _after_step(self, *_: Any) -> None:
        # The gradient is read only now, because a closure runs after the first hook.
        self._steps += 1
        if self._before is not None and self._position() != self._consumed:
            with torch.no_grad():
                self._write(self._before | self._of_gradient(), self._consumed[0])
            self._recorded = self._consumed[0]
        iteration, phase = self._position()
        if self._certificate and phase == 0 and iteration % self.every == 0:
            self._write(self._certificate.scalars(), iteration)

    def _at_point(self) -> dict[str, float]:
        """The curves that follow from the weights and the state, at the start of an iteration."""
        optimizer, first = self._optimizer, self._optimizer.param_groups[0]
        weights = {p: shards.local(p).clone() for g in optimizer.param_groups for p in g["params"]}
        last_moves, self._moves = self._moves, self._change("weights", weights)
        scalars = self._angle("path/turning", last_moves, self._moves)
        if "path/turning" in scalars:
            scalars["path/turning"] = math.acos(scalars["path/turning"]) / math.pi
        if not isinstance(optimizer, AnchoredOptimizer):
            return scalars | {"step/size": float(first["lr"])}
        for suffix, groups in self._players().items():
            c = optimizer.coefficients(groups[0])
            values = {"step/size": c.step_size, "step/beta": c.beta, "step/gamma": c.gamma}
            scalars |= {tag + suffix: value for tag, value in values.items()}
        self._normals = {
            p: shards.local(optimizer.state[p]["normal"]).clone()
            for g in optimizer.param_groups
            for p in g["params"]
            if "normal" in optimizer.state[p] and g["started"]
        }
        anchors = {
            p: shards.local(anchor)
            for g in optimizer.param_groups
            if g["anchor"] != "none"
            for p, anchor in zip(g["params"], optimizer.anchors(g), strict=True)
        }
        if any(group["anchor"] != "none" for group in optimizer.param_groups):
            scalars["anchor/distance"] = self._norm(_difference(weights, anchors))
            scalars["anchor/drift"] = self._norm(self._change("anchor", anchors))
        return scalars | {"anchor/restarts": max(g["restarts"] for g in optimizer.param_groups)}

    def _of_gradient(self) -> dict[str, float]:
        """The curves that follow from the iteration's first gradient."""
        field = {
            p: shards.field(p, g).clone()
            for g in self._optimizer.param_groups
            for p in g["params"]
            if p.grad is not None
        }
        # Under constraints it is G plus their push that vanishes at a solution.
        field |= {p: field[p] + normal for p, normal in self._normals.items() if p in field}
        scalars = {}
        for suffix, groups in self._players().items():
            own = {p: field[p] for group in groups for p in group["params"] if p in field}
            scalars[f"operator/norm_squared{suffix}"] = self._norm(own) ** 2
        cosine = self._angle("operator/rotation", self._moves, self._change("field", field))
        return scalars | {tag: 1 - value**2 for tag, value in cosine.items()}

    def _players(self) -> dict[str, list[Any]]:
        """The groups of the whole game and of each player, by the ending of their tags."""
        players = {"": self._optimizer.param_groups}
        for group in self._optimizer.param_groups:
            if "player" in group:
                players.setdefault(f"/{group['player']}", []).append(group)
        return players

    def _change(self, key: str, now: _Snapshot) -> _Snapshot:
        """The change of a quantity since the last record. Empty at the first."""
        last, self._snapshots[key] = self._snapshots.get(key, {}), now
        return _difference(now, last)

    def _norm(self, a: _Snapshot) -> float:
        return math.sqrt(shards.norm_squared(a.items(), self._zero))

    def _angle(self, tag: str, a: _Snapshot, b: _Snapshot) -> dict[str, float]:
        """The cosine between two changes under ``tag``, or nothing if one of them is zero."""
        pairs = [(param, a[param].to(b[param].device), b[param]) for param in a if param in b]
        dot = shards.dot
        rows = [(param, [dot(x, y), dot(x, x), dot(y, y)]) for param, x, y in pairs]
        inner, first, second = shards.total(rows, 3, self._zero)
        scale = math.sqrt(first * second)
        return {tag: max(-1.0, min(1.0, inner / scale))} if 0 < scale < math.inf else {}

    def _write(self, scalars: dict[str, float], iteration: int) -> None:
        if self._writer is None:
            return
        for tag, value in scalars.items():
            self._writer.add_scalar(f"{tag}/{self.name}" if self.name else tag, value, iteration)


def _difference(a: _Snapshot, b: _Snapshot) -> _Snapshot:
    return {param: a[param] - b[param].to(a[param].device) for param in a if param in b}


def _open(folder: Any) -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ImportError(
            "Monitor needs TensorBoard to log into a folder. Install it with "
            'pip install tensorboard, or pip install ".[monitor]" in a clone of torch_anchor.'
        ) from error
    return SummaryWriter(os.fspath(folder), flush_secs=10)

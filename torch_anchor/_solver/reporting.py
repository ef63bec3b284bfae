"""The progress bar and the TensorBoard curves of a run."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch

from .._monitor.monitor import Monitor
from .game import Game
from .rule import Rule
from .run import Run, length

_EVERY = 10  # iterations of the rule


def show_progress(stack: contextlib.ExitStack, run: Run) -> Callable[[], None]:
    """Open a bar until the stack closes. Returns what brings it up to date."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm. Install it with pip install tqdm, or "
            'pip install ".[examples]" in a clone of torch_anchor.'
        ) from error
    bar = stack.enter_context(tqdm(desc="solving", unit=" gradients"))

    def update() -> None:
        bar.set_postfix_str(f"residual {run.residual:.2e}", refresh=False)
        bar.update(run.evaluations - bar.n)

    stack.callback(update)
    return update


class Curves(torch.optim.Optimizer):
    """Stands in for an optimizer, so that `Monitor` draws the rule's points and residuals."""

    def __init__(self, stack: contextlib.ExitStack, game: Game, writer: Any) -> None:
        self._space, self._calls = game.space, 0
        copies = {
            t: torch.zeros(n, dtype=game.space.dtype, device=game.space.device)
            for t, n in zip(game.moving, game.space.sizes, strict=True)
        }
        self._copies = list(copies.values())
        groups = [
            {"params": [copies[t] for t in tensors if t in copies], "player": name}
            for name, tensors in game.players.items()
        ]
        super().__init__([group for group in groups if group["params"]], {"lr": 0.0})
        self._monitor = stack.enter_context(Monitor(self, writer, every=_EVERY))
        self._anchor: torch.Tensor | None = None

    def step(self, closure: Any = None) -> Any:
        self.param_groups[0]["iteration"] += 1

    def record(self, rule: Rule) -> None:
        """Count an iteration, and write every tenth."""
        iteration, self._calls = self._calls, self._calls + 1
        if iteration % _EVERY:
            return
        parts = (vector.split(self._space.sizes) for vector in (rule.point.z, rule.point.f))
        for copy, z, f in zip(self._copies, *parts, strict=True):
            copy.copy_(z).grad = f
        self.param_groups[0].update(lr=rule.search.step, iteration=iteration)
        self.step()
        last, self._anchor = rule.anchor if self._anchor is None else self._anchor, rule.anchor
        scalars = {
            "anchor/distance": length(rule.point.z - rule.anchor),
            "anchor/drift": length(rule.anchor - last),
            "anchor/restarts": rule.restarts,
        }
        steps = {"size": rule.search.step, "beta": rule.search.beta, "gamma": 0.0}
        for suffix in ("", *(f"/{group['player']}" for group in self.param_groups)):
            scalars |= {f"step/{name}{suffix}": value for name, value in steps.items()}
        del scalars["step/size"]  # the monitor has written it
        self._monitor._write(scalars, iteration)

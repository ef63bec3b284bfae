"""One call from a game to its solution."""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.options import Group
from .._engine import shards
from .._methods.feg import FEG
from .._methods.step_search import Search
from .._monitor.monitor import Monitor
from .._saddle.operator import Closure, SaddleOperator
from ..constraints import Constraint
from ..problems import Problem
from .stopping import Referee

Constraints = Constraint | Sequence[Constraint | None] | None


@dataclasses.dataclass(frozen=True)
class SolveResult:
    """What `solve` found.

    Attributes:
        solution: The point with the smallest residual, always feasible. It is shaped like
            ``start`` for a plain operator, and is the flat vector of all weights otherwise.
        residual: ‖G‖ there, less what the constraints push back with.
        evaluations: The number of times that G was evaluated.
        status: ``"converged"``, ``"no_solution"``, ``"diverged"``, ``"not_finite"``, ``"stalled"``
            or ``"max_evaluations"``.
        message: The status in words, with what to try next.
        history: (evaluations, residual) each time that the residual had fallen by 1%.
    """

    solution: Tensor
    residual: float
    evaluations: int
    status: str
    message: str
    history: list[tuple[int, float]] = dataclasses.field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the residual is within the tolerance."""
        return self.status == "converged"


def solve(
    game: Problem | SaddleOperator | Callable[[Tensor], Tensor],
    tolerance: float = 1e-6,
    *,
    closure: Closure | None = None,
    start: Tensor | Sequence[Any] | float | None = None,
    constraints: Constraints = None,
    max_evaluations: int = 1_000_000,
    progress: bool = False,
    monitor: Any = None,
) -> SolveResult:
    """Solve a game with exact gradients, by ``FEG(params, restart="adaptive")``.

    The game's weights are the start, and are left at the best point seen, even after an exception.
    A run that fails does not raise: read ``converged`` or ``status`` of the result.

    Args:
        game: A `Problem`, a `SaddleOperator` with ``closure``, or a function G(z) with ``start``.
        tolerance: Stop once the residual's norm is at most this, in the units of G.
        closure: Returns the objective of a `SaddleOperator`, or its two losses.
        start: Where a plain operator starts. It is copied.
        constraints: One for a plain operator, or a pair for the players of a `SaddleOperator`.
            A `Problem` brings its own.
        max_evaluations: The most evaluations of G to spend.
        progress: Show a progress bar, which needs tqdm.
        monitor: A folder or a ``SummaryWriter`` for the curves of `Monitor`.
    """
    if not (isinstance(tolerance, numbers.Real) and 0 <= tolerance < math.inf):
        raise ValueError(
            f"solve got tolerance={tolerance!r}. Set it to a finite number, zero or more. "
            "(A closure or a start goes in by keyword.)"
        )
    if not (isinstance(max_evaluations, numbers.Real) and max_evaluations >= 1):
        raise ValueError(f"solve got max_evaluations={max_evaluations!r}. Set it to 1 or more.")
    groups, evaluate = _prepare(game, closure, start, constraints)
    optimizer = FEG(groups, restart="adaptive")
    params = [param for group in groups for param in group["params"]]

    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(_progress_bar()) if progress else None
        if monitor is not None:
            stack.enter_context(Monitor(optimizer, monitor, every=10, quiet=True))
        constrained = _make_feasible(optimizer.param_groups)
        best = [param.detach().clone() for param in params]
        stack.callback(_copy, params, best)
        referee = Referee(tolerance, max_evaluations, _flat(best).norm().item())
        while referee.status is None:
            judged = optimizer.phase == 0
            evaluate()
            referee.evaluations += 1
            if referee.evaluations == 1 and not shards.gradients_are_finite(params):
                referee.fail_at_start()
                break
            optimizer.step()
            # At the start nothing is known yet of how the constraints push back.
            if judged and not (constrained and referee.evaluations == 1):
                search = Search(*optimizer.param_groups[0]["search"])
                if referee.watch(search):
                    _copy(best, [optimizer.state[param]["iterate"] for param in params])
            referee.check_budget()
            if bar is not None:
                bar.set_postfix_str(f"residual {referee.best:.2e}", refresh=False)
                bar.update()

    solution = _flat(best) if start is None else best[0]
    return SolveResult(
        solution,
        referee.best,
        referee.evaluations,
        referee.status,
        referee.message,
        referee.history,
    )


def _prepare(
    game: Any, closure: Closure | None, start: Any, constraints: Constraints
) -> tuple[list[Group], Callable[[], Any]]:
    """The game's parameter groups, and a function that writes their gradients."""
    given = {"closure": closure, "start": start, "constraints": constraints}
    if isinstance(game, Problem):
        _expect("a Problem", given, None)
        return game.param_groups(), game.backward
    if isinstance(game, SaddleOperator):
        _expect("a SaddleOperator", given, "closure")
        pair = (None, None) if constraints is None else constraints
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise ValueError(
                f"solve got constraints={constraints!r} for two players. Give a pair, with None "
                "for a player that has no constraint."
            )
        groups = game.param_groups(*({"constraint": constraint} for constraint in pair))
        return groups, lambda: _backward(game, closure)
    if not callable(game):
        raise TypeError(
            f"solve got a {type(game).__name__} as its game. Pass a Problem (MatrixGame takes a "
            "payoff matrix), a SaddleOperator with closure=, or a function G(z) with start=."
        )
    _expect("a plain operator", given, "start")
    listed = constraints if isinstance(constraints, Sequence) else [constraints]
    start = start.detach() if isinstance(start, Tensor) else start
    problem = Problem(start, operator=game, constraints=listed)
    return problem.param_groups(), problem.backward


def _expect(kind: str, given: dict[str, Any], needed: str | None) -> None:
    if needed and given[needed] is None:
        raise TypeError(f"solve got {kind} and no {needed}. Pass {needed}= as well.")
    for name, value in given.items():
        if value is not None and not (needed and name in (needed, "constraints")):
            raise TypeError(f"solve got {name}= with {kind}, which has no use for it. Remove it.")


def _backward(game: SaddleOperator, closure: Any) -> None:
    for param in game.parameters():
        param.grad = None
    try:
        game.backward(closure)
    except FloatingPointError:  # a trial went too far: the search will step back
        for param in game.parameters():
            param.grad = torch.full_like(param, math.nan) if param.requires_grad else None
    if all(param.grad is None for param in game.parameters()):
        raise ValueError(
            "solve got no gradient for any parameter of the game. Compute the loss from the "
            "players' parameters, and set requires_grad on them."
        )


@torch.no_grad()
def _make_feasible(groups: list[Group]) -> bool:
    """Move the start into its constraints, and return whether there are any."""
    pairs = [(p, g["constraint"]) for g in groups for p in g["params"] if g["constraint"]]
    _copy(
        [p for p, _ in pairs],
        [shards.spread_like(c(shards.gathered(p), 0.0), p) for p, c in pairs],
    )
    return bool(pairs)


@torch.no_grad()
def _copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([shards.gathered(tensor).flatten() for tensor in tensors])


def _progress_bar() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm. Install it with pip install tqdm, or "
            'pip install ".[examples]" in a clone of torch_anchor.'
        ) from error
    return tqdm(desc="solving", unit=" gradients")

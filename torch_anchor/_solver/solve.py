"""One call from a game to its solution."""

import contextlib
import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._saddle.operator import Closure, SaddleOperator
from ..constraints import Constraint
from ..problems import Problem
from . import implicit, reporting
from .games.arguments import game_of, is_second_player
from .games.function import FunctionGame
from .goal import Goal
from .modes import Modes
from .run import Run
from .stages import Stages

Constraints = Constraint | Sequence[Any] | Mapping[Tensor, Constraint | None] | None


@dataclasses.dataclass(frozen=True)
class SolveResult:
    """What `solve` found.

    Attributes:
        solution: The point with the smallest residual, always feasible. It is shaped like
            ``start`` if that is one tensor, and is the flat vector of all weights otherwise.
        residual: ‖G + n‖ there, where n is a normal of the constraints. With ``batch_dim`` it is
            that of the worst game.
        evaluations: The number of times that G was evaluated, probes included.
        status: ``"converged"``, ``"no_solution"``, ``"diverged"``, ``"not_finite"``, ``"stalled"``
            or ``"max_evaluations"``. A batch has converged if every game has, and otherwise has
            the first of these that a game has.
        message: The status in words, with what to try next.
        history: (evaluations, residual) each time that the residual had fallen by 1%.
        parts: The solution as one tensor for each of the game's, in their shapes.
        statuses: That of each game along ``batch_dim``, or of the one game.
        residuals: Likewise.

    Examples:
        >>> start = torch.zeros(2), torch.zeros(2)
        >>> result = solve(lambda x, y: (x + y - 3, y - x - 1), start=start)
        >>> result.status, result.parts
        ('converged', (tensor([1., 1.]), tensor([2., 2.])))
    """

    solution: Tensor
    residual: float
    evaluations: int
    status: str
    message: str
    history: list[tuple[int, float]] = dataclasses.field(repr=False)
    parts: tuple[Tensor, ...] = dataclasses.field(default=(), repr=False)
    statuses: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    residuals: tuple[float, ...] = dataclasses.field(default=(), repr=False)

    @property
    def converged(self) -> bool:
        """Whether the residual is within the tolerance."""
        return self.status == "converged"


@torch.compiler.disable  # each step depends on the numbers that the last has given
def solve(
    game: Problem | SaddleOperator | Callable[..., Any] | Sequence[Any] | Tensor,
    tolerance: float | torch.nn.Module | Tensor | None = None,
    *,
    closure: Closure | None = None,
    start: Any = None,
    constraints: Constraints = None,
    relative_tolerance: float | None = None,
    batch_dim: int | None = None,
    differentiable: bool = False,
    max_evaluations: int = 1_000_000,
    progress: bool = False,
    monitor: Any = None,
) -> SolveResult:
    """Solve a game with exact gradients, with nothing to tune.

    It runs FEG with a step search, rescales the variables, and tries Newton's method on the way.
    The game's weights are the start, and are left at the best point seen, even after an exception.
    A run that fails does not raise: read ``converged`` or ``status`` of the result.
    A function is tried with tensors first, and with arrays if that fails or returns an array.

    Args:
        game: A `Problem`; a function G(z) of tensors or NumPy arrays, with ``start``; or, with
            ``closure``, a `SaddleOperator` or a list of players, each a module or tensors. Two
            players can also be given as ``solve(first, second, closure=...)``.
        tolerance: Stop once the residual's norm is at most this, in the units of G. With neither
            tolerance given it is 1e-6, and each row must also be within 1e-6 of its own terms, so
            that no unit matters. A run that reaches its rounding error first has converged too.
        closure: Returns a loss for each player, or one objective that the second of two maximises.
        start: Where a function starts: one tensor, array or list, or a tuple of several tensors.
            It is copied, and becomes float64 unless it is a floating tensor. Arrays of one shape in
            a tuple are players if G takes or returns a part for each, and otherwise rows of one.
        constraints: One for each tensor of ``start``, or for each player or each of their tensors,
            as a list or as a dict by tensor. A `Problem` brings its own.
        relative_tolerance: Stop once the residual is at most this share of that at the start.
        batch_dim: The axis of every tensor along which independent games are stacked. Each game
            then has its own tolerance, status and `Ball`.
        differentiable: Give the solution a gradient with respect to the tensors that G and the
            constraints use. The default tolerance is then 1e-12.
        max_evaluations: The most evaluations of G to spend.
        progress: Show a progress bar, which needs tqdm.
        monitor: A folder or a ``SummaryWriter`` for the curves of `Monitor`.

    Examples:
        >>> from torch_anchor import NonNegative
        >>> def G(z):  # maximise x subject to x <= 100,000, with the multiplier y
        ...     x, y = z
        ...     return torch.stack([y - 1, 1e5 - x])
        >>> solve(G, start=[0, 0], constraints=NonNegative()).solution.round().tolist()
        [100000.0, 1.0]
    """
    if start is None and is_second_player(game, tolerance):
        game, tolerance = [game, tolerance], None
    goal = Goal(
        _checked("tolerance", tolerance),
        _checked("relative_tolerance", relative_tolerance),
        differentiable,
    )
    if not (isinstance(max_evaluations, numbers.Real) and max_evaluations >= 1):
        raise ValueError(f"solve got max_evaluations={max_evaluations!r}. Set it to 1 or more.")
    if not isinstance(differentiable, bool):
        raise TypeError(f"solve got differentiable={differentiable!r}. Set it to True or False.")
    modes = Modes()
    with modes.suspended(), contextlib.ExitStack() as stack:
        subject = game_of(game, closure, start, constraints, batch_dim)
        subject.allow(modes.fallbacks())
        run = Run(subject, goal, max_evaluations)
        if warning := reporting.size_warning(run):
            warnings.warn(warning, stacklevel=3)
        if progress:
            run.after_evaluation = reporting.show_progress(stack, run)
        stages = Stages(
            run, None if monitor is None else reporting.Curves(stack, subject, monitor).record
        )
        try:
            stages.run()
        finally:
            subject.place(run.in_game(run.best.z))
        status, message = reporting.summary(run, stages.caveats)
        parts = subject.values()
        if differentiable and modes.records_gradients and run.residuals.isfinite().any():
            z = implicit.attach(run, stages.games, message)
            attached = dict(zip(subject.moving, subject.space.split(z), strict=True))
            parts = [attached.get(t, part) for t, part in zip(subject.tensors, parts, strict=True)]
        solution = torch.cat([part.flatten().to(parts[0].device) for part in parts])
    for caveat in stages.caveats:
        warnings.warn(caveat, stacklevel=3)
    return SolveResult(
        solution.view(subject.shape) if isinstance(subject, FunctionGame) else solution,
        run.residuals.max().item(),
        run.total,
        status,
        message,
        run.history,
        tuple(parts),
        tuple(termination.status for termination in run.terminations),
        tuple(run.residuals.tolist()),
    )


def _checked(name: str, tolerance: Any) -> float | None:
    if tolerance is None:
        return None
    if not (isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < math.inf):
        raise ValueError(
            f"solve got {name}={tolerance!r}. Set it to a finite number, zero or more. "
            "(A closure or a start goes in by keyword.)"
        )
    return float(tolerance)

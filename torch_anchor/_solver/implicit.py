"""Gradients through a solution, by the implicit function theorem.

A solution is a zero of R(z, θ) = z − prox(z − s·G(z, θ)), for any steps s. So a loss with the
gradient v at z has the gradient −wᵀ ∂R/∂θ, where (∂R/∂z)ᵀ w = v.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..constraints import traced
from .accelerators.gmres import basis_size, gmres
from .games.game import Game, whole
from .games.space import Space, length
from .modes import Modes
from .newton.equilibration import equilibrate
from .newton.pattern import Pattern, every_slot
from .run import UNDEFINED, Run

_WIDEST, _MOST_ENTRIES = 1024, 1 << 22  # of the games that are solved directly
_MOST_PRODUCTS, _FEWEST_VECTORS = 20_000, 20  # of GMRES
_NO_GAIN = 0.999  # of its residual
_ROUNDING = 10  # epsilons
_MISMATCH, _PROBE_SIZES = (
    0.01,
    10,
)  # the share of a difference of G that autograd may miss, at least
_ERROR_BARS = 3  # of that difference

_UNRELIABLE = "The gradient through solve is not reliable: "


def attach(run: Run, games: Tensor | None, message: str) -> Tensor:
    """Return the solution, with a graph to whatever G and the constraints use."""
    game, steps = run.game, _steps(run)
    tensors, constraints = game.moving, list(map(traced, game.constraints))
    space = Space(list(map(whole, tensors)), constraints, game.space.batch_dim)
    differences = _differences(game, run.in_game(run.best.z))
    z, g = space.join(tensors), game.trace()
    if not _autograd_agrees(game, g, steps, *differences):
        advice = "Look for a detach(), an item() or a gradient without create_graph=True."
        warnings.warn(f"{_UNRELIABLE}autograd misses a part of G's slope. {advice}", stacklevel=4)
    gap = z - space.prox(z - steps * g, steps) if space.constrained else steps * g
    scale, epsilon = steps**0.5, game.space.epsilon
    if games is None:
        games = space.by_game(torch.arange(len(z), device=z.device))
    pairs = zip(run.terminations, run.is_near_rounding, strict=True)
    is_solved = all(
        termination.status == "converged" or is_near_rounding
        for termination, is_near_rounding in pairs
    )

    def transposed(w: Tensor) -> Tensor:
        return scale * _pulled_back(game, gap, w / scale)

    def pull_back(v: Tensor) -> Tensor:
        with Modes().suspended(), torch.no_grad():
            w, share = _solve_linear(transposed, scale * v, games, epsilon)
        if not is_solved:
            warnings.warn(_UNRELIABLE + message, stacklevel=2)
        elif not share <= epsilon ** (1 / 3):
            warnings.warn(
                f"{_UNRELIABLE}its linear system is left with {share:.1e} of its residual. The "
                "solution may not be unique: add a small strongly convex term to each loss.",
                stacklevel=2,
            )
        return _FirstOnly.apply(-w / scale, gap, v)

    if not gap.requires_grad:
        return z.detach()
    # The last term cancels what reaches the game's own tensors through the gap.
    return _Implicit.apply(gap, z.detach(), pull_back) + (z - z.detach())


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gap: Tensor, z: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.pull_back = pull_back
        return z.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None, None]:
        return ctx.pull_back(v), None, None


class _FirstOnly(torch.autograd.Function):
    """Unlike ``once_differentiable``, this lies on every path to the data, so none can skip it."""

    @staticmethod
    def forward(ctx: Any, w: Tensor, *sources: Tensor) -> Tensor:
        return w.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> NoReturn:
        raise NotImplementedError(
            "solve has first derivatives only. Take differences of them, or unroll an optimizer."
        )


def _steps(run: Run) -> Tensor | float:
    """Return step sizes that suit G's slope, as far as the run has measured it."""
    if run.scaling.scale is not None and not run.logarithms:
        return run.game.space.tie(run.scaling.scale**2)
    return 1 / run.slope if 0 < run.slope < math.inf else 1.0


def _pulled_back(game: Game, value: Tensor, weights: Tensor) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(value)
    options: dict[str, Any] = {"retain_graph": True, "materialize_grads": True}
    return game.space.join(torch.autograd.grad(value, game.moving, weights, **options))


def _differences(game: Game, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a short move from z, with G half way and at its end."""
    space = game.space
    sizes = z.abs().where(z != 0, space.typical(z))
    end = space.retract(z + space.epsilon ** (1 / 3) * sizes * space.noise())
    try:
        return end - z, game.evaluate(z.lerp(end, 0.5)), game.evaluate(end)
    except UNDEFINED:
        return end - z, math.nan * z, math.nan * z
    finally:
        game.place(z)


def _autograd_agrees(
    game: Game, g: Tensor, steps: Tensor | float, move: Tensor, half_way: Tensor, at_end: Tensor
) -> bool:
    """Tell whether autograd matches the finite differences, in one random sum of G's rows."""
    space, weights = game.space, steps**0.5 * game.space.noise()
    slope = torch.dot(_pulled_back(game, g, weights), move)
    change, bend = weights * (at_end - g.detach()), weights * (at_end - 2 * half_way + g.detach())
    share = max(_MISMATCH, _PROBE_SIZES * space.epsilon ** (1 / 3))
    uncertainty = share * length(change) + _ERROR_BARS * 2 * length(bend)
    uncertainty += _ROUNDING * space.epsilon * length(weights * at_end)
    return not (change.sum() - 2 * bend.sum() - slope).abs() > uncertainty


def _solve_linear(
    multiply: Callable[[Tensor], Tensor], target: Tensor, games: Tensor, epsilon: float
) -> tuple[Tensor, float]:
    """Return a solution and its relative residual. Small games are solved directly."""
    w, norm = torch.zeros_like(target), length(target)
    if not norm:
        return w, 0.0
    if games.shape[1] <= _WIDEST and games.numel() * games.shape[1] <= _MOST_ENTRIES:
        one = target.new_ones(())
        columns = [multiply(w.index_put((places,), one))[games] for places in games.T]
        matrices = torch.stack(columns, -1).cpu().double().nan_to_num(0, 0, 0)
        right = target[games].cpu().double()[..., None]
        pattern = Pattern(games.shape[1], *every_slot(games.shape[1]))
        scale = equilibrate(pattern, matrices.abs().flatten(1), 0 * right[..., 0])[..., None]
        # Least squares, since a solution that is not unique leaves the matrix singular.
        found = torch.linalg.lstsq(
            matrices * scale * scale.mT, right * scale, rcond=_ROUNDING * epsilon, driver="gelsd"
        )
        w[games] = (found.solution * scale)[..., 0].to(w.dtype).to(w.device)
    rest, size = target - multiply(w), max(_FEWEST_VECTORS, basis_size(len(target)))
    for _ in range(_MOST_PRODUCTS // size):
        enough = epsilon**0.75 * norm / (length(rest) or norm * epsilon)
        found_so_far = list(gmres(multiply, rest, size, enough)) if enough < 1 else []
        if not found_so_far:
            break
        better = w + found_so_far[-1].solution
        left = target - multiply(better)
        if not length(left) < _NO_GAIN * length(rest):
            break
        w, rest = better, left
    return w, length(rest) / norm

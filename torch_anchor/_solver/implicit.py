"""Gradients through a solution, by the implicit function theorem.

A solution is a zero of R(z, θ) = z − prox(z − s·G(z, θ)), for any steps s. So a loss with the
gradient v at z has the gradient −wᵀ ∂R/∂θ, where (∂R/∂z)ᵀ w = v.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .games.game import Game
from .linear import basis_size, equilibrate, gmres
from .run import length

_WIDEST, _MOST_ENTRIES = 1024, 1 << 22
_MOST_PRODUCTS, _FEWEST_VECTORS = 20_000, 20


def attach(game: Game, steps: Tensor | float, games: Tensor | None, trouble: str) -> Tensor:
    """The game's z, with a graph to whatever G uses. A backward pass warns of any ``trouble``."""
    space, tensors = game.space, game.moving
    z, g = space.join(tensors), space.join(game.trace())
    gap = z - space.prox(z - steps * g, steps) if space.constrained else steps * g
    scale = steps**0.5
    if games is None:
        games = torch.arange(len(z), device=z.device)[None] if space.batch is None else space.batch

    def transposed(w: Tensor) -> Tensor:
        parts = torch.autograd.grad(
            gap, tensors, w / scale, retain_graph=True, materialize_grads=True
        )
        return scale * space.join(parts)

    def pull_back(v: Tensor) -> Tensor:
        w, share = _solve_linear(transposed, scale * v, games, space.epsilon)
        if trouble or share > space.epsilon ** (1 / 3):
            reason = trouble or (
                f"its linear system is left with {share:.1e} of its residual. The solution may not "
                "be unique: add a small strongly convex term to each player's loss."
            )
            warnings.warn(f"The gradient through solve is not reliable: {reason}", stacklevel=2)
        return -w / scale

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
    @once_differentiable
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None, None]:
        return ctx.pull_back(v), None, None


def _solve_linear(
    multiply: Callable[[Tensor], Tensor], target: Tensor, games: Tensor, epsilon: float
) -> tuple[Tensor, float]:
    """A solution, and the share of the residual that is left. Small games are solved directly."""
    w, norm = torch.zeros_like(target), length(target)
    if not norm:
        return w, 0.0
    if games.shape[1] <= _WIDEST and games.numel() * games.shape[1] <= _MOST_ENTRIES:
        one = target.new_ones(())
        columns = [multiply(w.index_put((places,), one))[games] for places in games.T]
        matrices = torch.stack(columns, -1).cpu().double().nan_to_num(0, 0, 0)
        right = target[games].cpu().double()[..., None]
        scale = equilibrate(matrices.abs(), torch.zeros_like(right[..., 0]))[..., None]
        # Least squares, since a solution that is not unique leaves the matrix singular.
        found = torch.linalg.lstsq(
            matrices * scale * scale.mT, right * scale, rcond=10 * epsilon, driver="gelsd"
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
        if not length(left) < 0.999 * length(rest):
            break
        w, rest = better, left
    return w, length(rest) / norm

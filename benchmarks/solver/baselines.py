"""Projected extragradient and optimistic descent, and the search for their best step.

They are bare tensor loops, with one row for each step size, so that a whole grid costs little
more than one run and no optimizer machinery slows them down.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_anchor.problems import Problem

REDUCTION = 1e-6  # of the residual's norm, so 1e-12 of its square


class Run(NamedTuple):
    step_size: float
    evaluations: int
    finished: bool
    residual: float


def project(game: Problem, z: Tensor, step: float = 1.0) -> Tensor:
    if not any(game.constraints):
        return z
    parts = zip(game.constraints, game.split(z), strict=True)
    moved = [part if onto is None else onto(part, step) for onto, part in parts]
    return torch.cat([part.flatten(z.dim() - 1) for part in moved], -1)


def first_residual(game: Problem) -> float:
    """The norm of G at the start, less the part that the constraints cancel."""
    z, tiny = game.point(), 1e-6
    return (z - project(game, z - tiny * game.operator(z), tiny)).norm().item() / tiny


def extragradient(game: Problem, step: Tensor, z: Tensor, now: Tensor, _: Tensor) -> Tensor:
    return game.operator(project(game, z - step * now))


def optimistic(game: Problem, step: Tensor, z: Tensor, now: Tensor, before: Tensor) -> Tensor:
    return 2 * now - before


# Each method's direction, and its evaluations an iteration.
METHODS: dict[str, tuple[Callable[..., Tensor], int]] = {
    "extragradient": (extragradient, 2),
    "optimistic": (optimistic, 1),
}


def race(game: Problem, method: str, step_sizes: Tensor, cap: int) -> Run:
    """Run every step size at once. Return the first to finish, or the best at the cap.

    Rows that blow up are dropped. Where rows are dear (constraints, or over 300 variables) the
    worse half also goes at each doubling from 4,096 iterations on, down to three rows.
    """
    direction, cost = METHODS[method]
    start, target = game.point(), REDUCTION * first_residual(game)
    dear = len(start) > 300 or any(game.constraints)
    step = step_sizes[:, None]
    z = start.repeat(len(step), 1)
    now = before = game.operator(z)
    best = torch.full_like(step_sizes, math.inf)
    for iteration in itertools.count(1):
        move = direction(game, step, z, now, before)
        unprojected = z - step * move
        z = project(game, unprojected)
        now, before = game.operator(z), now
        residual = (now if z is unprojected else now + (unprojected - z) / step).norm(dim=-1)
        evaluations = 1 + cost * iteration
        best = torch.fmin(best, residual)
        least = best.min().item()
        if least <= target:
            done = best <= target
            if game.solution is not None:
                # G also vanishes far out in the Dirac GAN, where a huge step lands at once.
                done &= (z - game.solution).norm(dim=-1) < (start - game.solution).norm() / 100
            if done.any():
                return Run(step[done][0].item(), evaluations, True, least)
            best[best <= target] = math.inf
        if evaluations >= cap:
            break
        if iteration % 256 == 0:
            keep = (residual < 1e6 * target / REDUCTION).nonzero()[:, 0]
            if len(keep) == 0:
                break
            if dear and iteration >= 4096 and iteration.bit_count() == 1:
                keep = keep[best[keep].argsort()[: max(3, len(keep) // 2)]]
            step, z, now, before, best = (rows[keep] for rows in (step, z, now, before, best))
    return Run(step[best.argmin()].item(), cap, False, least)


def tune(game: Problem, method: str, cap: int) -> Run:
    """Search steps from 1/(16R) to 256/R a factor √2 apart, then 4% apart around the winner."""
    unit = 1 / (game.lipschitz or 1.0)
    coarse = race(game, method, unit * 2 ** torch.arange(-4, 8.1, 0.5).double(), cap)
    if coarse.residual > 100 * REDUCTION * first_residual(game):
        return coarse  # too far from finishing for a nearby step to get there
    nearby = coarse.step_size * 2 ** (torch.arange(-7, 8).double() / 16)
    return race(game, method, nearby, cap)

"""Whether a player could gain by leaving a point at which its residual vanishes."""

from typing import NamedTuple

import torch
from torch import Tensor

from .run import Run

_SHARE_OF_RUN, _MOST_PROBES = 10, 10  # the run's evaluations over these, and those for one player
_SIGNIFICANT = 20  # probe sizes: the share of G's response that a curvature must exceed
_ROUNDING = 16  # epsilons
_DOMINANT = 10  # how far the curvature must outweigh what is left of the residual
_FARTHER = 10  # the probe that confirms it, over the first. Noise would not grow with it.
_DEPARTURE = 0.01  # of the typical size, unless that probe is longer


class Descent(NamedTuple):
    games: Tensor
    player: str
    z: Tensor
    """A point some way down."""


def find_descent(run: Run, games: Tensor) -> Descent | None:
    """Probe each player's loss at the best point, in its own variables, along its constraints."""
    found: Descent | None = None
    players = run.game.places
    probes = _MOST_PROBES if run.game.has_losses else run.total // (_SHARE_OF_RUN * len(players))
    sizes = run.space.typical(run.best.z.abs().maximum(run.scaling.origin.abs()), run.scaling.scale)
    steps = run.space.tie(torch.cat([_holding_steps(run, sizes, own) for own in players.values()]))
    for name, own in players.items():
        mine = torch.zeros_like(sizes)
        mine[own] = sizes[own]
        most = max(1, min(probes, _MOST_PROBES, (own.stop - own.start) // run.space.count))
        falls, z = _search(run, games, mine, steps, most)
        if falls.any():
            z = z.where(run.space.spread(falls), found.z if found else run.best.z)
            found = Descent(falls | found.games if found else falls, name, z)
            games = games & ~falls
    return found


def _holding_steps(run: Run, sizes: Tensor, own: slice) -> Tensor:
    """Return steps at which a player's G outweighs a probe, so that active bounds stay active."""
    space, is_mine = run.space, torch.zeros_like(sizes)
    is_mine[own] = 1
    steps = space.spread(space.norms(sizes * is_mine) / space.norms(run.best.g * is_mine))
    limit = torch.finfo(sizes.dtype).max ** 0.5
    return steps.nan_to_num(1, 1).clamp(1 / limit, limit).expand_as(sizes)[own]


def _search(
    run: Run, games: Tensor, sizes: Tensor, steps: Tensor, probes: int
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients meet negative curvature as soon as their directions span any."""
    space, (z, g, f) = run.space, run.best
    probe_size, is_mine = space.epsilon ** (1 / 3), sizes > 0
    centre = z - steps * (g - f)  # the prox takes it back to z, and holds what is on a bound
    rounding = _ROUNDING * space.epsilon * (g.abs() + space.constrained * z.abs() / steps)
    rest = direction = space.noise() * is_mine
    falls, way, response = torch.zeros_like(games), torch.zeros_like(z), 0 * z

    def probe(move: Tensor) -> tuple[Tensor, Tensor]:
        point = run.step(centre + move, steps)
        return (point.f - f) * is_mine, run.in_game(point.z) - run.in_game(z)

    for _ in range(probes):
        if not games.any():
            break
        shrink = space.spread(probe_size / space.by_game(direction).abs().amax(1).cpu().double())
        move = (direction * shrink * sizes).nan_to_num(0, 0, 0)
        change, moved = probe(move)
        curvature, response = space.sums(change * moved), response.maximum(change.abs())
        uncertainty = (
            min(_SIGNIFICANT * probe_size, 0.5) * response
            + rounding
            + _DOMINANT * probe_size * f.abs()
        )
        is_negative = games & (curvature < -space.sums(uncertainty * moved.abs()))
        if is_negative.any():
            is_negative &= (
                space.sums(torch.mul(*probe(_FARTHER * move))) < _FARTHER**2 / 2 * curvature
            )
            way = move.where(space.spread(is_negative), way)
            falls = falls | is_negative
        games = games & (curvature > 0)
        image, square = change * sizes / shrink, space.sums(rest.square())
        rest = rest - space.spread(square / space.sums(direction * image)) * image
        direction = rest + space.spread(space.sums(rest.square()) / square) * direction
    return falls, space.prox(centre + max(_FARTHER, _DEPARTURE / probe_size) * way, steps)

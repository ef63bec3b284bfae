"""Which kind of Jacobian a game gets, and when Newton's method is worth its cost.

A cost is in evaluations that the run spends otherwise first. It covers the probes, and the time
of the algebra beside that of a cheap G.
"""

import contextlib
import importlib.util
import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..base_iteration import BaseIteration
from ..games.space import Point
from ..run import Run
from ..termination import TerminationChecks
from .jacobian import NotSymmetric
from .layout import Layout, Sparsity, full
from .newton import Newton
from .pattern import OutOfMemory

FEW = 32  # up to this many variables, a Jacobian costs no more than GMRES would
MOST_ENTRIES = 2048**2  # of the dense Jacobians of all games together
FEWEST_SPARSE, MOST_SPARSE = 512, 1 << 19  # variables
_PATIENCE, _AFTER_FAILURE = (
    2,
    2.5,
)  # an attempt's cost, and the run so far, over the wait for the next
_DENSE_COST = 1e-6  # for the cube of a game's width
_SPARSE_COST, _EXPENSIVE_EVALUATION = 5e-5, 4000  # for an operation, and the size that halves that
_ITERATIVE_WORK = 3e8  # operations of exact factors that take about as long as an iteration
_FIRST_BLOCKS, _WIDENING = 64, 4  # of the search for a pattern, and its factor after a failure
_BLOCK_COST, _SEARCH_COST = 9, 3  # for each first block, and for each later probe
_SMALL_MOVE = 0.01  # of the typical size


def has_scipy() -> bool:
    """Tell whether SciPy is there, in version 1.12 or later, which has the sparse arrays."""
    if importlib.util.find_spec("scipy") is None:
        return False
    return hasattr(importlib.import_module("scipy.sparse"), "eye_array")


def small_games(run: Run, point: Point) -> Tensor | None:
    """Return the places in z of each independent game, if their dense Jacobians fit."""
    space, count = run.space, len(point.z)
    if space.batch is not None:
        return space.batch if count * space.batch.shape[1] <= MOST_ENTRIES else None
    for axis, number in space.batch_candidates() if count > FEW else ():
        fits = count * (count // number) <= MOST_ENTRIES
        if fits and _independent(run, point, games := space.games_along(axis)):
            return games
    return torch.arange(count, device=space.device)[None] if count**2 <= MOST_ENTRIES else None


def schedule(
    run: Run, base: BaseIteration, checks: TerminationChecks, games: Tensor | None
) -> Iterator[float]:
    """Make attempts at Newton's method, and yield the evaluation at which the next is due."""
    count = len(base.point.z)
    if (games is None or len(games) == 1) and FEWEST_SPARSE < count <= MOST_SPARSE and has_scipy():
        with contextlib.suppress(OutOfMemory):  # The other methods need far less.
            yield from sparse_attempts(run, base, checks, widens=games is None)
    if games is not None:
        yield from dense_attempts(run, base, checks, games)


def dense_attempts(
    run: Run, base: BaseIteration, checks: TerminationChecks, games: Tensor
) -> Iterator[float]:
    (count, width), cost = games.shape, 0
    if width > FEW:
        yield (cost := _PATIENCE * width + int(_DENSE_COST * count * width**3))
    yield from _attempts_with_layout(
        run, base, checks, Layout(run.space, games, base.point.z, full(width)), cost
    )


def sparse_attempts(
    run: Run, base: BaseIteration, checks: TerminationChecks, widens: bool
) -> Iterator[float]:
    """Search for a sparsity pattern and use it. If ``widens``, retry with more probes."""
    from . import sparsity

    count, blocks = len(base.point.z), _FIRST_BLOCKS
    while True:
        yield _BLOCK_COST * blocks
        # A probe for each column may cost no more than the search would.
        is_last = _BLOCK_COST * blocks > count
        search = sparsity.Search(run, base.point, count if is_last and widens else blocks)
        if search.cost < math.inf:
            yield _SEARCH_COST * search.cost
            if found := search.finish():
                with contextlib.suppress(NotSymmetric):
                    # A kink can change the pattern, which the dense Jacobian does not mind.
                    yield from _attempts_with_pattern(
                        run, base, checks, found, None if widens else 1
                    )
        if is_last or not widens:
            return
        blocks *= _WIDENING


def _attempts_with_pattern(
    run: Run, base: BaseIteration, checks: TerminationChecks, found: Sparsity, most: int | None
) -> Iterator[float]:
    """Try an iterative solver first where exact factors are expensive, or too large."""
    from . import sparse_krylov, sparse_lu

    z = base.point.z
    everything = torch.arange(len(z), device=z.device)[None]
    exact = Layout(run.space, everything, z, found)
    assert isinstance(exact.pattern, sparse_lu.SparsePattern)
    work, fits = exact.pattern.work, exact.pattern.work <= sparse_lu.MOST_WORK

    def cost(work: float) -> int:
        algebra = _SPARSE_COST * work / (1 + len(z) / _EXPENSIVE_EVALUATION)
        return _PATIENCE * len(exact.probes) + int(algebra)

    if work > _PATIENCE * _ITERATIVE_WORK:
        yield cost(_ITERATIVE_WORK)
        iterative = found._replace(kind=sparse_krylov.IterativePattern)
        layout = Layout(run.space, everything, z, iterative)
        iterative_attempts = _attempts_with_layout(run, base, checks, layout, cost(_ITERATIVE_WORK))
        if fits:
            next(iterative_attempts)
        else:
            yield from itertools.islice(iterative_attempts, most)
    if fits:
        yield cost(work)
        yield from itertools.islice(
            _attempts_with_layout(run, base, checks, exact, cost(work)), most
        )


def _attempts_with_layout(
    run: Run, base: BaseIteration, checks: TerminationChecks, layout: Layout, cost: int
) -> Iterator[float]:
    newton = Newton(run, checks, layout, is_free=not cost)
    while True:
        before = run.evaluations
        point = newton.attempt(base.point)
        if point.z.equal(base.point.z):
            yield _AFTER_FAILURE * run.evaluations + cost
            continue
        base.resume(point, base.metric)
        checks.check_floor(base)
        yield run.evaluations + max(_PATIENCE * (run.evaluations - before), before / 2, cost)


def _independent(run: Run, point: Point, games: Tensor) -> bool:
    """Tell whether the games are independent, with two probes for each bit of their numbers."""
    (z, g, _), space = point, run.space
    moved = space.retract(z + _SMALL_MOVE * space.inward_move(z, space.typical(z)))
    numbers = torch.arange(len(games), device=z.device)
    for bit, side in itertools.product(range((len(games) - 1).bit_length()), (0, 1)):
        still = games[(numbers >> bit) % 2 == side].flatten()
        if not run.evaluate(moved.index_put((still,), z[still]))[still].equal(g[still]):
            return False
    return True

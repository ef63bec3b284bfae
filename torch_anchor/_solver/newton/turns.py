"""Which kind of Jacobian a game gets, and when Newton's method is worth its price.

A price is in evaluations that the run spends otherwise first. It covers the probes, and the time
of the algebra beside that of a cheap G.
"""

import contextlib
import importlib.util
import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..games.space import Point
from ..moves.rule import Rule
from ..run import Run
from ..verdicts import Verdicts
from .jacobian import NotSymmetric
from .layout import Layout, Sparsity, full
from .newton import Newton

FEW = 32  # up to this many variables, a Jacobian costs no more than GMRES would
MOST_ENTRIES = 2048**2  # of the dense Jacobians of all games together
FEWEST_SPARSE, MOST_SPARSE = 512, 1 << 19  # variables
_PATIENCE, _AFTER_FAILURE = 2, 2.5  # a turn's cost, and the run so far, over the wait for the next
_DENSE_PRICE = 1e-6  # for the cube of a game's width
_SPARSE_PRICE, _DEAR_EVALUATION = 5e-5, 4000  # for an operation, and the size that halves that
_ITERATIVE_WORK = 3e8  # operations of exact factors that take about as long as an iteration
_FIRST_BLOCKS, _WIDENING = 64, 4  # of the search for a pattern, and its factor after a failure
_BLOCK_PRICE, _SEARCH_PRICE = 9, 3  # for each first block, and for each later probe
_SMALL_MOVE = 0.01  # of the typical size


def has_scipy() -> bool:
    return importlib.util.find_spec("scipy") is not None


def small_games(run: Run, point: Point) -> Tensor | None:
    """The places in z of each independent game, or None if their dense Jacobians are too large."""
    space, count = run.space, len(point.z)
    if space.batch is not None:
        return space.batch if count * space.batch.shape[1] <= MOST_ENTRIES else None
    for axis, number in space.batch_candidates() if count > FEW else ():
        fits = count * (count // number) <= MOST_ENTRIES
        if fits and _independent(run, point, games := space.games_along(axis)):
            return games
    return torch.arange(count, device=space.device)[None] if count**2 <= MOST_ENTRIES else None


def turns(run: Run, rule: Rule, verdicts: Verdicts, games: Tensor | None) -> Iterator[float]:
    """Take turns at Newton's method, and yield the evaluation at which the next is due."""
    count = len(rule.point.z)
    if (games is None or len(games) == 1) and FEWEST_SPARSE < count <= MOST_SPARSE and has_scipy():
        yield from sparse_turns(run, rule, verdicts, widens=games is None)
    if games is not None:
        yield from dense_turns(run, rule, verdicts, games)


def dense_turns(run: Run, rule: Rule, verdicts: Verdicts, games: Tensor) -> Iterator[float]:
    (count, width), price = games.shape, 0
    if width > FEW:
        yield (price := _PATIENCE * width + int(_DENSE_PRICE * count * width**3))
    yield from _attempts(
        run, rule, verdicts, Layout(run.space, games, rule.point.z, full(width)), price
    )


def sparse_turns(run: Run, rule: Rule, verdicts: Verdicts, widens: bool) -> Iterator[float]:
    """Ends if G proves too dense. If it ``widens``, it looks again."""
    from . import sparsity

    count, blocks = len(rule.point.z), _FIRST_BLOCKS
    while True:
        yield _BLOCK_PRICE * blocks
        # A probe for each column may cost no more than the search would.
        is_last = _BLOCK_PRICE * blocks > count
        search = sparsity.Search(run, rule.point, count if is_last and widens else blocks)
        if search.cost < math.inf:
            yield _SEARCH_PRICE * search.cost
            if found := search.finish():
                with contextlib.suppress(NotSymmetric):
                    # A kink can change the pattern, which the dense Jacobian does not mind.
                    yield from _sparse_attempts(run, rule, verdicts, found, None if widens else 1)
        if is_last or not widens:
            return
        blocks *= _WIDENING


def _sparse_attempts(
    run: Run, rule: Rule, verdicts: Verdicts, found: Sparsity, most: int | None
) -> Iterator[float]:
    """Where exact factors are dear, iteration goes first. Where they are too large, it goes on."""
    from . import sparse_krylov, sparse_lu

    z = rule.point.z
    everything = torch.arange(len(z), device=z.device)[None]
    exact = Layout(run.space, everything, z, found)
    assert isinstance(exact.pattern, sparse_lu.SparsePattern)
    work, fits = exact.pattern.work, exact.pattern.work <= sparse_lu.MOST_WORK

    def price(work: float) -> int:
        algebra = _SPARSE_PRICE * work / (1 + len(z) / _DEAR_EVALUATION)
        return _PATIENCE * len(exact.probes) + int(algebra)

    if work > _PATIENCE * _ITERATIVE_WORK:
        yield price(_ITERATIVE_WORK)
        iterative = found._replace(kind=sparse_krylov.IterativePattern)
        layout = Layout(run.space, everything, z, iterative)
        attempts = _attempts(run, rule, verdicts, layout, price(_ITERATIVE_WORK))
        if fits:
            next(attempts)
        else:
            yield from itertools.islice(attempts, most)
    if fits:
        yield price(work)
        yield from itertools.islice(_attempts(run, rule, verdicts, exact, price(work)), most)


def _attempts(
    run: Run, rule: Rule, verdicts: Verdicts, layout: Layout, price: int
) -> Iterator[float]:
    newton = Newton(run, verdicts, layout, is_free=not price)
    while True:
        before = run.evaluations
        point = newton.attempt(rule.point)
        if point.z.equal(rule.point.z):
            yield _AFTER_FAILURE * run.evaluations + price
            continue
        rule.resume(point, rule.metric)
        verdicts.check_floor(rule)
        yield run.evaluations + max(_PATIENCE * (run.evaluations - before), before / 2, price)


def _independent(run: Run, point: Point, games: Tensor) -> bool:
    """Any two games differ in a bit of their numbers, so one probe moves only the one of them."""
    (z, g, _), space = point, run.space
    moved = space.retract(z + _SMALL_MOVE * space.inward_move(z, space.typical(z)))
    numbers = torch.arange(len(games), device=z.device)
    for bit, side in itertools.product(range((len(games) - 1).bit_length()), (0, 1)):
        still = games[(numbers >> bit) % 2 == side].flatten()
        if not run.evaluate(moved.index_put((still,), z[still]))[still].equal(g[still]):
            return False
    return True

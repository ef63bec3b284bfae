"""A bound for every k under a moving anchor. The names are those of docs/reference/proof.md.

Everything is in units in which R = 1 and D = 1.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from .._anchored.core import sequences

HEAD = 100
"""The iterations that have multipliers of their own. One pair serves all the others."""

_LONGEST_STEPS = {0.0: 1.0, 1.0: 0.75, 2.0: 12**-0.5}  # that step 1 allows, by the method's decay
_PADDING = 1e-6  # of each multiplier and of the constant, far above their rounding error
_LADDER = 1.05  # between the values of ν that are tried for the tail
_MOST_NU = 1e3  # over α_∞
_FIRST_BS = (0.1, 0.2, 0.35, 0.5)  # over α_∞
_FIRST_MUS = (2.0, 3.0, 5.0)  # at 2, a descending anchor needs no ν
_FINEST = 1.005  # the last factor by which the search changes them


class Method(NamedTuple):
    """What the theorem needs to know of a run."""

    step: float
    """α_0, or FEG's s."""
    decay: float
    """That of its `StepRule`."""
    c0: float
    """Times K_G."""
    sign: float
    """1 if the anchor ascends, and −1 if it descends."""
    is_stale: bool
    """Whether the anchor moves along a G from elsewhere than the iterate, as Popov's may."""
    tau: float = 0.0
    """FEG's τ."""


class Proof(NamedTuple):
    """Multipliers for k = 0, …, `HEAD`, and what they prove. At 0 there is no ν to choose."""

    constant: float
    """C, for ‖G(z^k)‖² <= C/((k+1)(k+2)), or for FEG C/k²."""
    mu: float
    b: tuple[float, ...]
    nu: tuple[float, ...]
    tail_nu: float

    def weights(self, method: Method, k: int) -> tuple[float, float]:
        """b_k, and the product Π_k, so that (b_k·V_k + ‖z̄^k − z*‖²)/Π_k never rises."""
        nus = itertools.chain(self.nu[1:], itertools.repeat(self.tail_nu))
        factors = (1 + nu * move for nu, move in zip(nus, _moves(method.c0, k)[1:], strict=False))
        return self.b[min(k, HEAD)], math.prod(factors)


@functools.lru_cache
def prove(method: Method) -> Proof | None:
    """The least constant that a compass search over b and μ finds, if it finds any."""
    longest = _LONGEST_STEPS[method.decay] * (1 + 1e-12)
    if not (method.step > 0 and (method.step if method.decay else method.tau) <= longest):
        return None
    slopes, least_step = _slopes(method)
    moves = _moves(method.c0, HEAD)

    def best_of(choices: Iterable[tuple[float, float]]) -> Proof | None:
        proofs = (_attempt(method, slopes, moves, least_step, b, mu) for b, mu in choices)
        return min(filter(None, proofs), key=lambda proof: proof.constant, default=None)

    best, factor = best_of((b * least_step, mu) for b in _FIRST_BS for mu in _FIRST_MUS), 2.0
    while best and factor > _FINEST:
        changes = itertools.product((1 / factor, 1, factor), repeat=2)
        better = best_of((best.b[-1] * x, best.mu * y) for x, y in changes)
        if better and better.constant < best.constant:
            best = better
        else:
            factor **= 0.5
    return best


def _attempt(
    method: Method, slopes: list[float], moves: list[float], least_step: float, b: float, mu: float
) -> Proof | None:
    """Go back from b at the end of the head, with the least ν at each step."""
    rest = 1 / (method.c0 * sequences.C_LIMIT) - 1 / method.c0 - sum(moves)  # all later moves
    tail_nu = 1 / least_step
    while any(_least_nu(method, b, tail_nu * b, least_step, move) > tail_nu for move in (0, rest)):
        tail_nu *= _LADDER
        if tail_nu > _MOST_NU / least_step:
            return None
    bs, nus = [b], []
    for k in range(HEAD, 0, -1):
        nus.append(_least_nu(method, bs[-1], mu, slopes[k], moves[k]))
        if nus[-1] == math.inf:
            return None
        bs.append((bs[-1] + mu * moves[k]) / (1 + nus[-1] * moves[k]))
    bs, nus = bs[::-1], [0.0, *nus[::-1]]

    def bound(budget: float, b: float, slope: float, k: int) -> float:
        widening = (k + 2) / (k + 1) if method.decay else 1
        return 4 * budget * widening / (b * (2 * slope - b)) if b < 2 * slope else math.inf

    budget, constant = 1 + bs[0] * method.step * bool(method.decay), 2.0 * bool(method.decay)
    for k in range(1, HEAD + 1):
        budget *= 1 + nus[k] * moves[k]
        constant = max(constant, bound(budget, bs[k], slopes[k], k))
    constant = max(constant, bound(budget * math.exp(tail_nu * rest), b, least_step, HEAD))
    proof = Proof(constant * (1 + _PADDING), mu, tuple(bs), tuple(nus), tail_nu)
    return proof if constant < math.inf else None


def _least_nu(method: Method, b: float, mu: float, slope: float, move: float) -> float:
    """The least ν at which the matrix of the second lemma has no negative eigenvalue."""
    sign, spare = method.sign, mu * slope / 2 * (1 - _PADDING) - move
    own, pull = spare + sign * b, sign + mu / 2
    if not method.is_stale:
        return pull**2 / own * (1 + _PADDING) if own > 0 else math.inf
    mixed = sign * b / 2 - move
    determinant = own * spare - mixed**2
    if min(own, determinant) <= 0:
        return math.inf
    return (pull**2 * spare - 2 * pull * sign * mixed + own) / determinant * (1 + _PADDING)


def _slopes(method: Method) -> tuple[list[float], float]:
    """s_k through the head, and a lower bound on α_∞."""
    if not method.decay:
        return [method.step] * (HEAD + 1), method.step
    slopes, step = [], method.step
    for k in range(HEAD + 1):
        slopes.append(step * (k + 2) / (k + 1))
        step *= sequences.step_factor(method.decay * step, k)
    # What the later factors lack of one is at most a telescoping sum.
    shortfall = (1 - sequences.step_factor(method.decay * step, HEAD)) * (HEAD + 1) * (HEAD + 3)
    return slopes, step * (1 - shortfall / (HEAD + 2))


def _moves(c0: float, last: int) -> list[float]:
    """Δ_k = γ_k/B_k, which is 1/c_k − 1/c_{k−1}."""
    moves, c = [0.0], c0
    for k in range(last):
        c *= sequences.c_factor(k)
        moves.append(sequences.gamma(k + 1, 1, c, 1.0) / (k + 1))
    return moves

"""The semidefinite program of a trace, and the check of its dual certificate.

The unknown X is the Gram matrix of the trace's columns. If multipliers λ ≥ 0 and a number τ make

    τ‖z^0‖² − ‖target‖² − Σ λ ⟨left, right⟩

a sum of squares, then ‖target‖² ≤ τ‖z^0‖² wherever every condition ⟨left, right⟩ ≥ 0 holds. The
solver only proposes λ. τ is computed here, and its value and status are never read.
"""

import contextlib
import math
import warnings

import cvxpy
import numpy as np
import scipy.linalg
import scipy.sparse
import torch

from .game_class import GameClass
from .tracing import Array, Trace

_NEAR = 6  # the Lipschitz conditions that bind are mostly between points this close in the run
_MARGINS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
_VIOLATED = 1e-6
_SMALLEST_SCALE = 1e-15


def upper_bound(traced: Trace, games: GameClass, measure: str, attained: float) -> float:
    """A checked bound on the measure for ‖z^0‖ ≤ 1, of which some game reaches ``attained``."""
    first, second = np.triu_indices(len(traced.points), 1)
    # The Lipschitz conditions are dense and cost most of the time, so the far ones wait until they
    # are violated. The bound holds whichever are left out.
    waiting = (second - first > _NEAR) & (first > 1) & (second != traced.answer)
    scales = np.maximum(games.novelty(traced), _SMALLEST_SCALE * games.lipschitz)
    unit = attained
    margins = iter(_MARGINS)
    margin = next(margins)
    while margin:
        points, gradients = _rescaled(traced, games.strong_monotonicity, scales)
        target = (gradients if measure == "norm_squared" else points)[traced.answer]
        unit = max(unit, target @ target / len(target))
        if not unit:
            return 0.0
        target = target / math.sqrt(unit)
        pairs = games.conditions(
            points[first] - points[second], gradients[first] - gradients[second]
        )
        left, right = (_unit_rows(np.concatenate(side)) for side in zip(*pairs, strict=True))
        used = np.ones(len(left), bool)
        used[: len(waiting)] = ~waiting
        gram, multipliers = _solve(left[used], right[used], target, margin)
        violated = waiting & (((left @ gram) * right).sum(axis=1)[: len(waiting)] < -_VIOLATED)
        if violated.any():
            waiting &= ~violated
            continue
        bound = unit * certify(left[used], right[used], target, multipliers)
        if math.isfinite(bound):
            return bound
        margin = next(margins, 0.0)
    raise RuntimeError(
        "The solver gave no certificate that passed the check, so there is no bound to report. A "
        f"linear game reaches {attained:.4g}. Try fewer iterations."
    )


def certify(left: Array, right: Array, target: Array, multipliers: Array) -> float:
    """The least τ that these multipliers prove, with room for rounding, or inf for none."""
    if not np.isfinite(multipliers).all():
        return math.inf
    weighted = left.T * multipliers.clip(min=0)
    form = np.outer(target, target) + (weighted @ right + (weighted @ right).T) / 2
    magnitudes = np.outer(abs(target), abs(target)) + abs(weighted) @ abs(right)
    rounding = (len(left) + form.size) * np.finfo(float).eps * np.linalg.norm(magnitudes)
    form += rounding * np.eye(len(form))
    try:
        factor = np.linalg.cholesky(-form[1:, 1:])
    except np.linalg.LinAlgError:
        return math.inf
    # The Schur complement: the τ from which τe₀e₀ᵀ − form is positive semidefinite.
    rest = scipy.linalg.solve_triangular(factor, form[1:, 0], lower=True)
    return float(form[0, 0] + rest @ rest)


def _solve(left: Array, right: Array, target: Array, margin: float) -> tuple[Array, Array]:
    """The solver's Gram matrix and multipliers, or nan where it has none.

    It maximises ``margin`` times the trace as well, which leaves room in the dual for its errors.
    """
    size = len(target)
    rows = scipy.sparse.csr_array((left[:, :, None] * right[:, None, :]).reshape(len(left), -1))
    gram = cvxpy.Variable((size, size), PSD=True)
    entries = cvxpy.vec(gram, order="C")
    conditions = rows @ entries >= 0
    objective = (np.outer(target, target) + margin * np.eye(size)).ravel() @ entries
    program = cvxpy.Problem(cvxpy.Maximize(objective), [conditions, gram[0, 0] <= 1])
    with warnings.catch_warnings(), contextlib.suppress(cvxpy.SolverError):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        program.solve(
            cvxpy.CLARABEL, max_threads=torch.get_num_threads(), accept_unknown=True
        )
    if gram.value is None or conditions.dual_value is None:
        return np.full((size, size), math.nan), np.full(len(left), math.nan)
    return gram.value, conditions.dual_value


def _rescaled(traced: Trace, mu: float, scales: Array) -> tuple[Array, Array]:
    """The points and gradients on new columns u, with G = μz + scale·u at each point.

    Every u is then of about unit length, however fast the method converges or diverges.
    """
    old_columns = np.eye(len(scales))
    for i in range(1, len(scales)):
        gradient = mu * traced.points[i] @ old_columns
        gradient[i] = scales[i]
        old_columns[i] = gradient / traced.gradients[i, i]
    return traced.points @ old_columns, traced.gradients @ old_columns


def _unit_rows(rows: Array) -> Array:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)

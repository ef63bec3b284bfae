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
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from .game_class import GameClass
from .tracing import Array, Trace

_NEAR = 6  # the dense conditions that bind are mostly between points this close in the run
_ROUNDED_ZERO = 1e-12  # in a row of length one
_FIRST_MARGIN, _LARGEST_MARGIN = 6e-7, 1e-2  # the room for the solver's errors
_CLOSE = 1e-4  # a gap to the linear game, or a violation, that is not worth another solve
_NEARLY_VIOLATED = 1e-2  # these join the violated ones, which often saves a third solve
_SMALLEST_SCALE = 1e-15  # of a gradient: below it float64 has only rounding


def upper_bound(traced: Trace, games: GameClass, measure: str, attained: float) -> float:
    """A checked bound on the measure for ‖z^0‖ ≤ 1, of which some game reaches ``attained``."""
    if games.has_one_member:
        return attained
    scales = np.maximum(games.novelty(traced), _SMALLEST_SCALE * games.lipschitz)
    points, gradients = _rescaled(traced, games.strong_monotonicity, scales)
    target = (gradients if measure == "norm_squared" else points)[traced.answer]
    if not target.any():
        return 0.0
    unit = max(attained, float(np.mean(target**2)))
    target = target / math.sqrt(unit)

    first, second = np.triu_indices(len(points), 1)
    pairs = games.conditions(points[first] - points[second], gradients[first] - gradients[second])
    left, right = (_unit_rows(np.concatenate(side)) for side in zip(*pairs, strict=True))
    # Dense conditions, such as Lipschitz's, cost most of the time, so those between far points
    # wait until they are violated. The bound holds whichever are left out.
    near = (second - first <= _NEAR) | (first <= 1) | (second == traced.answer)
    used = np.tile(near, len(pairs)) | (np.count_nonzero(_sparse(left), axis=1) <= 2)

    bound, margin = math.inf, _FIRST_MARGIN
    while margin < _LARGEST_MARGIN:
        gram, multipliers = _solve(left[used], right[used], target, margin)
        proven = unit * certify(left[used], right[used], target, multipliers)
        bound = min(bound, proven)
        slack = np.where(used, math.inf, ((left @ gram) * right).sum(axis=1))
        if proven == math.inf:
            margin *= 5
        elif bound <= (1 + _CLOSE) * attained or not (slack < -_CLOSE).any():
            break
        used |= slack < _NEARLY_VIOLATED
    if bound == math.inf:
        raise RuntimeError(
            "The solver gave no certificate that passed the check, so there is no bound to report. "
            f"A linear game reaches {attained:.4g}. Try fewer iterations."
        )
    return _above(bound, attained, games.lipschitz if measure == "norm_squared" else 1.0)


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
    products = _sparse(left)[:, :, None] * right[:, None, :]
    rows = scipy.sparse.csr_array(products.reshape(len(left), -1))
    gram = cvxpy.Variable((size, size), PSD=True)
    entries = cvxpy.vec(gram, order="C")
    conditions = rows @ entries >= 0
    objective = (np.outer(target, target) + margin * np.eye(size)).ravel() @ entries
    program = cvxpy.Problem(cvxpy.Maximize(objective), [conditions, gram[0, 0] <= 1])
    with warnings.catch_warnings(), contextlib.suppress(cvxpy.SolverError):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        program.solve(
            cvxpy.CLARABEL,
            max_threads=torch.get_num_threads(),
            equilibrate_enable=False,  # the rows and columns are scaled already
            iterative_refinement_enable=False,  # it takes a fifth of the time, and gains nothing
            static_regularization_constant=1e-7,  # with less it stalls on larger programs
            # Where it stalls, its last multipliers may still pass the check. cvxpy 1.7 drops them.
            **({"accept_unknown": True} if hasattr(CLARABEL, "ACCEPT_UNKNOWN") else {}),
        )
    if gram.value is None or conditions.dual_value is None:
        return np.full((size, size), math.nan), np.full(len(left), math.nan)
    return np.asarray(gram.value), np.asarray(conditions.dual_value)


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


def _above(bound: float, attained: float, scale: float) -> float:
    """The bound, held against a real run, which may pass it by its rounding and no more."""
    if math.sqrt(attained) > math.sqrt(bound) + 1e-12 * scale:
        raise ValueError(
            f"The optimizer reached {attained:.6g} on a game where its coefficients allow "
            f"{bound:.6g}. So it is not linear in z^0 and the gradients. Compare it on games "
            "instead."
        )
    return max(bound, attained)


def _sparse(unit_rows: Array) -> Array:
    """The rows without what rounding left of their zeros. For the solver, and not for the check."""
    return np.where(abs(unit_rows) > _ROUNDED_ZERO, unit_rows, 0)


def _unit_rows(rows: Array) -> Array:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)

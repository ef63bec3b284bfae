"""The Jacobians of a batch of games, from differences of G. Every probe is feasible."""

import torch
from torch import Tensor

from ..games.space import Point
from ..run import Run
from .layout import Layout

_ROUNDING = 4  # epsilons of an entry of G, within which a change would only mislead the scaling


class NotSymmetric(Exception):
    """A dense row is no multiple of its column."""


def measure(run: Run, layout: Layout, point: Point, typical: Tensor, probe_size: float) -> Tensor:
    """Measure them with one probe for each colour, of ``probe_size`` times the typical size."""
    space, pattern, sparsity = run.space, layout.pattern, layout.sparsity
    base = space.inward(point.z, probe_size)
    at_base = point.g if torch.equal(base, point.z) else run.evaluate(base)
    moves, lengths = space.nudge(base, probe_size * typical)
    moved, lengths = base + moves, layout.gather(lengths)

    def change(columns: Tensor) -> Tensor:
        places = layout.games[:, columns.to(base.device)].flatten()
        probe = space.retract(base.index_put((places,), moved[places]))
        return layout.gather(run.evaluate(probe) - at_base)

    read = torch.empty(len(layout.games), len(sparsity.rows), dtype=torch.float64, device="cpu")
    for columns, some in layout.probes:
        read[:, some] = change(columns)[:, sparsity.rows[some]]
    error = _ROUNDING * space.epsilon * layout.gather(at_base).abs()
    read.masked_fill_(read.abs() <= error[:, sparsity.rows], 0)
    read /= lengths.where(lengths != 0, torch.inf)[:, sparsity.columns]
    jacobian = read.new_zeros(len(read), len(pattern.rows))
    jacobian.index_copy_(1, layout.read_slots, read)
    if not len(sparsity.dense_rows):
        return jacobian

    # In a zero-sum game or a Lagrangian, a row is a multiple of its column. Two probes test that.
    is_dense = torch.zeros(pattern.size, dtype=torch.bool, device="cpu")
    is_dense[sparsity.dense_rows] = True
    unread = is_dense[pattern.rows] & ~is_dense[pattern.columns]
    mirrored, all_others = jacobian[:, pattern.mirror] * unread, ~is_dense[: layout.width]
    probes = all_others, all_others & (layout.gather(space.noise())[0] > 0)
    seen = torch.stack([change(each.nonzero()[:, 0]) for each in probes])
    foreseen = torch.stack([layout.times(mirrored, lengths * each) for each in probes])
    factors = ((seen * foreseen).sum(0) / foreseen.square().sum(0)).nan_to_num(0, 0, 0)
    terms = factors.abs() * layout.times(mirrored.abs(), lengths.abs())
    is_off = (seen - factors * foreseen).abs().amax(0) > space.epsilon**0.25 * terms + error
    if (is_off & ~all_others & (lengths != 0)).any():
        raise NotSymmetric
    return jacobian + mirrored * layout.padded(factors)[:, pattern.rows]

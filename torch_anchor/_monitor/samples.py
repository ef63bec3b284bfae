"""Whether generated samples look real, and whether they cover the data.

Each real sample has a ball that reaches to its `NEIGHBOURS`-th nearest real one. Precision is the
share of generated samples inside some ball (Kynkäänniemi et al., 2019), and coverage the share of
balls with a generated sample in them (Naeem et al., 2020).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

NEIGHBOURS = 5  # as Naeem et al. (2020) advise for coverage
FEWEST, MOST = 32, 2048  # samples of each kind


class Quality(NamedTuple):
    precision: float
    coverage: float
    variety: float  # how far generated samples are from their neighbours, over the same for real


def measure(real: Any, generated: Any) -> Quality:
    """From two batches of samples or features. One that is not finite counts as a miss."""
    real, generated = _rows("real", real), _rows("generated", generated)
    if real.shape[1] != generated.shape[1]:
        raise ValueError(
            f"Monitor got real samples of {real.shape[1]} entries, and generated ones of "
            f"{generated.shape[1]}. Give both in the same form, or features of both."
        )
    if not real.isfinite().all():
        raise ValueError("Monitor got real samples with a NaN or an infinity. Leave those out.")
    # Both are cut to one size, since the share of the balls that can be hit depends on it.
    count = min(len(real), len(generated), MOST)
    real, generated = _spread_over(real, count), _spread_over(generated, count)
    centre = real.mean(0)  # far from the origin, distances by matrix products would cancel
    real, generated = real - centre, generated[generated.isfinite().all(1)] - centre
    radii = _reach(real)
    slack = 1e-6 * real.norm(dim=1).mean()  # for samples that are equal but for rounding
    inside = torch.cdist(generated, real) <= radii + slack
    has_spread = len(generated) > NEIGHBOURS
    variety = (_reach(generated).median() + slack) / (radii.median() + slack) if has_spread else 0
    precision, coverage = int(inside.any(1).sum()) / count, int(inside.any(0).sum()) / count
    return Quality(precision, coverage, float(variety))


def _reach(rows: Tensor) -> Tensor:
    return torch.cdist(rows, rows).kthvalue(NEIGHBOURS + 1).values  # the nearest is the row itself


def _spread_over(rows: Tensor, count: int) -> Tensor:
    """Not the first ones, since data are often sorted by class."""
    return rows[torch.arange(count, device="cpu") * len(rows) // count]


def _rows(kind: str, batch: Any) -> Tensor:
    try:
        rows = torch.as_tensor(batch).detach().cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"Monitor got a {type(batch).__name__} as the {kind} samples. Give a tensor or an "
            "array, with one sample in each row."
        ) from error
    if not rows.dim() or len(rows) < FEWEST:
        raise ValueError(
            f"Monitor got {kind} samples of shape {tuple(rows.shape)}. Give at least {FEWEST} "
            "along the first axis, and better 500."
        )
    rows = torch.view_as_real(rows) if rows.is_complex() else rows
    return rows.reshape(len(rows), -1).double()

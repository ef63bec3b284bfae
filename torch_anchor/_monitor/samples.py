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
_SLACK = 1e-5  # of a column's range, for samples that are equal but for rounding
_MOSTLY_TIED = 0.6  # Where so many real rows repeat, copies are no fault, and coverage decides.


class Quality(NamedTuple):
    precision: float
    coverage: float
    variety: float  # how far generated samples are from their neighbours, over the same for real


def measure(real: Any, generated: Any) -> Quality:
    """Compare two batches of samples or features. A sample that is not finite counts as a miss."""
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
    centre, units = real.mean(0), _units(real)
    real, generated = (_subset((rows - centre) / units, count) for rows in (real, generated))
    generated = generated[generated.isfinite().all(1)]
    radii = _radii(real)
    inside = torch.cdist(generated, real) <= radii + _SLACK
    precision, coverage = int(inside.any(1).sum()) / count, int(inside.any(0).sum()) / count
    return Quality(precision, coverage, _variety(radii, generated))


def _units(real: Tensor) -> Tensor:
    """Return each column's range, so that one in large units does not hide the others.

    A column that is mostly constant, as an image's corner is, shows no unit, and is not enlarged.
    """
    ranges = real.amax(0) - real.amin(0)
    usual = ranges[ranges > 0].median().nan_to_num(1)
    varies = (real == real.median(0).values).double().mean(0) < _MOSTLY_TIED
    return ranges.where(varies, ranges.maximum(usual))


def _radii(rows: Tensor) -> Tensor:
    return torch.cdist(rows, rows).kthvalue(NEIGHBOURS + 1).values  # the nearest is the row itself


def _variety(radii: Tensor, generated: Tensor) -> float:
    """Compare the median radii. In a table whose rows repeat, that is the median of the others."""
    if len(generated) <= NEIGHBOURS:
        return 0.0
    tied = float((radii <= _SLACK).double().mean())
    if tied > _MOSTLY_TIED:
        return 1.0
    share = (1 + tied) / 2
    return float(_radii(generated).quantile(share) / radii.quantile(share))


def _subset(rows: Tensor, count: int) -> Tensor:
    """Pick rows evenly along a random direction, so that the batch's order does not matter."""
    generator = torch.Generator().manual_seed(0)
    direction = torch.randn(rows.shape[1], generator=generator, dtype=rows.dtype, device="cpu")
    order = (rows @ direction).argsort()
    return rows[order[torch.arange(count, device="cpu") * len(rows) // count]]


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

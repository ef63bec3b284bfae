"""The Q of a QR factorisation, for many small matrices in a few launches."""

import torch
from torch import Tensor

_SHIFTS = 1e-11, 0.0, 0.0  # The first lets a matrix that is nearly singular through.


def q_factor(matrices: Tensor) -> Tensor:
    """Return Q in double precision, or NaN where that fails, by three rounds of Cholesky QR.

    On CUDA each round is batched, while ``torch.linalg.qr`` forms each Q in a call of its own.
    """
    q = matrices / torch.linalg.vector_norm(matrices, dim=1, keepdim=True)
    failures = []
    for shift in _SHIFTS:
        gram = torch.bmm(q.mT, q)
        gram.diagonal(0, 1, 2).add_(shift)
        lower, failure = torch.linalg.cholesky_ex(gram)
        q = torch.linalg.solve_triangular(lower.mT, q, upper=True, left=False)
        failures.append(failure)
    return q.masked_fill(torch.stack(failures).any(0).view(-1, 1, 1), torch.nan)

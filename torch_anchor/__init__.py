"""Anchored minimax optimizers for PyTorch."""

from . import constraints, problems
from ._adam import AnchoredAdam, AnchoredExtraAdam
from ._base import AnchoredOptimizer
from ._batchnorm import frozen_statistics
from ._certificates import Certificate
from ._eag import EAG
from ._feg import FEG
from ._monitor import Monitor
from ._options import TheoryWarning
from ._popov import AnchoredPopov
from ._saddle import SaddleOperator
from ._sequences import Coefficients, StepRule
from ._solve import SolveResult, solve
from ._vectors import Vector, Vectors
from .constraints import L1, Ball, Box, NonNegative, Simplex

__all__ = [
    "EAG",
    "FEG",
    "L1",
    "AnchoredAdam",
    "AnchoredExtraAdam",
    "AnchoredOptimizer",
    "AnchoredPopov",
    "Ball",
    "Box",
    "Certificate",
    "Coefficients",
    "Monitor",
    "NonNegative",
    "SaddleOperator",
    "Simplex",
    "SolveResult",
    "StepRule",
    "TheoryWarning",
    "Vector",
    "Vectors",
    "constraints",
    "frozen_statistics",
    "problems",
    "solve",
]

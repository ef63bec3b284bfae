"""Anchored minimax optimizers for PyTorch."""

from . import _moved as _moved
from . import constraints, problems
from ._core.optimizer import AnchoredOptimizer
from ._core.options import TheoryWarning
from ._core.sequences import Coefficients, StepRule
from ._engine.vectors import Vector, Vectors
from ._launch.replacement import replace_adam
from ._methods.adam import AnchoredAdam, AnchoredAdamW, AnchoredExtraAdam
from ._methods.eag import EAG
from ._methods.feg import FEG
from ._methods.minimax_adam import MinimaxAdam, MinimaxAdamW
from ._methods.popov import AnchoredPopov
from ._monitor.monitor import Monitor
from ._saddle.batchnorm import frozen_statistics
from ._saddle.operator import SaddleOperator
from ._solver.solve import SolveResult, solve
from ._theory.certificates import Certificate
from ._theory.worst_case import WorstCase, worst_case, worst_cases
from .constraints import L1, Ball, Box, NonNegative, Simplex

__version__ = "1.2.0"

__all__ = [
    "EAG",
    "FEG",
    "L1",
    "AnchoredAdam",
    "AnchoredAdamW",
    "AnchoredExtraAdam",
    "AnchoredOptimizer",
    "AnchoredPopov",
    "Ball",
    "Box",
    "Certificate",
    "Coefficients",
    "MinimaxAdam",
    "MinimaxAdamW",
    "Monitor",
    "NonNegative",
    "SaddleOperator",
    "Simplex",
    "SolveResult",
    "StepRule",
    "TheoryWarning",
    "Vector",
    "Vectors",
    "WorstCase",
    "constraints",
    "frozen_statistics",
    "problems",
    "replace_adam",
    "solve",
    "worst_case",
    "worst_cases",
]

"""Anchored minimax optimizers for PyTorch."""

import sys

from . import _stored, constraints, problems
from ._anchored.adam.classes import AnchoredAdam, AnchoredAdamW, AnchoredExtraAdam
from ._anchored.core.optimizer import AnchoredOptimizer
from ._anchored.core.sequences import Coefficients, StepRule
from ._anchored.eag import EAG
from ._anchored.engine.vectors import Vector, Vectors
from ._anchored.feg import FEG
from ._anchored.popov import AnchoredPopov
from ._average.export import averaged_state_dict
from ._average.optimizer import MinimaxOptimizer
from ._base.buffers import Buffer
from ._base.options import TheoryWarning
from ._launch.replacement import replace_adam
from ._monitor.monitor import Monitor
from ._saddle.batchnorm import frozen_statistics
from ._saddle.operator import SaddleOperator
from ._soap.adam import MinimaxAdam, MinimaxAdamW
from ._soap.handover import adam_state_dict
from ._soap.optimizer import MinimaxSOAP
from ._solver.solve import SolveResult, solve
from ._theory.certificates import Certificate
from ._theory.worst_case import WorstCase, worst_case, worst_cases
from .constraints import L1, Ball, Box, NonNegative, Simplex

__version__ = "2.0.0"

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
    "Buffer",
    "Certificate",
    "Coefficients",
    "MinimaxAdam",
    "MinimaxAdamW",
    "MinimaxOptimizer",
    "MinimaxSOAP",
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
    "adam_state_dict",
    "averaged_state_dict",
    "constraints",
    "frozen_statistics",
    "problems",
    "replace_adam",
    "solve",
    "worst_case",
    "worst_cases",
]

_stored.stand_in_for_old_modules(sys.modules[__name__])

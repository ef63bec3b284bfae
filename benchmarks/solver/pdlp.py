"""OR-Tools' PDLP in a process of its own, since its libraries can clash with SciPy's HiGHS.

`peers.pdlp` runs this, with the arguments and the answer as pickles on the standard streams.
"""

import math
import pickle
import sys
import time
from typing import Any

import numpy as np
from ortools.pdlp import solve_log_pb2, solvers_pb2
from ortools.pdlp.python import pdlp
from scipy import sparse


def run(program: tuple[Any, ...], accuracy: float, cap: int) -> tuple[int | None, float]:
    matrix, b, c, equal = program
    lp = pdlp.QuadraticProgram()
    lp.objective_vector, lp.constraint_matrix = c, sparse.csc_matrix(matrix)
    lp.constraint_lower_bounds, lp.constraint_upper_bounds = np.where(equal, b, -np.inf), b
    lp.variable_lower_bounds, lp.variable_upper_bounds = np.zeros_like(c), np.full_like(c, np.inf)
    options = solvers_pb2.PrimalDualHybridGradientParams()
    options.termination_check_frequency = 8
    criteria = options.termination_criteria
    criteria.kkt_matrix_pass_limit = cap
    criteria.simple_optimality_criteria.eps_optimal_absolute = accuracy
    criteria.simple_optimality_criteria.eps_optimal_relative = accuracy
    start = time.process_time()
    log = pdlp.primal_dual_hybrid_gradient(lp, options).solve_log
    solved = log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
    passes = math.ceil(log.solution_stats.cumulative_kkt_matrix_passes)
    return passes if solved else None, time.process_time() - start


if __name__ == "__main__":
    pickle.dump(run(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)

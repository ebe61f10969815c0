"""Levenberg and Marquardt's method: the paper's operator B is `J^T J`, plus a damping.

It only ends a run at a regular minimum. Wherever it is slow or in doubt, it hands x and its metric
over to the default method, whose convergence check then decides.
"""

from gmm_jax._methods.least_squares.handover import hand_over
from gmm_jax._methods.least_squares.iteration import begin, observe
from gmm_jax._methods.least_squares.model import Linearisation, linearise

__all__ = ["Linearisation", "begin", "hand_over", "linearise", "observe"]

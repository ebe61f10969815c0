"""Sequential quadratic programming: the rows are linearised in the model, and W is learned.

It takes the place of the first round of the method of multipliers. If it fails on functions that
are not proven smooth, the later rounds go on from where it stopped.
"""

from gmm_jax._constraints.sqp.adapter import begin, linearise, observe, suits

__all__ = ["begin", "linearise", "observe", "suits"]

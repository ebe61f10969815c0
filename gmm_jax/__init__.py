"""Gradient Methods with Memory: minimise `f(x) + psi(x)` in JAX."""

from gmm_jax import geometry, plot, prox
from gmm_jax._method import Method, paper_method
from gmm_jax._optax import best_params, gmm
from gmm_jax._solution import History, Solution
from gmm_jax._solve import init, solve, step
from gmm_jax._state import State, Status
from gmm_jax._stochastic import stochastic_gmm

__all__ = [
    "History",
    "Method",
    "Solution",
    "State",
    "Status",
    "best_params",
    "geometry",
    "gmm",
    "init",
    "paper_method",
    "plot",
    "prox",
    "solve",
    "step",
    "stochastic_gmm",
]

"""Gradient Methods with Memory: minimise `f(x) + psi(x)` in JAX."""

from gmm_jax import geometry, plot, prox
from gmm_jax._api.covariance import covariance
from gmm_jax._api.gap import optimality_gap
from gmm_jax._api.least_squares import least_squares
from gmm_jax._api.solution import Solution
from gmm_jax._api.solve import init, solve, step
from gmm_jax._constraints.arguments import constraint, penalty
from gmm_jax._core.states import Status
from gmm_jax._drivers.history import History
from gmm_jax._optax.stochastic import stochastic_gmm
from gmm_jax._optax.transformation import best_params, gmm
from gmm_jax._problem.method import Method, accelerated_method, paper_method
from gmm_jax._scipy.curve_fit import curve_fit
from gmm_jax._scipy.minimize import minimize
from gmm_jax._stored.migration import migrate
from gmm_jax._stored.states import State

__version__ = "0.4.0"

__all__ = [
    "History",
    "Method",
    "Solution",
    "State",
    "Status",
    "accelerated_method",
    "best_params",
    "constraint",
    "covariance",
    "curve_fit",
    "geometry",
    "gmm",
    "init",
    "least_squares",
    "migrate",
    "minimize",
    "optimality_gap",
    "paper_method",
    "penalty",
    "plot",
    "prox",
    "solve",
    "step",
    "stochastic_gmm",
]

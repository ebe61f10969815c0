"""Gradient Methods with Memory: minimise `f(x) + psi(x)` in JAX."""

from gmm_jax import geometry, plot, prox
from gmm_jax._analysis.covariance import covariance
from gmm_jax._analysis.gap import optimality_gap
from gmm_jax._constraints.arguments import constraint, penalty
from gmm_jax._frontends.formats import migrate
from gmm_jax._frontends.minimize import minimize
from gmm_jax._frontends.solution import History, Solution
from gmm_jax._frontends.solve import init, solve, step
from gmm_jax._frontends.stochastic import stochastic_gmm
from gmm_jax._frontends.transformation import best_params, gmm
from gmm_jax._model.states import State, Status
from gmm_jax._problem.method import Method, accelerated_method, paper_method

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
    "geometry",
    "gmm",
    "init",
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

"""Problems that played no part in choosing the defaults."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gmm_jax
from benchmarks.problems import standard
from benchmarks.problems.standard import Problem, Suite, table


def _huber() -> Problem:
    def f(x: Array, features: Array, targets: Array) -> Array:
        errors = jnp.abs(features @ x - targets)
        return jnp.mean(jnp.where(errors < 30, errors**2 / 2, 30 * errors - 450))

    return Problem(f, np.zeros(11), table("diabetes", False))


def _cox(rows: int = 400, size: int = 60) -> Problem:
    """The partial likelihood of a survival model, on features in units of their own."""
    features, scores = standard.correlated(rows, size, 11)
    rng = np.random.default_rng(11)
    order = np.argsort(-rng.exponential(np.exp(-scores)))

    def f(x: Array, features: Array) -> Array:
        scores = features @ x
        return jnp.mean(jax.lax.cumlogsumexp(scores) - scores)

    return Problem(f, np.zeros(size), (features[order] * 10 ** rng.uniform(-1, 1, size),))


def _ratings(players: int = 120, games: int = 1500) -> Problem:
    """A Bradley-Terry model in which some players play far more often than others."""
    rng = np.random.default_rng(12)
    pairs = rng.choice(players, (games, 2), p=rng.dirichlet(np.full(players, 0.5)))
    design = np.eye(players)[pairs[:, 0]] - np.eye(players)[pairs[:, 1]]
    signs = np.sign(design @ rng.normal(size=players) + rng.logistic(size=games))
    return Problem(standard.ridge(standard.logistic_loss, 1e-5), np.zeros(players), (design, signs))


def _kernel_logistic() -> Problem:
    features, labels = table("wine", True)
    kernel = np.exp(-np.sum((features[:, None] - features[None]) ** 2, axis=-1) / 20)
    loss = standard.ridge(standard.logistic_loss, 1e-4)
    return Problem(loss, np.zeros(len(labels)), (kernel, np.where(labels == 1, 1.0, -1)))


def _counts(rows: int = 600, size: int = 80) -> Problem:
    features, scores = standard.correlated(rows, size, 13)
    counts = np.random.default_rng(13).poisson(np.exp(scores / 3)).astype(float)
    return Problem(standard.poisson_loss, np.zeros(size), (features, counts))


def _elastic_net() -> Problem:
    problem = standard.with_l1(standard.least_squares(200, 400, 14), 0.003)
    return dataclasses.replace(problem, f=standard.ridge(problem.f, 1e-2))


def _mixture(rows: int = 500, size: int = 60) -> Problem:
    """The weights of a mixture of fixed bumps, by maximum likelihood."""
    rng = np.random.default_rng(15)
    samples = rng.normal(size=rows) + rng.choice([-3, 0, 2], rows)
    bumps = np.exp(-((samples[:, None] - np.linspace(-6, 5, size)) ** 2) / 2)

    def f(x: Array, bumps: Array) -> Array:
        return -jnp.mean(jnp.log(bumps @ x))

    options = (gmm_jax.prox.simplex(), gmm_jax.geometry.entropy())
    return Problem(f, np.full(size, 1 / size), (bumps,), *options, on_simplex=True)


SMOOTH: Suite = {
    "Huber, diabetes, raw": _huber,
    "Cox, 400 x 60": _cox,
    "Bradley-Terry, 120 players": _ratings,
    "kernel logistic, wine": _kernel_logistic,
    "Poisson, 600 x 80": _counts,
    "softmax, iris, raw": lambda: standard.ridge_classifier(standard.softmax_loss, "iris", False),
    "least squares, 300 x 150": lambda: standard.least_squares(300, 150, 16),
    "log-sum-exp, n=50, mu=0.02": lambda: standard.log_sum_exp(50, 0.02, seed=3),
}

COMPOSITE: Suite = {
    "elastic net, 200 x 400": _elastic_net,
    "L1 Cox, 400 x 60": lambda: standard.with_l1(_cox(), 0.003),
    "L1 softmax, wine, raw": lambda: standard.with_l1(
        standard.classifier(standard.softmax_loss, "wine", False), 1e-4
    ),
    "bounded Poisson, 600 x 80": lambda: standard.with_bounds(_counts(), -0.05, 0.1),
    "bounded kernel logistic, wine": lambda: standard.with_bounds(_kernel_logistic(), -1.0, 1.0),
}

BREGMAN: Suite = {
    "mixture weights, 500 x 60": _mixture,
    "Poisson inverse, 400 x 300": lambda: standard.poisson_inverse(400, 300, 1e-3, 0.0, seed=2),
    "D-optimal design, 10 x 400": lambda: standard.optimal_design(10, 400),
}

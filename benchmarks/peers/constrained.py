"""Peers for general constraints and penalties: SLSQP, trust-constr and a primal-dual method."""

import itertools
import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array, lax

from benchmarks.peers.general import Stop
from benchmarks.problems import constrained as cases
from benchmarks.problems.constrained import Constrained
from benchmarks.problems.standard import box_blur

ACCURACY = 1e-6
# A peer is stopped after this many seconds on a large problem.
PATIENCE = 20.0
PEERS = {
    "SLSQP": {"ftol": 1e-10, "maxiter": 1000},
    "trust-constr": {"gtol": 1e-9, "xtol": 1e-12, "barrier_tol": 1e-10, "maxiter": 1000},
}


class Result(NamedTuple):
    value: float
    violation: float
    calls: int
    seconds: float

    def solves(self, least: float) -> bool:
        return self.violation <= ACCURACY and self.value <= least + ACCURACY * max(1, abs(least))


def _scipy_constraints(problem: Constrained, method: str) -> list[Any]:
    def suited(matrix: Any) -> Any:
        return matrix.toarray() if method == "SLSQP" and scipy.sparse.issparse(matrix) else matrix

    if not callable(problem.rows):
        return [scipy.optimize.LinearConstraint(suited(problem.rows), problem.lower, problem.upper)]
    rows = jax.jit(problem.rows)
    dense = jax.jit(jax.jacfwd(problem.rows))
    jacobian = problem.jacobian or (lambda x: np.array(dense(x)))
    limits = np.broadcast_arrays(problem.lower, problem.upper, rows(problem.x0))[:2]
    jacobian(problem.x0)
    return [
        scipy.optimize.NonlinearConstraint(
            lambda x: np.array(rows(x)), *limits, jac=lambda x: suited(jacobian(x))
        )
    ]


def run_peer(problem: Constrained, method: str, least: float | None = None) -> Result:
    """With `least`, it stops once it has solved the problem, and trust-constr has Hessians."""
    both = jax.jit(jax.value_and_grad(problem.f))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(problem.f), (x,), (v,))[1])
    jax.block_until_ready((both(problem.x0), product(problem.x0, problem.x0) if least else None))
    constraints = _scipy_constraints(problem, method)
    options: dict[str, Any] = {}
    if least is not None and method == "trust-constr":
        options["hessp"] = lambda x, v: np.array(product(x, np.asarray(v, float)))
        if isinstance(constraints[0], scipy.optimize.NonlinearConstraint):
            curved = jax.jit(
                lambda x, m, v: jax.jvp(jax.grad(lambda x: m @ problem.rows(x)), (x,), (v,))[1]
            )
            curved(problem.x0, problem.rows(problem.x0), problem.x0)
            constraints[0].hess = lambda x, m: scipy.sparse.linalg.LinearOperator(
                (x.size, x.size), lambda v: np.array(curved(x, m, 1.0 * np.ravel(v))), dtype=float
            )
    calls = itertools.count()
    last = [problem.x0]
    began = time.perf_counter()

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        next(calls)
        value, gradient = both(x)
        if least is not None:
            last[0] = x.copy()
            solved = Result(float(value), problem.violation(x), 0, 0).solves(least)
            if solved or time.perf_counter() > began + PATIENCE:
                raise Stop
        return float(value), np.array(gradient)

    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    options |= {"bounds": bounds, "constraints": constraints, "options": PEERS[method]}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            last[0] = scipy.optimize.minimize(fun, problem.x0, jac=True, method=method, **options).x
    except (Stop, ValueError):  # the latter is SciPy's answer to a NaN
        pass
    taken = time.perf_counter() - began
    return Result(float(both(last[0])[0]), problem.violation(last[0]), next(calls), taken)


@jax.jit
def primal_dual(seen: Array, step: Array, count: Array) -> Array:
    """Condat and Vu's method. The misfit has L = 1, and the image gradient a squared norm of 8."""
    dual_step = (1 / step - 0.5) / 8
    transpose = jax.linear_transpose(cases.image_gradient, seen)

    def iterate(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, dual = carry
        new = jnp.maximum(x - step * (box_blur(box_blur(x) - seen) + transpose(dual)[0]), 0)
        dual += dual_step * cases.image_gradient(2 * new - x)
        return new, dual / jnp.maximum(1, jnp.sqrt(dual[0] ** 2 + dual[1] ** 2) / cases.WEIGHT)

    return lax.fori_loop(0, count, iterate, (0 * seen, jnp.zeros((2, *seen.shape))))[0]

"""Derivatives of the solution, by the implicit function theorem.

A minimiser is a fixed point of `x -> prox(x - h grad f(x))` for any step h. In the variables
`x / sqrt(h)`, with H the Hessian of f and J the Jacobian of the prox, a change of the parameters
moves it by the solution of `A dx = b`, where `A = I - J + J H`. A is not symmetric, but `A J` is,
and positive semidefinite, so conjugate gradients solve both A and its transpose.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from gmm_jax import _control, _oracle, _tree
from gmm_jax._inputs import Filtered
from gmm_jax._problem import Problem
from gmm_jax._state import State, Status
from gmm_jax._tree import Vector

LinearMap = Callable[[Vector], Vector]

# Exact arithmetic needs n steps at most; rounding can multiply that.
_CG_STEPS_PER_UNKNOWN, _MIN_CG_STEPS, _MAX_CG_STEPS = 10, 100, 50_000


class _Functions(NamedTuple):
    """A pytree whose leaves are all the parameters of the problem."""

    oracle: Partial
    prox: Partial
    psi: Partial


class _Found(NamedTuple):
    x: Vector
    value: Array
    aux: Any
    shape: Vector  # of the step h
    doubt: Array  # 0 at a minimiser where f is smooth, else NaN


def _conjugate_gradients(matrix: LinearMap, right: Vector) -> Vector:
    size = _tree.dot(right, right)
    unknowns = sum(block.size for block in right)
    budget = min(_MIN_CG_STEPS + _CG_STEPS_PER_UNKNOWN * unknowns, _MAX_CG_STEPS)
    goal = float(jnp.finfo(size.dtype).eps) ** 1.6 * size

    def iterate(carry: Any) -> Any:
        solution, rest, direction, error, count = carry
        image = matrix(direction)
        length = error / _tree.dot(direction, image)
        length = jnp.where(jnp.isfinite(length), length, 0)
        rest = _tree.subtract(rest, _tree.scale(length, image))
        new_error = jnp.where(length == 0, 0, _tree.dot(rest, rest))
        solution = _tree.add(solution, _tree.scale(length, direction))
        direction = _tree.add(rest, _tree.scale(new_error / error, direction))
        return solution, rest, direction, new_error, count + 1

    start = (_tree.zeros_like(right), right, right, size, jnp.int32(0))
    return _control.while_loop(lambda c: (c[3] > goal) & (c[4] < budget), iterate, start)[0]


def _solve(hessian: LinearMap, jacobian: LinearMap, right: Vector) -> Vector:
    """`A^-1 right`, or NaN where there is no such vector."""

    def matrix(u: Vector) -> Vector:
        return _tree.add(_tree.subtract(u, jacobian(u)), jacobian(hessian(u)))

    def transpose(u: Vector) -> Vector:
        return _tree.add(_tree.subtract(u, jacobian(u)), hessian(jacobian(u)))

    def symmetric(u: Vector) -> Vector:
        return matrix(jacobian(u))

    def forward(b: Vector) -> Vector:
        w = _conjugate_gradients(symmetric, jacobian(_tree.subtract(b, hessian(b))))
        return _tree.add(b, jacobian(w))

    def backward(c: Vector) -> Vector:
        w = _conjugate_gradients(symmetric, jacobian(c))
        return _tree.add(w, _tree.subtract(c, transpose(w)))

    def checked(solve: LinearMap, operator: LinearMap, b: Vector) -> Vector:
        size = _tree.max_abs(b)
        size = jnp.where(size > 0, size, 1)
        b = _tree.scale(1 / size, b)
        u = solve(b)
        # What `backward` leaves unsolved is in the error of `operator(u)` too.
        error = _tree.max_abs(_tree.subtract(operator(u), b))
        solved = error <= float(jnp.finfo(error.dtype).eps) ** 0.25
        return _tree.scale(jnp.where(solved, size, jnp.nan), u)

    def conjugate(u: Vector) -> Vector:
        return _tree.each(jnp.conj, u)

    return lax.custom_linear_solve(
        matrix,
        right,
        lambda _, b: checked(forward, matrix, b),
        lambda _, c: conjugate(checked(backward, transpose, conjugate(c))),
    )


def _step_sizes(functions: _Functions, x: Vector, shape: Vector) -> Vector:
    """An h near the inverse Hessian, so that the prox tells the active entries from the rest."""
    root = _tree.each(jnp.sqrt, shape)
    waves = tuple(jnp.cos(jnp.arange(b.size, dtype=b.dtype)).reshape(b.shape) for b in root)
    direction = _tree.add(_tree.zeros_like(x), _tree.multiply(root, waves))
    g, image = jax.jvp(lambda x: functions.oracle(x)[1], (x,), (direction,))
    curvature = _tree.max_abs(_tree.multiply(root, image))
    slope = _tree.max_abs(_tree.multiply(shape, g)) / _tree.max_abs(x)
    rate = jnp.where(curvature > 0, curvature, jnp.where((slope > 0) & (slope < jnp.inf), slope, 1))
    return _tree.scale(1 / rate, shape)


@jax.custom_jvp
def _solution(functions: _Functions, found: _Found) -> tuple[Vector, Array, Any]:
    return found.x, found.value, found.aux


@_solution.defjvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (functions, found), change = primals, tangents[0]
    # Through `_solution` again, so that this rule can be differentiated in turn.
    x, value, aux = _solution(functions, found)
    h = _step_sizes(lax.stop_gradient(functions), found.x, found.shape)
    root = _tree.each(jnp.sqrt, h)
    (_, g), (df, dg) = jax.jvp(lambda p: p.oracle(x)[:2], (functions,), (change,))
    v = _tree.subtract(x, _tree.multiply(h, g))

    def through_prox(p: _Functions) -> tuple[Vector, Array]:
        y = p.prox(found.x, v, h)
        return y, p.psi(y) + _tree.dot(g, y)

    # The envelope theorem gives the change in F without dx, so also where x is not unique.
    dy, dpsi = jax.jvp(through_prox, (functions,), (change,))[1]
    # Ties the NaN to every parameter, even one that the gradient at a kink does not depend on.
    moved = [t for t in jax.tree.leaves(change) if jnp.issubdtype(t.dtype, jnp.inexact)]
    doubt = found.doubt * sum((jnp.sum(t).real.astype(value.dtype) for t in moved), 0.0)
    dvalue = (df + dpsi).astype(value.dtype) + doubt

    def scaled(fn: LinearMap, at: Vector, outer: Callable[..., Vector]) -> LinearMap:
        derivative = jax.linearize(fn, at)[1]
        return lambda u: outer(derivative(_tree.multiply(u, root)), root)

    hessian = scaled(lambda x: functions.oracle(x)[1], x, _tree.multiply)
    jacobian = scaled(lambda v: functions.prox(found.x, v, h), v, _tree.divide)
    right = _tree.subtract(_tree.divide(dy, root), jacobian(_tree.multiply(root, dg)))
    dx = tuple(block + doubt for block in _tree.multiply(root, _solve(hessian, jacobian, right)))
    daux = jax.jvp(lambda p, x: p.oracle(x)[2], (functions, x), (change, dx))[1]
    return (x, value, aux), (dx, dvalue, daux)


def attach(problem: Problem, oracle: Partial, state: State, aux: Any) -> tuple[Vector, Array, Any]:
    """x, F and aux of a finished run, with their derivatives in all that f and psi depend on."""
    x, metric = state.x, state.metric
    shape = _tree.ones_like(x) if metric is None or metric.diagonal is None else metric.diagonal
    functions = _Functions(
        oracle,
        _oracle.close(lambda x, v, h: problem.geometry.prox(problem.psi, x, v, h), x, x, shape),
        _oracle.close(problem.psi.value, x),
    )
    ended_well = np.array([Status.CONVERGED, Status.TARGET_REACHED, Status.PRECISION_LIMIT], "i4")
    trusted = jnp.any(state.status == ended_well) & ~state.monitor.kinked
    doubt = jnp.where(trusted, jnp.zeros_like(state.value), jnp.nan)
    return _solution(functions, _Found(x, state.value, aux, shape, doubt))


@jax.custom_jvp
def _without_derivative(result: Any, inputs: Any) -> Any:
    return result


@_without_derivative.defjvp
def _raise_for_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "gmm_jax.init, step and gmm cannot be differentiated. Differentiate gmm_jax.solve, or "
        "pass their inputs through jax.lax.stop_gradient."
    )


def refuse(result: Any, *inputs: Any) -> Any:
    """`result`, whose derivative in `inputs` raises rather than being a silent zero."""
    return _without_derivative(Filtered(result), inputs).tree

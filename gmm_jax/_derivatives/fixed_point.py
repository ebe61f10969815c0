"""A minimiser as a fixed point of `x -> prox(x - h grad f(x))`, and whether it has derivatives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._derivatives import hessian
from gmm_jax._jax import control
from gmm_jax._jax.program import Program
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.oracle import Objective

# The share of a change in the gradient that the Hessian may fail to predict where f is smooth.
_MAX_MISS = 0.5


class Functions(NamedTuple):
    """A pytree whose leaves are all the parameters of the problem."""

    objective: Objective
    prox: Program  # of x, v and h
    psi: Program  # of the prox's result, v and h
    restrict: Program


class Found(NamedTuple):
    x: Vector
    f: Array
    gradient: Vector
    aux: Any


class Context(NamedTuple):
    sizes: Vector  # of the entries of x
    ended_well: Array
    # Long steps on a smooth f can look nonsmooth. At a target, no convergence check has settled
    # which it is.
    may_be_nonsmooth: Array
    # Only at a saddle point, for the blocks that are minimised. The others follow those.
    least_curvatures: Vector | None = None

    @property
    def is_saddle(self) -> bool:
        return self.least_curvatures is not None

    def signed(self, v: Vector) -> Vector:
        """v, with the blocks that are maximised turned round."""
        minimised, maximised = v.split(len(self.least_curvatures or v))
        return minimised.joined(-maximised)

    def minimised(self, v: Vector) -> Vector:
        """v, with zeros in the blocks that are maximised."""
        minimised, maximised = v.split(len(self.least_curvatures or v))
        return minimised.joined(tree.each(jnp.zeros_like, maximised))


def step_sizes(functions: Functions, x: Vector, g: Vector, context: Context) -> Vector:
    """The inverse of the Hessian's diagonal, so that the prox can tell the active entries."""
    product = hessian.products(functions.objective, x)
    if context.least_curvatures is not None:
        h = hessian.saddle_steps(product, x, context.sizes, context.least_curvatures)
        return functions.restrict(h)
    diagonal = hessian.diagonal(product, x, context.sizes)

    def inverse(curvature: Array, g: Array, size: Array) -> Array:
        rate = jnp.where(curvature > 0, curvature, jnp.abs(g) / size)
        return jnp.where((rate > 0) & jnp.isfinite(1 / rate), 1 / rate, size**2)

    return functions.restrict(tree.each(inverse, diagonal, g, context.sizes))


def steps_by_slope(functions: Functions, g: Vector, sizes: Vector) -> Vector:
    """For an f with no second derivatives: they move the steepest entry by its size."""
    slope = tree.max_abs(g * sizes)
    return functions.restrict(sizes**2 / jnp.where(slope > 0, slope, 1))


def _gradient_jumps(objective: Objective, x: Vector, sizes: Vector) -> Array:
    """Whether x lies on a nonsmooth point, where a gradient of zero may be one choice of many."""
    eps = float(jnp.finfo(sizes[0].dtype).eps)
    waves = hessian.waves(sizes, 0)
    tiny = waves * (16 * eps * abs(x) + eps**1.5 * sizes)
    wide = 100 * tiny + waves * eps**0.25 * sizes

    def variation(d: Vector) -> Vector:
        return abs(objective(x + d)[1] - objective(x - d)[1])

    variations = lax.map(variation, tree.each(lambda a, b: jnp.stack([a, b]), tiny, wide))
    close = Vector(both[0] for both in variations) * sizes
    far = Vector(both[1] for both in variations) * sizes
    floor = eps**0.25 * tree.max_abs(far)
    return ~tree.all_true(tree.each(lambda a, b: ~(a > (b + floor) / 2), close, far))


def _is_quadratic(functions: Functions, x: Vector, g: Vector, context: Context) -> Array:
    """Whether the Hessian explains how the gradient changes over a step towards the minimiser."""
    try:
        h = step_sizes(functions, x, g, context)
        y = functions.prox(x, x - h * context.signed(g), h)
        expected = hessian.products(functions.objective, x)(y - x)
    except hessian.NOT_DIFFERENTIABLE:
        return jnp.array(False)
    miss = functions.objective(y)[1] - g - expected
    return tree.dot(miss, h * miss) <= _MAX_MISS**2 * tree.dot(expected, h * expected)


def is_trusted(functions: Functions, x: Vector, g: Vector, context: Context) -> Array:
    """Whether x is a minimiser at which f is smooth."""
    trusted = context.ended_well & ~_gradient_jumps(functions.objective, x, context.sizes)
    return trusted & control.cond(
        context.may_be_nonsmooth, lambda: _is_quadratic(functions, x, g, context), jnp.array(True)
    )

"""The exact step with a prox in the learned metric, at O(m^2 n)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._core import quasi_newton
from gmm_jax._core import steps as simple_steps
from gmm_jax._core.quasi_newton import Metric
from gmm_jax._core.steps import Step, Stepper
from gmm_jax._jax import control, reduce
from gmm_jax._linalg import systems, tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._methods.default.constants import STEP
from gmm_jax._problem.problem import Problem


def stepper(problem: Problem, metric: Metric, x: Vector, t: Array) -> Stepper:
    """The exact step in the metric, for any gradient."""
    if metric.pairs is None:
        return simple_steps.in_geometry(problem, x, t * metric.scaling)
    if problem.is_free:
        inverse = functools.partial(quasi_newton.apply_inverse, problem, metric)
        gram = functools.partial(quasi_newton.gram, problem, metric)
        return simple_steps.Linear(x, t, inverse, gram)
    pairs = metric.pairs
    assert metric.diagonal is not None
    h = metric.scaling * metric.diagonal
    steps = pairs.projected_steps()
    return Proximal(problem, steps, pairs.changes, pairs.weights, h, x, t)


class _Point(NamedTuple):
    unknowns: Array
    residual: Array
    error: Array
    gain: Array
    step: Step


class _Newton(NamedTuple):
    best: _Point  # the least residual so far
    step: Step  # of the best point that makes the model fall
    damping: Array
    trips: Array


@dataclasses.dataclass(frozen=True)
class Proximal:
    """The prox of psi in the learned metric, by Newton's method on twice `pairs` unknowns.

    The step is `y = x - t H z`, where z is g plus a subgradient of psi at y. With
    `q = h (z - Y^T a)`, that is `y = prox(x - t (h (g - Y^T a) + T^T b))` at the root of
    `b = w a - Y q` and `a = T z`. Any a and b give a feasible y, so a rough root will do.
    """

    problem: Problem
    steps: Rows  # T
    changes: Rows  # Y
    weights: Array  # w
    h: Vector
    x: Vector
    t: Array

    def _prox(self, v: Vector) -> Vector:
        return self.problem.prox(self.x, v, self.t * self.h)

    def _at(self, g: Vector, a: Array, b: Array, pushed: Vector, pulled: Vector) -> _Point:
        """`pushed` is `Y^T a` and `pulled` is `T^T b`."""
        steps = self.steps
        changes = self.changes
        weights = self.weights
        v = self.x - self.t * (self.h * (g - pushed) + pulled)
        y = self._prox(v)
        back = self.x - y
        # From what the prox did, not from y - x, whose rounding a small h would blow up.
        z = g + (v - y) / self.t / self.h
        q = self.h * (z - pushed)
        residual = jnp.concatenate(
            [b - weights * a + tree.project(changes, q), a - tree.project(steps, z)]
        )
        gain = tree.inner(z, back)
        return _Point(
            jnp.concatenate([a, b]), residual, reduce.total(residual**2), gain, Step(y, gain, v)
        )

    def _linearise(self, v: Vector) -> tuple[Callable[[Rows], Rows], Array]:
        """The Jacobian P of the prox at v as a map of rows, and that of the residual."""
        steps = self.steps
        changes = self.changes
        weights = self.weights
        through = jax.vmap(jax.linearize(self._prox, v)[1])
        moved = through(tree.per_row(jnp.multiply, changes, self.h))
        held = steps - through(steps)
        corner = -jnp.diag(weights) - tree.gram(moved, changes)
        side = jnp.eye(weights.size, dtype=weights.dtype) - tree.gram(changes, held)
        last = tree.gram(tree.per_row(jnp.divide, held, self.h), steps)
        return through, jnp.block([[corner, side], [side.T, last]])

    def step(self, g: Vector) -> Step:
        def unsolved(newton: _Newton) -> Array:
            best = newton.best
            accuracy = jnp.where(newton.trips > 0, STEP.newton_accuracy * best.gain / self.t, 0)
            return (best.error > accuracy) & (newton.trips < STEP.max_newton_steps)

        def iterate(newton: _Newton) -> _Newton:
            best = newton.best
            jacobian = self._linearise(best.step.anchor)[1]
            change = systems.solve_dense(jacobian, best.residual[:, None])[:, 0]
            a, b = jnp.split(best.unknowns - newton.damping * change, 2)
            new = self._at(g, a, b, tree.combine(a, self.changes), tree.combine(b, self.steps))
            improved = new.error < best.error
            return _Newton(
                best=tree.select(improved, new, best),
                step=tree.select(improved & (new.gain > 0), new.step, newton.step),
                damping=jnp.where(improved, 1, newton.damping / 2),
                trips=newton.trips + 1,
            )

        none = jnp.zeros_like(self.weights)
        zeros = tree.each(jnp.zeros_like, g)
        first = self._at(g, none, none, zeros, zeros)
        start = _Newton(first, first.step, jnp.ones_like(self.t), jnp.int32(0))
        return control.while_loop(unsolved, iterate, start).step

    def hessian(self, step: Step, gradients: Rows) -> Array:
        through, jacobian = self._linearise(step.anchor)
        moved = through(tree.per_row(jnp.multiply, gradients, self.h))
        steps = tree.per_row(jnp.divide, self.steps, self.h)
        coupling = jnp.concatenate([tree.gram(self.changes, moved), -tree.gram(steps, moved)])
        response = tree.matmul(coupling.T, systems.solve_dense(jacobian, coupling))
        return self.t * (tree.gram(gradients, moved) + response)

"""The step for one aggregate gradient g: `argmin_y <g, y> + psi(y) + beta(x, y) / t`.

It is the point `y_L^*` of (12). Each kind of step also gives the Hessian of the dual (13),
`Q = G^T J G` with `J = -dy/dg`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax import _control, _linalg, _metric, _reduce, _tree
from gmm_jax._metric import Metric
from gmm_jax._problem import Problem
from gmm_jax._tree import Rows, Vector

# Newton's method stops once its residual is this fraction of the step, in squares.
_NEWTON_ACCURACY = 0.05
# Evaluations of the prox for one step. Two is the rule, and the point is usable after any number.
_MAX_PROX_CALLS = 8


class Step(NamedTuple):
    point: Vector  # y
    # -<g + v, y - x> for the subgradient v of psi at y: a lower bound on the decrease of the linear
    # model that is free of cancellation. None with no psi, where the decrease itself is.
    gain: Array | None
    anchor: Vector  # what `hessian` needs to know of this step


class Stepper(Protocol):
    def step(self, g: Vector) -> Step: ...

    def hessian(self, step: Step, gradients: Rows) -> Array: ...


@dataclasses.dataclass(frozen=True)
class Linear:
    """`y = x - t B^-1 g`, for a fixed or a learned B."""

    x: Vector
    t: Array
    inverse: Callable[[Vector], Vector]

    def step(self, g: Vector) -> Step:
        return Step(_tree.subtract(self.x, _tree.scale(self.t, self.inverse(g))), None, ())

    def hessian(self, step: Step, gradients: Rows) -> Array:
        return _tree.gram(gradients, _tree.scale(self.t, jax.vmap(self.inverse)(gradients)))


@dataclasses.dataclass(frozen=True)
class Mirror:
    """The geometry's own formula."""

    problem: Problem
    x: Vector
    t: Array

    def _point(self, g: Vector) -> Vector:
        return self.problem.geometry.step(self.problem.psi, self.x, g, self.t)

    def step(self, g: Vector) -> Step:
        y, distance = self._point(g), self.problem.geometry.distance
        return Step(y, (distance(self.x, y) + distance(y, self.x)) / self.t, g)

    def hessian(self, step: Step, gradients: Rows) -> Array:
        _, derivative = jax.linearize(self._point, step.anchor)
        return -_tree.gram(gradients, jax.vmap(derivative)(gradients))


class _Newton(NamedTuple):
    a: Array
    base: Array  # the best a so far
    base_error: Array
    step: Step  # at the best a that makes the model fall
    calls: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class Proximal:
    """The prox of psi in the learned metric, by Newton's method on twice `pairs` unknowns.

    With `W = [Y; S / h]`, the metric is `B = diag(1/h) - W^T N^-1 W`, where
    `N = [[-I, K^T], [K, S diag(1/h) S^T]]`. The step is `y(a) = prox(x - t h g + h W^T a)` at the
    root of `R(a) = N a - W (y(a) - x)`. Any `y(a)` is feasible, so a rough root will do.
    """

    problem: Problem
    metric: Metric
    x: Vector
    t: Array

    @property
    def _h(self) -> Vector:
        return _metric.start_diagonal(self.metric)

    @property
    def _stored(self) -> Array:
        return jnp.tile(self.metric.stored, 2)

    def _prox(self, v: Vector) -> Vector:
        return self.problem.geometry.prox(self.problem.psi, self.x, v, _tree.scale(self.t, self._h))

    def _linearise(self, v: Vector) -> tuple[Callable[[Rows], Rows], Array]:
        """The Jacobian P of the prox at v as a map of rows, and `R' = N - W P diag(h) W^T`."""
        h, (steps, changes, lower, *_) = self._h, self.metric
        through = jax.vmap(jax.linearize(self._prox, v)[1])
        moved_changes = through(_per_row(jnp.multiply, changes, h))
        held_steps = _per_row(jnp.divide, _tree.subtract(steps, through(steps)), h)
        corner = -jnp.eye(len(lower), dtype=lower.dtype) - _tree.gram(moved_changes, changes)
        side = lower - _tree.gram(_per_row(jnp.divide, steps, h), moved_changes)
        return through, jnp.block([[corner, side.T], [side, _tree.gram(held_steps, steps)]])

    def step(self, g: Vector) -> Step:
        h, (steps, changes, lower, *_) = self._h, self.metric

        def iterate(newton: _Newton) -> _Newton:
            for_changes, for_steps = jnp.split(newton.a, 2)
            along_steps = _tree.combine(for_steps, steps)
            pull = _tree.add(along_steps, _tree.multiply(h, _tree.combine(for_changes, changes)))
            v = _tree.each(lambda x, h, g, p: x + (p - self.t * (h * g)), self.x, h, g, pull)
            y = self._prox(v)
            d = _tree.subtract(y, self.x)
            behind = _tree.divide(_tree.subtract(along_steps, d), h)
            residual = jnp.concatenate(
                [
                    _tree.matmul(for_steps, lower) - for_changes - _tree.project(changes, d),
                    _tree.matmul(lower, for_changes) + _tree.project(steps, behind),
                ]
            )
            residual = jnp.where(self._stored, residual, 0)
            error = _reduce.total(residual**2)
            (energy,) = _tree.survey([(d, _tree.divide(_tree.subtract(d, pull), h))])
            improved = (newton.calls == 0) | (error < newton.base_error)
            usable = (newton.calls == 0) | (improved & (energy > 0))
            solved = (error <= _NEWTON_ACCURACY * energy) & ((newton.calls > 0) | (error == 0))
            done = solved | (newton.calls + 1 >= _MAX_PROX_CALLS)

            def newton_step() -> Array:
                jacobian = self._linearise(v)[1]
                return (
                    newton.a - _linalg.solve_masked(jacobian, residual[:, None], self._stored)[:, 0]
                )

            return _Newton(
                a=_control.cond(improved & ~done, newton_step, (newton.a + newton.base) / 2),
                base=jnp.where(improved, newton.a, newton.base),
                base_error=jnp.where(improved, error, newton.base_error),
                step=_tree.select(usable, Step(y, energy / self.t, v), newton.step),
                calls=newton.calls + 1,
                done=done,
            )

        a, zero = jnp.zeros(2 * len(lower), lower.dtype), jnp.zeros((), lower.dtype)
        start = _Newton(a, a, zero, Step(self.x, zero, g), jnp.int32(0), jnp.array(False))
        return _control.while_loop(lambda newton: ~newton.done, iterate, start).step

    def hessian(self, step: Step, gradients: Rows) -> Array:
        h, (steps, changes, *_) = self._h, self.metric
        through, jacobian = self._linearise(step.anchor)
        moved = through(_per_row(jnp.multiply, gradients, h))
        coupling = jnp.concatenate(
            [_tree.gram(changes, moved), _tree.gram(_per_row(jnp.divide, steps, h), moved)]
        )
        response = _linalg.solve_masked(jacobian, coupling, self._stored)
        return self.t * (_tree.gram(gradients, moved) + _tree.matmul(coupling.T, response))


def _per_row(operation: Callable[[Array, Array], Array], rows: Rows, a: Vector) -> Rows:
    return _tree.each(lambda r, v: operation(r, v[None]), rows, a)


def stepper(problem: Problem, metric: Metric | None, x: Vector, t: Array) -> Stepper:
    if metric is None:
        if problem.is_quadratic_dual:
            return Linear(x, t, problem.geometry.inverse)
        return Mirror(problem, x, t)
    if problem.is_free:
        return Linear(x, t, lambda g: _metric.apply_inverse(problem, metric, g))
    return Proximal(problem, metric, x, t)

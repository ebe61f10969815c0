"""BFGS on a square root of W, which keeps W positive definite at any condition number."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.state import Gauge, Point, Run, Terms
from gmm_jax._linalg import factors, tree


class Pair(NamedTuple):
    step: Array  # s
    change: Array  # y, in the gradient of the Lagrangian
    slope: Array  # of the Lagrangian, along s
    curvature: Array  # <s, y>
    by_values: Array  # the same, from how far the Lagrangian lies above its tangent
    expected: Array  # <s, W s>
    noise: Array  # in the curvature, at worst

    @property
    def is_parabola(self) -> Array:
        """Where terms cancel inside f, the values show that the slopes beat their worst case."""
        size = jnp.abs(self.curvature)
        terms = factors.column_norms(self.change * self.step)
        is_confirmed = jnp.abs(self.by_values - self.curvature) < SQP.parabola * size
        return is_confirmed & (size > SQP.flat * jnp.finfo(size.dtype).eps * terms)


def times(root: Array, s: Array) -> Array:
    return tree.matmul(tree.matmul(root, s), root)


def pair(terms: Terms, run: Run, trial: Point) -> Pair:
    at = run.at
    m = run.plan.multipliers[: terms.rows]
    s = trial.x - at.x
    y = trial.gradient - at.gradient + tree.matmul(m, trial.jacobian - at.jacobian)
    bends = trial.values - at.values - tree.matmul(at.jacobian, s)
    errors = jnp.abs(at.gradient) + tree.matmul(jnp.abs(m), jnp.abs(at.jacobian))
    errors += run.columns**2 * jnp.maximum(jnp.abs(at.x), jnp.abs(trial.x))
    return Pair(
        step=s,
        change=y,
        slope=jnp.sum(
            (at.gradient + tree.matmul(m, at.jacobian) + run.plan.multipliers[terms.rows :]) * s
        ),
        curvature=jnp.sum(s * y),
        by_values=2 * (trial.f - at.f - jnp.sum(at.gradient * s) + jnp.sum(m * bends)),
        expected=jnp.sum(tree.matmul(run.root, s) ** 2),
        noise=terms.eps * jnp.sum(errors * jnp.abs(s)),
    )


def updated(root: Array, s: Array, y: Array) -> Array:
    """So that `W s = y`. A pair that is not finite changes nothing."""
    image = tree.matmul(root, s)
    u = image / factors.column_norms(image)
    new = root + jnp.outer(u, y / jnp.sqrt(jnp.sum(s * y)) - tree.matmul(u, root))
    return jnp.where(jnp.all(jnp.isfinite(new)), new, root)


def sized(run: Run, found: Pair) -> Array:
    """The first W is diagonal. It takes the size of the change that the first step has met."""
    change, gradient = factors.column_norms(
        (jnp.stack([found.change, run.at.gradient]) / jnp.diagonal(run.root)).T
    )
    is_seen = (change > SQP.roundings * jnp.finfo(change.dtype).eps * gradient) & (change < jnp.inf)
    return run.root * jnp.sqrt(
        jnp.where(is_seen, change / jnp.sqrt(found.expected), SQP.flattening)
    )


def after_step(run: Run, sizes: Gauge, found: Pair, is_serious: Array) -> Array:
    """Where the Lagrangian hardly curves upwards, W only shrinks along s.

    Powell's mix with y would also swell it across s, until the programme is lost to rounding.
    """
    ratio = found.curvature / found.expected
    image = times(run.root, found.step)
    share = jnp.where(is_serious, 1, jnp.minimum((SQP.most_curvature - 1) / jnp.abs(ratio - 1), 1))
    # It only shrinks if it has held the step back, or a linear programme would sink it to nothing.
    stake = SQP.holding * (run.plan.gain + run.plan.price)
    holds_back = (found.expected > stake) & ((found.expected > found.noise) | found.is_parabola)
    shrunk = jnp.where(holds_back, SQP.damping, 1) * image
    y = jnp.where(ratio < SQP.damping, shrunk, share * found.change + (1 - share) * image)
    is_linear = holds_back & jnp.all(found.change == 0) & (run.plan.gain > sizes.rounding_of_f)
    return updated(run.root, found.step, y) * jnp.where(is_linear, SQP.flattening**0.5, 1)

"""The scales of the variables and the first W, from the first gradient and Jacobian."""

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.state import Point, Run, Terms
from gmm_jax._linalg import factors, tree


def _typical(matrix: Array) -> Array:
    """The root mean square of the entries of each column that are not zero, or else 1."""
    count = jnp.sum(matrix != 0, axis=0).astype(matrix.dtype)
    return jnp.where(count > 0, factors.column_norms(matrix) / jnp.sqrt(count), 1)


def _balanced(at: Point, scales: Array) -> Array:
    """Scales in which all columns of `[g; J]` weigh alike, by Sinkhorn's iteration."""
    matrix = jnp.vstack([at.gradient, at.jacobian])

    def turn(_: Array, scales: Array) -> Array:
        scaled = matrix * scales
        return scales / _typical(scaled / _typical(scaled.T)[:, None])

    logs = jnp.log(lax.fori_loop(0, SQP.balancings, turn, scales))
    # Columns of a few entries differ by chance too. Only a wider spread shows units.
    mean = jnp.mean(logs)
    by_chance = SQP.chance * scales.size / jnp.sum(matrix != 0).astype(logs.dtype)
    return jnp.exp(mean + jnp.fmax(1 - by_chance / jnp.var(logs), 0) * (logs - mean))


def _geometric_mean(values: Array, otherwise: Array | float) -> Array:
    """Of those that are positive and finite."""
    is_known = (values > 0) & (values < jnp.inf)
    mean = jnp.sum(jnp.where(is_known, jnp.log(values), 0)) / jnp.sum(is_known).astype(values.dtype)
    return jnp.where(jnp.any(is_known), jnp.exp(mean), otherwise)


def _scales(terms: Terms, at: Point) -> Array:
    """`|x|`. An entry at or near zero gets the size at which it matters as much as the others."""
    sizes = jnp.abs(at.x)
    largest = jnp.max(sizes)
    balanced = _balanced(at, jnp.full_like(sizes, jnp.where(largest > 0, largest, 1)))
    distances = terms.distances(at.values)
    by_rows = _geometric_mean(distances / factors.column_norms((at.jacobian * balanced).T), 1)
    weights = jnp.where(sizes / balanced > 1e-3 * jnp.max(sizes / balanced), sizes / balanced, 0)
    balanced *= _geometric_mean(weights, by_rows)
    lower, upper = terms.bounds
    balanced = jnp.where(upper > lower, jnp.minimum(balanced, upper - lower), balanced)
    return jnp.maximum(sizes, jnp.where(sizes > 0, jnp.minimum(balanced, largest), balanced))


def begin(terms: Terms, run: Run, at: Point) -> Run:
    """A warm start has its scales and its W already."""
    is_warm = run.is_warm
    scales = jnp.where(is_warm, jnp.maximum(run.scales, jnp.abs(at.x)), _scales(terms, at))
    slopes = jnp.abs(at.gradient) + terms.l1[terms.rows :]
    slopes += tree.matmul(terms.l1[: terms.rows], jnp.abs(at.jacobian))
    force = jnp.max(slopes * scales)
    root = jnp.diag(jnp.sqrt(jnp.where(force > 0, force, 1)) / scales)
    return run._replace(
        at=at,
        root=jnp.where(is_warm, run.root, root),
        scales=scales,
        first_scales=scales,
        first_force=force,
        first_value=terms.value(at),
    )

"""Newton's step within bounds and corners: the active-set method, on the measured model.

The path follows the step until an entry meets its limit, pins it there, and goes on towards the
least point of the smaller face. With the conjugate probes as the rows of S, the inverse Hessian is
`S^T S`. Pinning entry i takes the column `S e_i` out of every other column.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core.states import Conjugates
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._stopping.face import Limits


class _Path(NamedTuple):
    rows: Rows  # S, on the face
    move: Vector  # so far
    ahead: Vector  # from there to the least point of the face
    fall: Array  # so far
    fall_ahead: Array
    bends: Array


def _along(edges: Limits, path: _Path) -> _Path:
    """Go to the next limit, or to the end."""
    left = Limits(edges.down - path.move.real, edges.up - path.move.real)
    pressure = left.pressure(path.ahead)
    highest = tree.largest(pressure)
    fraction = jnp.minimum(1 / highest, 1)
    meets = Vector((block >= highest) & (highest > 1) for block in pressure)

    def moved(move: Array, ahead: Array, meets: Array, down: Array, up: Array) -> Array:
        limit = jnp.where(ahead.real < 0, down, up).astype(move.dtype)
        return jnp.where(meets, limit, move + fraction.astype(move.dtype) * ahead)

    move = tree.each(moved, path.move, path.ahead, meets, edges.down, edges.up)
    ahead = (1 - fraction) * path.ahead
    fall_ahead = (1 - fraction) ** 2 * path.fall_ahead

    normal = tree.each(lambda meets, d: jnp.where(meets, jnp.sign(d), 0), meets, path.ahead)
    column = tree.project(path.rows, normal)
    inverse = jnp.nan_to_num(jnp.sum(column**2) ** -0.5, posinf=0)
    unit = inverse * column
    give = tree.combine(unit, path.rows)
    excess = inverse * tree.inner(normal, ahead)
    ahead = ahead - excess * give
    rows = path.rows - tree.outer(unit, give)
    return _Path(
        rows=tree.each(lambda meets, rows: jnp.where(meets[None], 0, rows), meets, rows),
        move=move,
        ahead=tree.each(lambda meets, d: jnp.where(meets, 0, d), meets, ahead),
        fall=path.fall + path.fall_ahead - fall_ahead,
        fall_ahead=jnp.where(inverse > 0, fall_ahead - excess**2 / 2, 0),
        bends=path.bends + 1,
    )


def within(edges: Limits, found: Conjugates) -> Conjugates:
    """The step and its fall, after the bends. Unless all probes were kept, that stays a bound."""
    count = len(found.steps[0])
    start = _Path(
        rows=found.steps,
        move=tree.zeros_like(found.step),
        ahead=found.step,
        fall=jnp.zeros_like(found.fall),
        fall_ahead=found.fall,
        bends=jnp.int32(0),
    )
    end = control.while_loop(
        lambda path: (path.fall_ahead > 0) & (path.bends <= count),
        lambda path: _along(edges, path),
        start,
    )
    return found._replace(
        step=end.move,
        is_limited=tree.largest(edges.pressure(found.step)) > 1,
        fall=jnp.where(found.size <= count, end.fall, found.fall),
    )

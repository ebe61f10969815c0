"""The Gauss-Newton model of F, and its minimiser within bounds and the corners of an L1 term.

With `J = Q R` and `q = Q^T r`, a step d changes F by about

    <q, R d> + |R d|^2 / 2 + psi(x + d) - psi(x).

Only R and q are kept, so the step never sees the number of rows, nor squares the condition number.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._jax import control
from gmm_jax._linalg import factors, tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.least_squares.constants import TUNED
from gmm_jax._problem.problem import Problem
from gmm_jax._problem.residuals import Loss
from gmm_jax._terms import Separable


class Model(NamedTuple):
    factor: Array  # R
    offset: Array  # q

    def slope(self, d: Array) -> Array:
        """The gradient of the smooth part at `x + d`."""
        return jnp.sum(self.factor * (self.offset + self.times(d))[:, None], axis=0)

    def times(self, d: Array) -> Array:
        return jnp.sum(self.factor * d, axis=1)


class Linearisation(NamedTuple):
    """What a driver finds at a point."""

    f: Array
    model: Model
    norms: Array  # of the columns of J
    rows: Array  # their length

    @property
    def gradient(self) -> Array:
        return jnp.sum(self.model.factor * self.model.offset[:, None], axis=0)


def linearise(loss: Loss, r: Array, transposed: Array) -> Linearisation:
    """A robust loss weighs each row by its curvature, and keeps the gradient exact."""
    f = jnp.sum(loss.of(r))
    columns = jnp.concatenate([transposed, r[None].astype(transposed.dtype)])
    if loss.is_robust:
        slopes, curvatures = loss.derivatives(columns[-1])
        secants = jnp.where(r == 0, 1, slopes / columns[-1])
        roots = jnp.sqrt(jnp.maximum(curvatures, TUNED.least_weight * secants))
        weighted = jnp.where(roots > 0, slopes / roots, 0)
        columns = jnp.concatenate([transposed * roots, weighted[None]])
    triangle = factors.triangle(columns)
    norms = factors.column_norms(triangle)
    model = Model(triangle[:-1, :-1], triangle[:-1, -1])
    return Linearisation(f, model, norms[:-1], jnp.asarray(r.size, columns.dtype))


def flat_term(problem: Problem) -> Separable:
    """A separable psi as one term, for x as one array."""

    def parameter(name: str, neutral: float) -> Array | None:
        if all(getattr(term, name) is None for term, _ in problem.psi.parts):
            return None

        def of_block(term: Separable, like: Vector) -> Vector:
            own = getattr(term, name)
            return Vector([jnp.full(like[0].shape, neutral) if own is None else own])

        return problem.layout.ravel(problem.psi.map(of_block, problem.layout.shapes()))

    return Separable(
        l1=parameter("l1", 0.0),
        l2=parameter("l2", 0.0),
        lower=parameter("lower", -jnp.inf),
        upper=parameter("upper", jnp.inf),
    )


class Step(NamedTuple):
    move: Array  # d
    point: Array  # x + d, exactly on the bounds and corners that it meets
    fall: Array  # of the model, without the damping
    independence: Array  # the least share of a free column that those before it leave


class _Subproblem(NamedTuple):
    """The model plus `sum((damping d)^2) / 2`."""

    model: Model
    norms: Array
    term: Separable
    x: Array
    held: Array
    damping: Array

    def least_slope(self, d: Array, y: Array) -> Array:
        slope = self.model.slope(d) + self.damping * (self.damping * d)
        return self.term.least_slope(Vector([y]), Vector([slope]))[0]

    def on_face(self, pinned: Array, d: Array, sides: Array) -> tuple[Array, Array]:
        """The way from d to the least point in the other entries, and their independence.

        It is a linear least-squares problem, with the slope of psi beside it.
        """
        term = self.term
        ridge = self.damping if term.l2 is None else jnp.hypot(self.damping, jnp.sqrt(term.l2))
        units = jnp.hypot(self.norms, ridge)
        units = jnp.where(units > 0, units, 1)
        above = jnp.where(pinned[:, None], 0, self.model.factor.T / units[:, None])
        below = jnp.diag(jnp.where(pinned, 1, ridge / units))
        offset = jnp.concatenate([self.model.offset + self.model.times(d), jnp.zeros_like(d)])
        triangle = factors.triangle(
            jnp.vstack([jnp.hstack([above, below]), offset]), rescales=False
        )
        factor = triangle[:-1, :-1]
        right = triangle[:-1, -1]
        if has_edges(term) or term.l2 is not None:
            slope = self.damping * (self.damping * d)
            slope += 0 if term.l1 is None else term.l1 * sides
            slope += 0 if term.l2 is None else term.l2 * (self.x + d)
            slope = jnp.where(pinned, 0, slope / units)
            right += factors.solve_triangular(factor, slope, transposed=True)
        way = jnp.where(pinned, 0, -factors.solve_triangular(factor, right) / units)
        return way, jnp.min(jnp.abs(jnp.diagonal(factor)))


def has_edges(term: Separable) -> bool:
    return any(part is not None for part in (term.l1, term.lower, term.upper))


class _Path(NamedTuple):
    move: Array
    point: Array
    pinned: Array
    sides: Array  # of zero, on which each entry lies or is about to
    independence: Array
    trips: Array
    has_ended: Array


def _released(sub: _Subproblem, d: Array, y: Array) -> tuple[Array, Array]:
    """The entries that stay pinned at y, and the sides of all."""
    slope = sub.least_slope(d, y)
    pinned = sub.held | (sub.term.is_pinned(y) & (slope == 0))
    return pinned, jnp.where(y == 0, -jnp.sign(slope), jnp.sign(y))


def _along(sub: _Subproblem, path: _Path) -> _Path:
    """Go to the least point of the face and release entries, or to an edge and pin it."""
    term = sub.term
    way, independence = sub.on_face(path.pinned, path.move, path.sides)
    edges = term.project(Vector([jnp.where(way > 0, jnp.inf, -jnp.inf)]))[0].astype(way.dtype)
    if term.l1 is not None:
        meets_zero = (term.l1 > 0) & (way * path.sides < 0) & (edges * path.sides < 0)
        edges = jnp.where(meets_zero, 0, edges)
    room = jnp.where(way == 0, jnp.inf, jnp.maximum((edges - path.point) / way, 0))
    fraction = jnp.minimum(jnp.min(room), 1)
    meets = room <= fraction
    move = jnp.where(meets, edges - sub.x, path.move + fraction * way)
    point = jnp.where(meets, edges, term.project(Vector([path.point + fraction * way]))[0])
    pinned, sides = _released(sub, move, point)
    is_whole = ~(fraction < 1)
    return _Path(
        move=move,
        point=point,
        pinned=jnp.where(is_whole, pinned, path.pinned | meets),
        sides=jnp.where(is_whole, sides, path.sides),
        independence=independence,
        trips=path.trips + 1,
        has_ended=(is_whole & ~jnp.any(path.pinned & ~pinned)) | jnp.isnan(fraction),
    )


def minimise(
    model: Model, norms: Array, term: Separable, x: Array, held: Array, damping: Array
) -> Step:
    """The active-set method. If rounding makes it cycle, the independence is NaN."""
    sub = _Subproblem(model, norms, term, x, held, damping)
    zeros = tree.zeros_like(Vector([x + damping]))[0]
    if has_edges(term):
        start = _Path(zeros, x, *_released(sub, zeros, x), zeros[0], jnp.int32(0), jnp.array(False))
        path = control.while_loop(
            lambda path: ~path.has_ended & (path.trips < 4 * x.size + 4),
            lambda path: _along(sub, path),
            start,
        )
        move = path.move
        point = path.point
        independence = jnp.where(path.has_ended, path.independence, jnp.nan)
    else:
        move, independence = sub.on_face(held, zeros, zeros)
        point = x + move
    image = model.times(move)
    change = image * (model.offset + image / 2)
    if term.l1 is not None:
        change += term.l1 * jnp.where(
            x * point > 0, jnp.sign(x) * move, jnp.abs(point) - jnp.abs(x)
        )
    if term.l2 is not None:
        change += term.l2 * move * (x + move / 2)
    return Step(move, point, -jnp.sum(change), independence)

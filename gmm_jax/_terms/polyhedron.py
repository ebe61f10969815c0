"""Projection onto `A y = b, lower <= y <= upper` in a diagonal metric, for a few dense rows.

The minimiser of `sum((y - v)^2 / h)` is `clip(u)` with `u = v - h A^T mu`, at the multipliers mu
that make it satisfy the equations. Newton's method with an exact line search finds them, since the
dual is concave and piecewise quadratic. Two choices keep that accurate for any v and h:

- u is updated, and never computed again from mu. Its rounding is then a small change of v, and the
  equations hold to the rounding of y, however large v is.
- The rows are combined so that each has a pivot among the entries with the largest h. The Newton
  matrix `A diag(h) A^T` of such rows is well conditioned, however much h varies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.tree import matmul

# Each Newton step ends on a new face. A handful is the rule, and a few for each row the worst case.
_MAX_STEPS = 40
_MAX_STEPS_PER_ROW = 5
# Each restart raises h to this power.
_MAX_RESTARTS = 3
_EVENING = 0.25
# Each point of a line search discards a breakpoint, and halves the logarithm of their range.
_MAX_LINE_POINTS = 80
# A sum within this many roundings of its terms counts as zero.
_ROUNDINGS = 8.0


class Polyhedron(NamedTuple):
    A: Array
    b: Array
    lower: Array
    upper: Array

    def clip(self, u: Array) -> Array:
        # Unlike `jnp.clip`, this has the derivative 0 or 1 on a bound, never 1/2.
        return jnp.where(u < self.lower, self.lower, jnp.where(u > self.upper, self.upper, u))

    def excess(self, y: Array) -> Array:
        return matmul(self.A, y) - self.b

    def size(self, y: Array) -> Array:
        """For each row, the size of the terms that cancel in its excess."""
        # Without this floor, a row whose terms all vanish would have to hold exactly.
        floor = jnp.finfo(y.dtype).eps * jnp.max(jnp.abs(y))
        return matmul(jnp.abs(self.A), jnp.abs(y) + floor) + jnp.abs(self.b)

    def misses(self, y: Array, tolerance: float) -> Array:
        """Whether some equation is off by more than `tolerance`, relative to its terms."""
        return jnp.any(jnp.abs(self.excess(y)) > tolerance * self.size(y))


def _difference(a: Array, b: Array) -> Array:
    """`a - b`, or exactly zero where only rounding would be left."""
    rounding = _ROUNDINGS * jnp.finfo(a.dtype).eps * jnp.abs(a)
    return jnp.where(jnp.abs(a - b) <= rounding, 0, a - b)


class _Face(NamedTuple):
    """The equations `rows @ y = mix @ b`, combined to suit the entries that are free to move."""

    rows: Array
    mix: Array
    give: Array  # h in the free entries, and zero in those that a bound holds

    def movable(self) -> Array:
        """Which rows have a free entry."""
        return jnp.any((self.rows != 0) & (self.give[None] > 0), axis=1)

    def newton(self, excess: Array) -> Array:
        """The multipliers of the combined rows that remove the excess of the movable ones."""
        movable = self.movable()
        matrix = matmul(self.rows * self.give[None], self.rows.T)
        root = lax.stop_gradient(lax.rsqrt(jnp.where(movable, jnp.diagonal(matrix), 1)))
        ridge = jnp.where(movable, jnp.finfo(root.dtype).eps, 1).astype(root.dtype)
        scaled = matrix * root[None] * root[:, None] + jnp.diag(ridge)
        return root * jnp.linalg.solve(scaled, jnp.where(movable, root * excess, 0))


def _face(A: Array, give: Array) -> _Face:
    """Gauss-Jordan elimination, with each pivot the largest entry of `row * sqrt(give)`."""
    count, size = A.shape
    root = jnp.sqrt(give)

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k]
        weighted = jnp.abs(row[:size]) * root
        column = jnp.argmax(weighted)
        factors = table[:, column] / row[column]
        factors = jnp.where((weighted[column] > 0) & (jnp.arange(count) != k), factors, 0)
        return _difference(table, factors[:, None] * row[None])

    table = jnp.concatenate([A, jnp.eye(count, dtype=A.dtype)], axis=1)
    if count > 1:
        table = control.vary(table, control.varying_axes(give))
        table = lax.fori_loop(0, count, eliminate, table)
    return _Face(table[:, :size], table[:, size:], give)


def _line_search(set_: Polyhedron, u: Array, normal: Array, move: Array, slope: Array) -> Array:
    """The t at which the dual's slope, `slope + <normal, clip(u - t move) - clip(u)>`, is zero.

    That slope is linear between the breakpoints at which an entry meets a bound. So bisection
    among those finds the piece with the root, and the root of that piece is exact.
    """
    breaks = jnp.stack([(u - set_.lower) / move, (u - set_.upper) / move])
    enters = jnp.min(breaks, axis=0)
    leaves = jnp.max(breaks, axis=0)
    free_from = jnp.maximum(enters, 0)
    stiffness = normal * move

    def slope_at(t: Array) -> Array:
        travel = jnp.maximum(jnp.minimum(t, leaves) - free_from, 0)
        return slope - jnp.sum(jnp.where(move != 0, stiffness * travel, 0))

    def between(short: Array, long: Array) -> Array:
        return (breaks > short) & (breaks < long)

    def bisect(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        short, long, count = carry
        first = jnp.min(jnp.where(between(short, long), breaks, jnp.inf))
        last = jnp.max(jnp.where(between(short, long), breaks, 0))
        middle = jnp.clip(jnp.sqrt(first) * jnp.sqrt(last), first, last)
        rising = slope_at(middle) > 0
        return jnp.where(rising, middle, short), jnp.where(rising, long, middle), count + 1

    zero = jnp.zeros_like(slope)
    short, long, _ = control.while_loop(
        lambda c: jnp.any(between(c[0], c[1])) & (c[2] < _MAX_LINE_POINTS),
        bisect,
        control.vary((zero, zero + jnp.inf, jnp.int32(0)), control.varying_axes((breaks, slope))),
    )
    curvature = jnp.sum(jnp.where((enters <= short) & (leaves > short), stiffness, 0))
    return jnp.where(curvature > 0, jnp.minimum(short + slope_at(short) / curvature, long), short)


class _Iterate(NamedTuple):
    u: Array
    mu: Array
    h: Array
    face: _Face  # of the last step
    steps: Array  # since the last restart
    restarts: Array
    unfinished: Array


def _newton_step(set_: Polyhedron, old: _Iterate) -> _Iterate:
    y = set_.clip(old.u)
    face = _face(set_.A, jnp.where((y == old.u) & (set_.lower < set_.upper), old.h, 0))
    excess = matmul(face.mix, set_.excess(y))

    # A row with no free entry has no curvature. It goes first, until it frees an entry.
    noise = _ROUNDINGS / 2 * jnp.finfo(y.dtype).eps * matmul(jnp.abs(face.mix), set_.size(y))
    blocked = ~face.movable() & (jnp.abs(excess) > noise)
    unblocking = jnp.where(blocked, excess / matmul(face.rows**2, old.h), 0)
    direction = jnp.where(jnp.any(blocked), unblocking, face.newton(excess))

    normal = matmul(direction, face.rows)
    length = _line_search(set_, old.u, normal, old.h * normal, matmul(direction, excess))
    move = length * (old.h * normal)
    u = _difference(old.u, move)
    # An entry that only rounding keeps from its bound must become free, or nothing would move.
    u = jnp.where(_difference(old.u - set_.clip(u), move) == 0, set_.clip(u), u)
    mu = old.mu + length * matmul(direction, face.mix)
    return old._replace(u=u, mu=mu, face=face, steps=old.steps + 1)


def _solve(set_: Polyhedron, v: Array, h: Array) -> _Iterate:
    """Newton's method. Where h varies by more than the dtype can hold, it may still stall.

    Feasibility matters more than the metric, so the point reached is then projected again with a
    more even h.
    """
    rounding = _ROUNDINGS * float(jnp.finfo(v.dtype).eps)
    budget = _MAX_STEPS + _MAX_STEPS_PER_ROW * len(set_.b)

    def step(old: _Iterate) -> _Iterate:
        y = set_.clip(old.u)
        new = _newton_step(set_, old)
        moves = jnp.any(new.u != old.u) & jnp.all(jnp.isfinite(new.u)) & (old.steps < budget)
        restarted = old._replace(
            u=y, h=old.h**_EVENING, steps=0 * old.steps, restarts=old.restarts + 1
        )
        new = tree.select(moves, new, restarted)._replace(face=new.face)
        unfinished = set_.misses(y, rounding) & (new.restarts <= _MAX_RESTARTS)
        return tree.select(unfinished, new, old._replace(face=new.face, unfinished=unfinished))

    blank = _Face(set_.A, jnp.eye(len(set_.b), dtype=v.dtype), h)
    zero = jnp.int32(0)
    start = _Iterate(v, jnp.zeros_like(set_.b), h, blank, zero, zero, jnp.array(True))
    start = control.vary(start, control.varying_axes((set_, v, h)))
    return control.while_loop(lambda iterate: iterate.unfinished, step, start)


def _balanced(h: Array) -> tuple[Array, Array]:
    """h over a unit that changes nothing, in a range where no product overflows. Also the unit."""
    least = float(jnp.finfo(h.dtype).tiny) ** 0.4
    # A slack variable has no curvature, and so a step near overflow. That must not set the unit.
    ordinary = h < float(jnp.finfo(h.dtype).max) ** 0.5
    ordinary |= ~jnp.any(ordinary)
    unit = lax.stop_gradient(jnp.exp(jnp.mean(jnp.log(h), where=ordinary)))
    return jnp.clip(h / unit, least, 1 / least), unit


def multipliers(set_: Polyhedron, v: Array, h: Array) -> Array:
    h, unit = _balanced(h)
    return _solve(set_, v, h).mu / unit


def _tangent_only(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return value - lax.stop_gradient(value)


def project(set_: Polyhedron, v: Array, h: Array) -> Array:
    """The projection, which can be differentiated in all its arguments."""
    h, _ = _balanced(h)
    found = _solve(*lax.stop_gradient((set_, v, h)))
    u = found.u + _tangent_only(v) - _tangent_only(h * matmul(found.mu, set_.A))
    free = found.face.give > 0
    y = jnp.where(free, u, jnp.where(found.u <= set_.lower, set_.lower, set_.clip(u)))
    # On the final face the projection is one Newton step, which gives its derivative.
    rows = found.face.rows + matmul(found.face.mix, _tangent_only(set_.A))
    face = _Face(rows, found.face.mix, jnp.where(free, found.h + _tangent_only(h), 0))
    y -= face.give * matmul(face.newton(matmul(face.mix, _tangent_only(set_.excess(y)))), rows)
    return lax.stop_gradient(set_.clip(found.u)) + _tangent_only(y)

"""The convex quadratic programme of one step. With `A = [J; I]` and `W = R^T R`, it is

    min  <g, d> + |R d|^2 / 2 + sum(l1 |v + A d|)    for    lower <= v + A d <= upper.

A method of multipliers solves it, with so stiff a penalty that few updates are needed. Each
minimisation is a semismooth Newton method, which changes many active rows at once. Its factor comes
from QR, so the stiffness is not squared.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._jax import control
from gmm_jax._linalg import factors, tree

_SEARCH_TRIPS = 40
_SAMPLES = 4


class Piece(enum.IntEnum):
    """Where a row lies. The first three hold it on an edge."""

    UPPER = 0
    CORNER = 1
    LOWER = 2
    POSITIVE = 3
    NEGATIVE = 4


class Programme(NamedTuple):
    root: Array  # R
    slope: Array  # g
    jacobian: Array  # J
    excess: Array  # v less each of its three edges. Kept apart, they keep their digits near zero.
    l1: Array
    multipliers: Array  # a guess
    # If positive, the rows of J need not hold. A miss then costs its square over twice this.
    give: Array
    spreads: Any = None  # the diagonal of `A W^-1 A^T`, roughly

    def times(self, d: Array) -> Array:
        return jnp.concatenate([tree.matmul(self.jacobian, d), d])

    def transposed(self, m: Array) -> Array:
        rows = len(self.jacobian)
        return tree.matmul(m[:rows], self.jacobian) + m[rows:]

    def gradient(self, d: Array) -> Array:
        return self.slope + tree.matmul(tree.matmul(self.root, d), self.root)


class Solution(NamedTuple):
    move: Array  # d
    multipliers: Array
    pieces: Array
    factor: Array  # of W plus the penalties on the active rows
    is_solved: Array
    is_met: Array  # whether the multipliers have settled too, as they do not if rows disagree


class _Penalty(NamedTuple):
    l1: Array
    multipliers: Array
    h: Array  # the inverse of the stiffness

    def pieces(self, excess: Array) -> Array:
        over, corner, under = self.multipliers + excess / self.h
        inside = jnp.clip(corner, -self.l1, self.l1)
        cases = [(over > inside) | (excess[0] == excess[2]), under < inside]
        cases += [jnp.abs(corner) < self.l1, inside < 0]
        choices = [Piece.UPPER, Piece.LOWER, Piece.CORNER, Piece.NEGATIVE]
        return jnp.select(cases, list(map(jnp.int32, choices)), jnp.int32(Piece.POSITIVE))

    def slopes(self, pieces: Array, excess: Array) -> Array:
        on_edges = self.multipliers + excess / self.h
        return jnp.select([pieces == piece for piece in Piece], [*on_edges, self.l1, -self.l1])

    def curvatures(self, pieces: Array) -> Array:
        return jnp.where(pieces <= Piece.LOWER, 1 / self.h, 0)


class _Search(NamedTuple):
    move: Array
    excess: Array
    multipliers: Array
    pieces: Array
    softness: Array
    curvatures: Array  # those that the factor has
    factor: Array
    updates: Array  # of the multipliers at the full stiffness
    is_met: Array
    trips: Array


def solve_with(factor: Array, right: Array) -> Array:
    half = factors.solve_triangular(factor, right, transposed=True)
    return factors.solve_triangular(factor, half)


def _h(qp: Programme, softness: Array) -> Array:
    """A bound is far stiffer than all the rows that pull on its entry.

    A row across a narrow valley of W is softer, or its rounding would swamp the valley.
    """
    rows = len(qp.jacobian)
    eps = jnp.finfo(softness.dtype).eps
    h = jnp.maximum(softness * jnp.maximum(eps**0.5 * qp.spreads, 1), eps**1.25)
    of_rows = jnp.maximum(qp.give, h[:rows])
    pulls = tree.matmul(1 / of_rows, qp.jacobian**2)
    return jnp.concatenate([of_rows, jnp.minimum(h[rows:], 0.1 / pulls)])


def _factor(qp: Programme, curvatures: Array, has_bounds: bool) -> Array:
    rows = len(qp.jacobian)
    weights = jnp.sqrt(curvatures)
    blocks = [jnp.diag(weights[rows:])] * has_bounds + [qp.jacobian.T * weights[:rows], qp.root.T]
    return factors.triangle(jnp.hstack(blocks), rescales=False)


def _least_along(qp: Programme, penalty: _Penalty, now: _Search, way: Array, image: Array) -> Array:
    """The fraction of `way` at which the slope vanishes, by Newton's method within a bracket."""
    first = jnp.sum(qp.gradient(now.move) * way)
    second = jnp.sum(tree.matmul(qp.root, way) ** 2)

    def narrow(carry: Any) -> Any:
        t, low, high, _, trips = carry
        excess = now.excess + t * image
        pieces = penalty.pieces(excess)
        slope = first + t * second + jnp.sum(penalty.slopes(pieces, excess) * image)
        low = jnp.where(slope < 0, t, low)
        high = jnp.where(slope < 0, high, t)
        root = t - slope / (second + jnp.sum(penalty.curvatures(pieces) * image**2))
        is_inside = (low <= root) & (root <= high)
        is_found = is_inside & jnp.all(penalty.pieces(now.excess + root * image) == pieces)
        t = jnp.where(is_inside, root, (low + high) / 2)
        return t, low, high, is_found | (low == high), trips + 1

    zero = jnp.zeros_like(first)
    start = (zero + 1, zero, zero + 1, jnp.array(False), jnp.int32(0))
    return control.while_loop(lambda c: ~c[3] & (c[4] < _SEARCH_TRIPS), narrow, start)[0]


def _rounding(qp: Programme, d: Array, multipliers: Array) -> Array:
    """Of each multiplier."""
    sizes = qp._replace(jacobian=jnp.abs(qp.jacobian))
    terms = jnp.abs(qp.slope) + jnp.abs(qp.gradient(d)) + sizes.transposed(jnp.abs(multipliers))
    return SQP.roundings * jnp.finfo(d.dtype).eps * sizes.times(terms)


def _updated(
    qp: Programme, penalty: _Penalty, usual: Array, old: _Search, now: _Search, rounding: Array
) -> _Search:
    """At the minimiser of a penalty: the next multipliers, and a stiffer one."""
    eps = float(jnp.finfo(usual.dtype).eps)
    # With these multipliers, a row that gives way does so by `give` and not by h.
    kept = 1 - jnp.pad(qp.give, (0, now.move.size)) / penalty.h
    multipliers = kept * penalty.slopes(old.pieces, now.excess)
    changes = jnp.abs(multipliers - old.multipliers)
    of_move = SQP.roundings * eps * jnp.max(jnp.abs(now.move)) / penalty.h
    shift = jnp.max(jnp.abs(qp.times(now.move - old.move)))
    has_stalled = jnp.any(qp.give > 0) & (shift < SQP.stalled * jnp.max(changes * penalty.h))
    softness = jnp.maximum(old.softness / SQP.stiffening, usual)
    return now._replace(
        multipliers=multipliers,
        # Nearly dependent rows need more than the usual stiffness.
        softness=jnp.where(old.updates < 2, softness, eps**0.25 * old.softness),
        updates=old.updates + (old.softness <= usual),
        is_met=(old.updates > 0) & (jnp.all(changes <= rounding + of_move) | has_stalled),
    )


def _trip(qp: Programme, start: _Search, has_bounds: bool, old: _Search) -> _Search:
    """One step of Newton's method, on the pieces that the rows lie on."""
    penalty = _Penalty(qp.l1, old.multipliers, _h(qp, old.softness))
    curvatures = penalty.curvatures(old.pieces)
    is_stale = jnp.any(curvatures != old.curvatures)
    factor = control.cond(is_stale, lambda: _factor(qp, curvatures, has_bounds), old.factor)
    shared: dict[str, Any] = {"factor": factor, "curvatures": curvatures, "trips": old.trips + 1}

    # The second solve removes what the stiff rows have left of rounding in the first.
    d = old.move
    excess = old.excess
    for _ in range(2):
        slope = qp.gradient(d) + qp.transposed(penalty.slopes(old.pieces, excess))
        change = -solve_with(factor, slope)
        d += change
        excess += qp.times(change)

    assumed = penalty.slopes(old.pieces, excess)
    actual = penalty.slopes(penalty.pieces(excess), excess)
    rounding = _rounding(qp, d, assumed)
    has_settled = ~jnp.any(jnp.abs(actual - assumed) > rounding)
    way = d - old.move
    image = qp.times(way)
    searches = ~has_settled & (old.trips >= SQP.bold_trips)
    search = functools.partial(_least_along, qp, penalty, old, way, image)
    t = control.cond(searches, search, jnp.ones_like(d[0]))
    new = old._replace(
        move=jnp.where(t < 1, old.move + t * way, d),
        excess=jnp.where(t < 1, old.excess + t * image, excess),
        **shared,
    )
    updated = _updated(qp, penalty, start.softness, old, new, rounding)
    new = tree.select(has_settled, updated, new._replace(pieces=penalty.pieces(new.excess)))
    anew = start._replace(softness=jnp.full_like(t, SQP.first_softness), **shared)
    return tree.select((new.trips == SQP.bold_trips) & (new.updates == 0), anew, new)


def _solve(qp: Programme, has_bounds: bool) -> _Search:
    softness = jnp.full_like(qp.slope[0], jnp.finfo(qp.slope.dtype).eps ** 0.75)
    # A soft penalty keeps the guess's active rows, even if they have come off their edges.
    soft = _Penalty(qp.l1, qp.multipliers, _h(qp, softness + 1))
    start = _Search(
        move=jnp.zeros_like(qp.slope),
        excess=qp.excess,
        multipliers=qp.multipliers,
        pieces=soft.pieces(qp.excess),
        softness=softness,
        curvatures=jnp.full_like(qp.l1, -1),
        factor=jnp.zeros_like(qp.root),
        updates=jnp.int32(0),
        is_met=jnp.array(False),
        trips=jnp.int32(0),
    )
    return control.while_loop(
        lambda now: ~now.is_met & (now.updates < SQP.max_updates) & (now.trips < SQP.max_trips),
        lambda now: _trip(qp, start, has_bounds, now),
        start,
    )


def minimise(qp: Programme, has_bounds: bool) -> Solution:
    """It works in units in which W has a diagonal of ones, and each row the length 1."""
    columns = factors.column_norms(qp.root)
    norms = factors.column_norms((qp.jacobian / columns).T)
    norms = jnp.where(norms > 0, norms, 1)
    units = jnp.concatenate([norms, 1 / columns])
    is_felt = jnp.concatenate([jnp.any(qp.jacobian != 0, axis=1), jnp.ones(columns.shape, bool)])
    limits = jnp.finfo(columns.dtype)
    give = jnp.clip(qp.give / norms / norms, limits.tiny, limits.eps**-2)
    scaled = Programme(
        root=qp.root / columns,
        slope=qp.slope / columns,
        jacobian=qp.jacobian / columns / norms[:, None],
        excess=qp.excess / units,
        l1=qp.l1 * units,
        multipliers=jnp.where(is_felt, qp.multipliers * units, 0),
        give=jnp.where(qp.give > 0, give, 0),
    )
    random = jax.random.normal(jax.random.key(0), (columns.size, _SAMPLES), columns.dtype)
    samples = jnp.linalg.solve(scaled.root, random)
    spreads = jnp.mean(jnp.vstack([tree.matmul(scaled.jacobian, samples), samples]) ** 2, axis=1)
    spreads = jnp.clip(jnp.nan_to_num(spreads), 1, limits.eps**-2)
    end = _solve(scaled._replace(spreads=spreads), has_bounds)
    return Solution(
        move=end.move / columns,
        multipliers=end.multipliers / units,
        pieces=end.pieces,
        factor=end.factor * columns,
        is_solved=end.trips < SQP.max_trips,
        is_met=end.is_met,
    )

"""The step of the model, in Byrd and Omojokun's two parts.

The normal step lowers the violation as Levenberg and Marquardt's would. The limits are then widened
to take it in, so the programme of the whole step is feasible even where the rows are not.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._constraints.sqp import quadratic
from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.quadratic import Piece, Programme, Solution
from gmm_jax._constraints.sqp.state import Gauge, Kind, Plan, Run, Terms
from gmm_jax._core.states import first_that_holds
from gmm_jax._jax import control
from gmm_jax._linalg import factors, tree


class Step(NamedTuple):
    found: Solution
    point: Array  # x + d, exactly on the bounds and corners that it meets
    gain: Array
    price: Array
    violation: Array  # at x
    remainder: Array  # what the normal step leaves of that

    @property
    def restores(self) -> Array:
        return self.remainder > SQP.restoring * self.violation


def _edges(terms: Terms, run: Run) -> Array:
    """In the order of `Piece`."""
    x = run.at.x
    lower, upper = (
        jnp.where(jnp.isfinite(bound), bound + run.margin * (x - bound), bound)
        for bound in terms.bounds
    )
    uppers = terms.upper.at[terms.rows :].set(upper)
    lowers = terms.lower.at[terms.rows :].set(lower)
    return jnp.stack([uppers, jnp.zeros_like(uppers), lowers])


class _Stage(enum.IntEnum):
    DIRECT = 0  # the programme as it is, which will do if its rows can be met within reach
    NORMAL = 1
    WIDENED = 2
    DONE = 3


def _solve(terms: Terms, run: Run, sizes: Gauge, excess: Array) -> tuple[Solution, Array]:
    """The step, and the violation that it leaves. One loop serves all its programmes."""
    at = run.at
    violation = sizes.violation(terms, at.values)
    zeros = jnp.zeros_like(terms.l1)
    whole = Programme(
        run.root, at.gradient, at.jacobian, excess, terms.l1, run.multipliers, zeros[: terms.rows]
    )
    normal = whole._replace(
        root=jnp.diag(1 / run.scales),
        slope=jnp.zeros_like(at.x),
        l1=zeros,
        multipliers=zeros,
        give=(violation / run.reach * sizes.units) ** 2 + jnp.finfo(zeros.dtype).tiny,
    )

    def solve(carry: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
        stage, last, _ = carry
        move = jnp.clip(last.move, -excess[2, terms.rows :], -excess[0, terms.rows :])
        image = whole.times(move)
        widened = excess.at[0].min(-image).at[2].max(-image)
        widened = widened.at[::2].set(jnp.where(excess[0] == excess[2], -image, widened[::2]))
        qp = whole._replace(excess=jnp.where(stage == _Stage.WIDENED, widened, excess))
        found = quadratic.minimise(
            tree.select(stage == _Stage.NORMAL, normal, qp), terms.has_bounds
        )
        moved = jnp.where(stage == _Stage.WIDENED, move, found.move)
        remainder = sizes.violation(terms, at.values + tree.matmul(at.jacobian, moved))
        will_do = found.is_met & (factors.column_norms(found.move / run.scales) < run.reach)
        is_done = jnp.where(
            stage == _Stage.DIRECT, will_do | is_feasible, remainder > SQP.restoring * violation
        )
        remainder = jnp.where(stage == _Stage.DIRECT, 0, remainder)
        return jnp.where(is_done, jnp.int32(_Stage.DONE), stage + 1), found, remainder

    no = jnp.array(False)
    blank = Solution(jnp.zeros_like(at.x), zeros, zeros.astype(jnp.int32), run.root, no, no)
    is_feasible = jnp.all(terms.misses(at.values) == 0)
    stage = first_that_holds(
        (run.was_consistent | is_feasible, _Stage.DIRECT), otherwise=_Stage.NORMAL
    )
    return control.while_loop(lambda c: c[0] < _Stage.DONE, solve, (stage, blank, violation))[1:]


def of_model(terms: Terms, run: Run, sizes: Gauge) -> Step:
    at = run.at
    edges = _edges(terms, run)
    found, remainder = _solve(terms, run, sizes, at.joined - edges)
    on_edges = [found.pieces == piece for piece in (Piece.UPPER, Piece.CORNER, Piece.LOWER)]
    point = jnp.select(
        [own[terms.rows :] for own in on_edges], list(edges[:, terms.rows :]), at.x + found.move
    )
    image = jnp.concatenate([tree.matmul(at.jacobian, found.move), found.move])
    v = at.joined
    growth = jnp.where(v * (v + image) > 0, jnp.sign(v) * image, jnp.abs(v + image) - jnp.abs(v))
    work = found.multipliers * image - terms.l1 * growth
    return Step(
        found=found,
        point=jnp.clip(point, *terms.bounds),
        gain=jnp.sum(tree.matmul(run.root, found.move) ** 2) + jnp.sum(jnp.maximum(work, 0)),
        price=jnp.sum(jnp.maximum(-work, 0)),
        violation=sizes.violation(terms, at.values),
        remainder=remainder,
    )


def within_radius(run: Run, step: Step) -> Plan:
    x = run.at.x
    move = step.point - x
    t = jnp.minimum(run.radius / run.length(move), 1)
    multipliers = run.multipliers + t * (step.found.multipliers - run.multipliers)
    return Plan(
        kind=jnp.where(step.restores, jnp.int32(Kind.RESTORE), jnp.int32(Kind.STEP)),
        point=jnp.where(t < 1, x + t * move, step.point),
        multipliers=jnp.where(step.restores, run.multipliers, multipliers),
        gain=t * step.gain,
        price=t * step.price,
        wanted=move,
    )


def aside(terms: Terms, run: Run, kind: Array, move: Array, multipliers: Array) -> Plan:
    """A trial that is no step of the model. It goes the way that has more room."""
    x = run.at.x
    lower, upper = terms.bounds
    both = jnp.stack([move, -move])
    cut = jnp.clip(both, (lower - x) / 2, (upper - x) / 2)
    losses = jnp.sum(((both - cut) / run.scales) ** 2, axis=1)
    turns = losses[1] < losses[0]
    zero = jnp.zeros_like(run.radius)
    point = x + lax.select(turns, cut[1], cut[0])
    return Plan(kind, point, multipliers, zero, zero, jnp.where(turns, -move, move))

"""Whether x moves to a trial, by a funnel in the place of a penalty function.

A step must lower the Lagrangian and stay within a bound on the violation, or else lower the
violation. The bound shrinks with each step that does not pay for itself in F. The Lagrangian is
what F would be once the rows were corrected, so a curved constraint does not refuse a good step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.sqp import check, curvature, state
from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.curvature import Pair
from gmm_jax._constraints.sqp.state import Gauge, Kind, Plan, Point, Run, Terms
from gmm_jax._core.constants import TRIAL
from gmm_jax._linalg import factors, tree


def is_finite(at: Point) -> Array:
    return tree.all_true(map(jnp.isfinite, at))


class _Measured(NamedTuple):
    """What a step did, beside what the model expected."""

    gain: Array  # the fall of the Lagrangian's tangent
    rise: Array  # how far the Lagrangian lies above that
    before: Array  # the violation at x
    promised: Array  # by the linearised rows
    after: Array

    @property
    def is_closer(self) -> Array:
        return self.after < self.before - SQP.least_share * (self.before - self.promised)


def _rise(terms: Terms, run: Run, sizes: Gauge, found: Pair) -> Array:
    """Where values are noise, the slopes say."""
    eps = terms.eps
    noise = SQP.roundings * eps * jnp.sqrt(sizes.height) * jnp.sqrt(sizes.terms)
    is_short = run.length(found.step) <= eps**0.25
    noise += sizes.rounding_of_f + jnp.where(
        is_short, eps**0.5 * sizes.height + eps * sizes.terms, 0
    )
    agrees = jnp.abs(found.by_values - found.curvature) <= 2 * jnp.minimum(noise, sizes.most_noise)
    return jnp.where(agrees, found.curvature, found.by_values) / 2


def _measure(terms: Terms, run: Run, sizes: Gauge, trial: Point, found: Pair) -> _Measured:
    at = run.at
    m = run.plan.multipliers[: terms.rows]
    linear = at.values + tree.matmul(at.jacobian, found.step)
    # A row under a penalty has no funnel, so its bend counts in full.
    l1 = terms.l1[: terms.rows]
    bends = l1 * (jnp.abs(trial.values) - jnp.abs(linear) - 2 * sizes.rounding)
    bends = jnp.where(l1 > 0, jnp.maximum(bends - m * (trial.values - linear), 0), 0)
    # With nearly dependent rows, the programme may promise more than its step can hold.
    growth = jnp.abs(jnp.concatenate([linear, trial.x])) - jnp.abs(at.joined)
    slope = jnp.sum(at.gradient * found.step) + jnp.sum(terms.l1 * growth)
    owed = jnp.sum(jnp.abs(m) * terms.misses(at.values))
    return _Measured(
        gain=jnp.minimum(run.plan.gain, 2 * owed - slope + sizes.most_noise),
        rise=_rise(terms, run, sizes, found) + jnp.sum(bends),
        before=sizes.violation(terms, at.values),
        promised=sizes.violation(terms, linear),
        after=sizes.violation(terms, trial.values),
    )


def _pays(plan: Plan) -> Array:
    return (plan.kind == Kind.STEP) & (plan.price <= plan.gain / 2)


def _is_good(run: Run, sizes: Gauge, step: _Measured) -> Array:
    plan = run.plan
    is_lower = step.rise <= (1 - TRIAL.sufficient_decrease) * step.gain + sizes.rounding_of_f
    is_inside = step.after <= jnp.maximum(run.funnel, step.before)
    is_bearable = step.rise <= SQP.allowance * (step.gain + plan.price)
    is_good = (is_lower & is_inside) | (step.is_closer & is_bearable & ~_pays(plan))
    return jnp.where(plan.kind == Kind.RESTORE, step.is_closer, is_good & (step.gain >= 0))


def _adapted(run: Run, move: Array, step: _Measured, is_serious: Array) -> Run:
    """With the radius, the reach and the funnel that a step has shown to be right."""
    restores = run.plan.kind == Kind.RESTORE
    funnel = jnp.maximum(run.funnel, step.before)
    # The multiple of the step at which the errors of the model would be all that it can bear.
    by_rise = jnp.where((step.rise > 0) & ~restores, step.gain / step.rise, jnp.inf)
    room = jnp.where(restores, step.before, funnel) - step.promised
    by_rows = jnp.where(step.after > step.promised, room / (step.after - step.promised), jnp.inf)
    multiple = jnp.minimum(by_rise, by_rows) / 2
    longer = run.length(move) * jnp.clip(multiple, SQP.least_growth, SQP.most_growth)
    shorter = run.length(move) * jnp.fmin(jnp.maximum(multiple, SQP.least_cut), SQP.most_cut)

    misleads = ~is_serious & ~step.is_closer & (step.before > 0)
    nearer = jnp.minimum(run.reach / 2, factors.column_norms(move / run.scales))
    narrows = is_serious & ~_pays(run.plan) & (step.after > funnel / 100)
    narrower = jnp.maximum(step.after + SQP.narrowing * (funnel - step.after), SQP.least_funnel)
    return run._replace(
        radius=jnp.where(is_serious, jnp.fmax(run.radius, longer), shorter),
        reach=jnp.where(misleads, nearer, jnp.where(is_serious, SQP.reach_growth, 1) * run.reach),
        funnel=jnp.where(narrows, narrower, funnel),
    )


def judge(terms: Terms, run: Run, trial: Point) -> tuple[Run, Array, Array]:
    """The run after the trial, whether x has moved, and whether a probe has found a saddle."""
    kind = run.plan.kind
    sizes = state.gauge(terms, run)
    found = curvature.pair(terms, run, trial)
    step = _measure(terms, run, sizes, trial, found)
    is_step = (kind == Kind.STEP) | (kind == Kind.RESTORE)
    is_serious = ((is_step & _is_good(run, sizes, step)) | (kind == Kind.KICK)) & is_finite(trial)

    lower, upper = terms.bounds
    has_landed = jnp.any(((trial.x == lower) | (trial.x == upper)) & (found.step != 0))
    is_steep = has_landed & ~is_finite(trial) & (run.margin == 0)
    lesson = check.learn(terms, run, sizes, found)
    roots = {
        Kind.MEASURE: curvature.sized(run, found),
        Kind.STEP: curvature.after_step(run, sizes, found, is_serious),
        Kind.PROBE: curvature.updated(run.root, found.step, lesson.change),
    }
    run = tree.select(is_step & ~is_steep, _adapted(run, found.step, step, is_serious), run)
    run = run._replace(
        root=jnp.select([kind == own for own in roots], list(roots.values()), run.root),
        sweep=tree.select(kind == Kind.PROBE, lesson.sweep, run.sweep),
        at=tree.select(is_serious, trial, run.at),
        multipliers=jnp.where(is_serious, run.plan.multipliers, run.multipliers),
        scales=jnp.where(is_serious, jnp.maximum(run.scales, jnp.abs(trial.x)), run.scales),
        margin=jnp.where(is_steep, SQP.margin, run.margin),
    )
    return run, is_serious, (kind == Kind.PROBE) & lesson.is_concave

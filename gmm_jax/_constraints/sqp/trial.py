"""Whether x moves to a trial, by a funnel in the place of a penalty function.

A step must lower the Lagrangian and stay within a bound on the violation, or else lower the
violation. The bound shrinks with each step that does not pay for itself in F. The Lagrangian is
what F would be once the rows were corrected, so a curved constraint does not refuse a good step.
"""

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.sqp import check, curvature, state
from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.curvature import Pair
from gmm_jax._constraints.sqp.state import Gauge, Kind, Point, Run, Terms
from gmm_jax._core.constants import TRIAL
from gmm_jax._linalg import factors, tree


def is_finite(at: Point) -> Array:
    return tree.all_true(map(jnp.isfinite, at))


def _beyond_first_order(
    terms: Terms, run: Run, sizes: Gauge, trial: Point, found: Pair, linear: Array
) -> Array:
    """How far the Lagrangian lies above its tangent. Where values are noise, the slopes say."""
    pulled = run.plan.multipliers[: terms.rows] * (trial.values - linear)
    is_short = run.length(found.step) <= terms.eps**0.25
    noise = sizes.rounding_of_f + SQP.roundings * terms.eps * jnp.sqrt(sizes.height) * jnp.sqrt(
        sizes.of_x
    )
    noise += jnp.where(is_short, terms.eps**0.5 * sizes.height + terms.eps * sizes.of_x, 0)
    by_values = found.by_values / 2
    by_slopes = found.curvature / 2
    # A row under a penalty has no funnel, so its bend counts in full.
    l1 = terms.l1[: terms.rows]
    corners = l1 * (jnp.abs(trial.values) - jnp.abs(linear) - 2 * sizes.rounding) - pulled
    corners = jnp.sum(jnp.where(l1 > 0, jnp.maximum(corners, 0), 0))
    return jnp.where(jnp.abs(by_values - by_slopes) <= noise, by_slopes, by_values) + corners


def judge(terms: Terms, run: Run, trial: Point) -> tuple[Run, Array, Array]:
    """The run after the trial, whether x has moved, and whether a probe has found a saddle."""
    at = run.at
    plan = run.plan
    sizes = state.gauge(terms, run)
    found = curvature.pair(terms, run, trial)
    linear = at.values + tree.matmul(at.jacobian, found.step)
    rise = _beyond_first_order(terms, run, sizes, trial, found, linear)
    before = sizes.violation(terms, at.values)
    promised = sizes.violation(terms, linear)
    after = sizes.violation(terms, trial.values)
    funnel = jnp.maximum(run.funnel, before)

    is_lower = rise <= (1 - TRIAL.sufficient_decrease) * plan.gain + sizes.rounding_of_f
    is_closer = after < before - SQP.least_share * (before - promised)
    pays = plan.price <= plan.gain / 2
    is_bearable = rise <= SQP.allowance * (plan.gain + plan.price)
    is_good = (is_lower & (after <= funnel)) | (is_closer & is_bearable & ~pays)
    # With nearly dependent rows the programme may have gone wrong.
    slope = jnp.sum(at.gradient * found.step)
    slope += jnp.sum(terms.l1 * (jnp.abs(jnp.concatenate([linear, trial.x])) - jnp.abs(at.joined)))
    owed = jnp.sum(
        jnp.abs(plan.multipliers[: terms.rows]) * (terms.misses(at.values) + sizes.rounding)
    )
    is_good &= slope <= 2 * owed + sizes.rounding_of_f + terms.eps**0.5 * sizes.height
    is_step = (plan.kind == Kind.STEP) | (plan.kind == Kind.RESTORE)
    is_serious = jnp.where(plan.kind == Kind.STEP, is_good, is_closer) & is_step
    is_serious = (is_serious | (plan.kind == Kind.KICK)) & is_finite(trial)

    # The multiple of the step at which the errors of the model would be as much as it can bear.
    by_rise = jnp.where((rise > 0) & (plan.kind == Kind.STEP), plan.gain / rise / 2, jnp.inf)
    room = jnp.where(plan.kind == Kind.STEP, funnel, before) - promised
    by_rows = jnp.where(after > promised, room / (after - promised) / 2, jnp.inf)
    multiple = jnp.nan_to_num(jnp.minimum(by_rise, by_rows), nan=0, posinf=jnp.inf)
    scaled = found.step / run.scales
    length = jnp.max(jnp.abs(scaled))
    longer = jnp.maximum(run.radius, length * jnp.clip(multiple, SQP.least_growth, SQP.most_growth))
    shorter = length * jnp.clip(multiple, SQP.least_cut, SQP.most_cut)
    reach = jnp.where(is_serious, SQP.reach_growth * run.reach, run.reach)
    misleads = ~is_serious & ~is_closer & (before > 0)
    reach = jnp.where(misleads, jnp.minimum(reach / 2, factors.column_norms(scaled)), reach)

    narrows = is_serious & is_step & (~pays | (plan.kind == Kind.RESTORE)) & (after > funnel / 100)
    narrower = jnp.maximum(after + SQP.narrowing * (funnel - after), SQP.least_funnel)
    lower, upper = terms.bounds
    has_landed = jnp.any(((trial.x == lower) | (trial.x == upper)) & (found.step != 0))
    is_steep = has_landed & ~is_finite(trial) & (run.margin == 0)
    adapts = is_step & ~is_steep
    lesson = check.learn(terms, run, sizes, found)
    is_probe = plan.kind == Kind.PROBE
    roots = {
        Kind.MEASURE: curvature.sized(run, found),
        Kind.STEP: curvature.after_step(run, sizes, found, is_serious),
        Kind.PROBE: curvature.updated(run.root, found.step, lesson.change),
    }
    run = run._replace(
        root=jnp.select([plan.kind == kind for kind in roots], list(roots.values()), run.root),
        sweep=tree.select(is_probe, lesson.sweep, run.sweep),
        at=tree.select(is_serious, trial, at),
        multipliers=jnp.where(is_serious, plan.multipliers, run.multipliers),
        scales=jnp.where(is_serious, jnp.maximum(run.scales, jnp.abs(trial.x)), run.scales),
        radius=jnp.where(adapts, jnp.where(is_serious, longer, shorter), run.radius),
        reach=jnp.where(adapts, reach, run.reach),
        funnel=jnp.where(narrows, narrower, funnel),
        margin=jnp.where(is_steep, SQP.margin, run.margin),
    )
    return run, is_serious, is_probe & lesson.is_concave

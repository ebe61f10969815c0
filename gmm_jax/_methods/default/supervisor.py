"""What runs between batches of trials: the first metric, the convergence check and the dual.

None of it calls f. `after_batch` looks at the progress and names a task, each task names the next,
and the last hands back to the trials. While f looks smooth and x makes progress, no task is due.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import bundle, coordinates, quasi_newton, steps, tolerances
from gmm_jax._core.frank_wolfe import average
from gmm_jax._core.quasi_newton import CompactPairs, ExplicitPairs, Metric, in_range
from gmm_jax._core.states import (
    Iterate,
    Proposal,
    Stage,
    Task,
    blank,
    first_that_holds,
    is_nonsmooth,
)
from gmm_jax._core.steps import Stepper
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.default import cuts, dual, proximal, scales, trial
from gmm_jax._methods.default.constants import DUAL, SCALES
from gmm_jax._methods.default.own import Search, metric_of, search_of
from gmm_jax._problem import geometries
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import check, newton, probes, progress
from gmm_jax._stopping.constants import CHECK


def start(problem: Problem, x0: Vector) -> Iterate:
    """A state whose first trial is x0, moved into the domain."""
    x = problem.enter(x0)
    zero = jnp.zeros((), problem.layout.dtype)
    ones = tree.ones_like(x)
    pairs = (ExplicitPairs if problem.is_small else CompactPairs).empty(problem.pairs, x)
    has_diagonal = problem.pairs and not isinstance(problem.geometry, geometries.Operator)
    metric = Metric(
        pairs=pairs if problem.pairs else None,
        diagonal=ones if has_diagonal else None,
        scaling=zero,
        boost=zero + 2,
        scales=ones,
        radius=zero + (problem.layout.eps**0.6 if problem.pairs else trial.first_radius(problem)),
        in_roots=jnp.array(problem.in_roots),
    )
    with_norms = problem.method.replacement == "max_norm"
    empty = bundle.empty(problem.cuts, x, with_norms=with_norms, with_distances=True)
    state = blank(problem, x, empty, metric, 1.0)
    return state._replace(own=Search.at(x, problem.corrects_overshoot))


def after_batch(problem: Problem, state: Iterate) -> Iterate:
    """Judge the progress of the search, and name the first task."""
    state, advice = progress.review(problem, _with_near_origin(problem, state))
    t = jnp.where(state.proposal.is_probe | (state.num_evals == 1), 1, state.step_size)
    task = first_that_holds(
        (metric_of(state).scaling == 0, Task.SCALE),
        (state.check.stage >= Stage.MEASURE, Task.NEWTON),
        (advice.check_is_due, Task.CHECK),
        otherwise=_task_of_search(problem, state),
    )
    no = jnp.array(False)
    return state._replace(
        task=task,
        step_size=t,
        batch_end=advice.batch_end,
        proposal=state.proposal._replace(from_dual=no, is_probe=no),
    )


def _with_near_origin(problem: Problem, state: Iterate) -> Iterate:
    """Tolerances refer to the way from the origin, so that must be no longer than x and F warrant.

    Where both shrink to nothing, no size is left to refer to, and zero itself is tried.
    """
    metric = _metric_in_x(problem, state)
    if metric.diagonal is None:
        return state
    way = state.origin - state.x
    near = scales.within_reach(way, state.x, state.gradient, tolerances.height(state), metric)
    searching = (state.check.stage == Stage.NONE) & (metric.scaling > 0)
    origin = tree.each(
        lambda new, old, x, origin: jnp.where(searching & (new != old), x + new, origin),
        near,
        way,
        state.x,
        state.origin,
    )
    ways = tree.measure({}, {"old": way / metric.scales, "new": near / metric.scales})
    vanishes = searching & (ways["old"] > SCALES.vanishing) & (ways["new"] <= SCALES.vanishing)
    stage = first_that_holds((vanishes, Stage.BEGIN_ZERO), otherwise=state.check.stage)
    return state._replace(origin=origin, check=state.check._replace(stage=stage))


def _task_of_search(problem: Problem, state: Iterate) -> Array:
    """The dual sets the steps where f is nonsmooth, and always if there is no learned metric."""
    if not problem.pairs or not problem.has_dual:
        return jnp.int32(Task.TRIALS if problem.pairs else Task.DUAL)
    nonsmooth = is_nonsmooth(state) | (state.check.stage == Stage.NONSMOOTH)
    return first_that_holds((nonsmooth, Task.DUAL))


def _choose_metric(problem: Problem, state: Iterate) -> Iterate:
    """The metric in which the first step just reaches the trust radius, in any units of f and x."""
    metric = metric_of(state)
    geometry = problem.geometry
    shape = geometry.diagonal(state.x)
    if geometry.gives_shape:
        sizes = scales.of_start(problem.layout, state.x, tree.zeros_like(state.x))
    else:
        sizes = scales.of_start(problem.layout, state.x, state.gradient)
    if metric.diagonal is not None:
        shape = problem.psi.restrict(shape if geometry.gives_shape else sizes * sizes)
        metric = metric._replace(diagonal=shape)
    if isinstance(geometry, geometries.Operator):
        direction = geometry.inverse(state.gradient)
    else:
        direction = shape * state.gradient
    steepest = tree.largest(direction / sizes)
    metric = metric._replace(
        scaling=jnp.where(steepest > 0, in_range(trial.first_radius(problem) / steepest), 1),
        scales=tree.each(lambda size, x: jnp.maximum(size, jnp.abs(x)), sizes, state.x),
    )
    metric = _with_diagonal_in_u(problem, state, metric)
    return state._replace(metric=metric, task=_task_of_search(problem, state))


def _metric_in_x(problem: Problem, state: Iterate) -> Metric:
    return coordinates.of(problem).metric_in_x(state.x, metric_of(state))


def _with_diagonal_in_u(problem: Problem, state: Iterate, metric: Metric) -> Metric:
    """`metric`, whose diagonal alone has been chosen in x."""
    return metric._replace(diagonal=coordinates.of(problem).metric_in_u(state.x, metric).diagonal)


def _probed_diagonal(problem: Problem, state: Iterate) -> tuple[Vector, Vector]:
    """h in x as far as it is a diagonal, and the one that the probes suggest."""
    metric = _metric_in_x(problem, state)
    shape = tree.ones_like(state.x) if metric.diagonal is None else metric.diagonal
    learned = metric.scaling * shape
    return learned, problem.psi.restrict(probes.suggested_steps(state, learned))


def _mended(problem: Problem, state: Iterate, result: check.Result, scaling: Array) -> Metric:
    """The metric for a search that the check has sent on again.

    If a probe lowered F, the diagonal had frozen some entries, and is raised. If the probes failed,
    the search starts afresh from what they measured.
    """
    metric = metric_of(state)
    if metric.diagonal is None:
        return metric
    learned, probed = _probed_diagonal(problem, state)
    mended = tree.select(result.improved, tree.each(jnp.maximum, learned, probed), probed)
    new = _with_diagonal_in_u(problem, state, metric._replace(diagonal=mended, scaling=scaling))
    return tree.select(result.improved | result.failed, new, metric)


def _run_check(problem: Problem, state: Iterate) -> Iterate:
    """One step of the convergence check."""
    before = state.check.stage
    last_step_size = state.proposal.step_size
    state, result = check.advance(problem, state)
    # At a nonsmooth point the pairs had frozen entries too. The scaling goes half way, in ratio, to
    # the step that has just paid.
    collapsed = problem.unless_smooth(result.improved & (before == Stage.NONSMOOTH))
    # The search for a hidden slope leaves pairs of its own.
    measures = state.check.stage == Stage.MEASURE
    afresh = result._replace(failed=result.failed | (measures & state.conjugates.is_nonsmooth))
    metric = _mended(problem, state, afresh, jnp.where(collapsed, jnp.sqrt(last_step_size), 1))
    metric = quasi_newton.forget(metric, collapsed | afresh.failed)
    # Only cuts from near x may vouch for it, and concavity seen from afar says nothing of those.
    begins = (before != Stage.SMOOTH) & (state.check.stage == Stage.SMOOTH)
    assert state.bundle.distances is not None
    far = state.bundle.distances > tolerances.probe(problem)
    concavity = jnp.where(begins, 0, search_of(state).concavity)
    return state._replace(
        metric=metric,
        bundle=bundle.forget(state.bundle, result.failed | (begins & far)),
        own=search_of(state)._replace(concavity=concavity),
        roughness=jnp.where(collapsed, 1, state.roughness),
        step_size=jnp.ones_like(state.step_size),
        task=jnp.where(measures, Task.NEWTON, _task_of_search(problem, state)),
    )


def _run_newton(problem: Problem, state: Iterate) -> Iterate:
    """One step of the last test at a smooth point."""
    # The cuts that vouched for a nonsmooth point stay valid while x does not move.
    keeps_cuts = state.conjugates.is_nonsmooth & (state.check.stage != Stage.MEASURE)
    stored_at = state.bundle.stored_at + (keeps_cuts & ~state.outcome.serious)
    state = state._replace(bundle=state.bundle._replace(stored_at=stored_at))
    state, result = newton.advance(problem, state)
    metric = _mended(problem, state, result, jnp.ones_like(state.f))
    # The way along a valley may be far longer than x has ever been.
    reach = tree.each(jnp.maximum, metric.scales, abs(state.conjugates.step))
    resumes = (state.check.stage == Stage.NONE) & state.conjugates.is_nonsmooth
    state = state._replace(
        metric=metric._replace(scales=tree.select(resumes, reach, metric.scales)),
        step_size=jnp.ones_like(state.step_size),
    )
    measures = state.check.stage >= Stage.MEASURE
    return state._replace(task=jnp.where(measures, Task.TRIALS, _task_of_search(problem, state)))


def _adapt_to_last_step(problem: Problem, state: Iterate) -> Iterate:
    """After a step from the dual, its new cut repairs the model, so t need not backtrack.

    H is rescaled in its place, since the pairs from nonsmooth points only ever shrink it.
    """
    last = state.outcome
    factor = jnp.where(last.decrease > DUAL.good_ratio * last.predicted, 2.0, 1)
    shrink = DUAL.shrink if problem.pairs else DUAL.shrink_without_pairs
    factor = jnp.where(~last.serious & (jnp.abs(last.error) > last.predicted), shrink, factor)
    factor = jnp.where(~last.serious & trial.is_far(state, last), 0.1, factor)

    # The cut cannot help if it lies above f, or if concavity has weakened it.
    weakening = cuts.concavity_margin(search_of(state).concavity, last.scaled_length) - last.error
    repairs = last.finite & (problem.cuts > 1)
    repairs &= (last.error > -tolerances.noise(state)) & (weakening < last.predicted / 2)
    if not problem.is_free:  # nor if the dual, which then is no QP, ran out of rounds
        least = reduce.smallest(state.bundle.errors - state.proposal.slopes)
        repairs &= least + (last.decrease + last.change) > 0.1 * last.predicted
    t = jnp.where(last.serious | repairs, 1, tolerances.backtracking_factor(last))

    applies = search_of(state).used_cuts & (state.bundle.stored_at + 1 == state.num_evals)
    applies &= state.check.stage == Stage.NONE
    factor = jnp.where(applies, factor * state.proposal.step_size, 1)
    return state._replace(
        metric=quasi_newton.rescale(metric_of(state), factor),
        step_size=jnp.where(applies, t, state.step_size),
    )


def _propose_from_dual(problem: Problem, state: Iterate) -> Iterate:
    """The step (8) from all the cuts: in the learned metric, or for a probe in the probes' own."""
    state = cuts.take_in(problem, _adapt_to_last_step(problem, state))
    metric = _metric_in_x(problem, state)
    probing = state.check.stage == Stage.NONSMOOTH
    t = jnp.where(probing, state.proposal.step_size, state.step_size)
    _, probed = _probed_diagonal(problem, state)
    if metric.diagonal is not None:
        in_force = quasi_newton.forget(metric, probing)._replace(
            diagonal=tree.select(probing, probed, metric.diagonal),
            scaling=jnp.where(probing, 1, metric.scaling),
        )
        return _solve(problem, state, proximal.stepper(problem, in_force, state.x, t), t)

    def point_at(t: Array) -> Vector:
        return proximal.stepper(problem, metric, state.x, t).step(state.gradient).point

    if not problem.is_euclidean:
        t = jnp.where(probing, t, steps.halve_until_finite(point_at, t))
    for_probe = steps.diagonal(problem, state.x, t * probed)
    for_search = proximal.stepper(problem, metric, state.x, t)
    return _solve(problem, state, steps.Either(state.x, probing, (for_probe, for_search)), t)


def _solve(problem: Problem, state: Iterate, stepper: Stepper, t: Array) -> Iterate:
    """Solve the dual from the last weights. Its step is the next trial, unless a probe is set."""
    old = state.bundle
    metric = metric_of(state)
    warm = jnp.where(jnp.isfinite(old.errors), old.weights, 0)
    mass = reduce.total(warm)
    warm = jnp.where(mass > 0, warm / mass, bundle.centre_vertex(old))
    found, count = dual.solve(stepper, old, state.x, warm)
    new = old._replace(weights=found.weights)
    # A step needs n + 1 cuts at most, so a larger bundle always has an unused one.
    if 2 < problem.cuts <= problem.layout.size + 2 and problem.method.replacement == "inactive":
        new = bundle.make_room(new)

    probing = state.check.stage == Stage.NONSMOOTH
    units = tree.select(probing, state.check.probe_sizes, metric.scales)
    radius = jnp.where(probing, CHECK.growth, metric.radius)
    step, fraction = steps.within(problem, state.x, found.step, units, radius)
    yes = jnp.array(True)
    # A step that needs no other cut is a plain one, unless it is likely to meet a new one.
    from_dual = reduce.entry(found.weights, old.centre) < 1
    from_dual |= probing | (state.roughness > DUAL.very_rough) | (not problem.pairs)
    proposal = Proposal(
        point=step.point,
        aggregate=found.aggregate,
        error=average(found.weights, old.errors),
        gain=None if state.psi is None else step.gain,
        step_size=fraction * t,
        dual_steps=count,
        pending=yes,
        from_dual=from_dual,
        is_probe=probing,
        slopes=tree.project(new.gradients, step.point - state.x),
        spread=tolerances.spread(problem, state, found.aggregate),
        stage=state.check.stage,
    )
    searching = state.check.stage == Stage.NONE
    adopts = searching | probing
    return state._replace(
        proposal=tree.select(adopts, proposal, state.proposal),
        bundle=new,
        own=search_of(state)._replace(used_cuts=searching & from_dual),
        num_dual_steps=state.num_dual_steps + count,
        batch_end=state.num_evals + 1,
        task=jnp.int32(Task.TRIALS),
    )


def tasks(problem: Problem) -> dict[Task, Callable[[Problem, Iterate], Iterate]]:
    """The work for each task that this problem can ask for."""
    work: dict[Task, Callable[[Problem, Iterate], Iterate]]
    work = {Task.SCALE: _choose_metric, Task.CHECK: _run_check, Task.NEWTON: _run_newton}
    if problem.has_dual or not problem.pairs:
        work[Task.DUAL] = _propose_from_dual
    return work

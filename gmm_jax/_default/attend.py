"""The rare work of the default method, which needs no call of f: the dual, and the review."""

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._default import dual, sizes
from gmm_jax._default.iteration import metric_of, stepper, within
from gmm_jax._ending import lengths
from gmm_jax._ending import review as ending
from gmm_jax._ending.progress import HELPED
from gmm_jax._model import bundle, metric, steps, trial
from gmm_jax._model.state import EVALUATE, PROBE, SEARCH, SURROUND, State, Status
from gmm_jax._model.steps import Stepper
from gmm_jax._numerics import control, reduce, tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.problem import Problem

# A probe from several cuts may move an entry by this many radii: one may be tiny by chance.
_PROBE_REACH = 30.0


def _probed_shape(problem: Problem, state: State) -> tuple[Vector, Vector]:
    """h as far as it is a diagonal, and the one that the probes suggest."""
    learned = metric_of(state)
    shape = tree.ones_like(state.x) if learned.diagonal is None else learned.diagonal
    old = tree.scale(learned.level, shape)
    return old, problem.psi.restrict(ending.probed_steps(state, old))


def _solved(problem: Problem, state: State, chosen: Stepper, t: Array) -> State:
    """Solve the dual from the last weights, and make its step the trial."""
    cuts, learned, probing = state.bundle, metric_of(state), state.phase == SURROUND
    warm = jnp.where(jnp.isfinite(cuts.errors), cuts.weights, 0)
    mass = reduce.total(warm)
    warm = jnp.where(mass > 0, warm / mass, bundle.centre_vertex(cuts))
    found, count = dual.solve(chosen, cuts, state.x, warm)
    usable = jnp.isfinite(reduce.total(found.weights))
    cuts = cuts._replace(weights=jnp.where(usable, found.weights, warm))
    if problem.cuts > 2 and problem.method.replacement == "inactive":
        cuts = bundle.make_room(cuts)
    state = state._replace(bundle=cuts)
    units = tree.select(probing, state.monitor.radii, learned.sizes)
    step, t = within(
        problem, state, found.step, t, units, jnp.where(probing, _PROBE_REACH, learned.reach)
    )
    aggregate = tree.select(usable, found.aggregate, state.gradient)
    return state._replace(
        trial=trial.describe(problem, state, step, t, cuts.weights, aggregate),
        task=jnp.int32(EVALUATE),
        num_dual_steps=state.num_dual_steps + count,
    )


def _resized(problem: Problem, state: State) -> State:
    """Settle the sizes by the first gradient, if they are in doubt."""
    old = metric_of(state)

    def revise() -> tuple[Vector, Vector | None, Array]:
        size = sizes.revised(problem.layout, old.sizes, state.gradient)
        diagonal = problem.psi.restrict(tree.multiply(size, size))
        steepest = tree.max_abs(tree.divide(tree.multiply(diagonal, state.gradient), size))
        return size, diagonal, jnp.where(steepest > 0, metric.in_range(old.reach / steepest), 1)

    # A batch computes both sides, which is little beside the dual that follows.
    kept = (old.sizes, old.diagonal, old.level)
    size, diagonal, level = lax.cond(old.in_doubt, revise, lambda: kept)
    new = old._replace(sizes=size, diagonal=diagonal, level=level, in_doubt=jnp.array(False))
    return state._replace(metric=new)


def solve(problem: Problem, state: State) -> State:
    """The step (8) from all the cuts: in the learned metric, or for a probe in the probes' own."""
    if metric_of(state).diagonal is not None and not problem.geometry.gives_shape:
        state = _resized(problem, state)
    learned, x, probing = metric_of(state), state.x, state.phase == SURROUND
    t = jnp.where(probing, state.trial.step_size, state.step_size)
    _, h = _probed_shape(problem, state)
    if learned.diagonal is not None:
        in_force = metric.forget(learned, probing)._replace(
            diagonal=tree.select(probing, h, learned.diagonal),
            level=jnp.where(probing, 1, learned.level),
        )
        return _solved(problem, state, stepper(problem, in_force, x, t), t)

    def probe(state: State) -> State:
        return _solved(problem, state, steps.diagonal(problem, x, tree.scale(t, h)), t)

    def point_at(t: Array) -> Vector:
        return stepper(problem, learned, x, t).step(state.gradient).point

    def search(state: State) -> State:
        fitting = t if problem.is_euclidean else steps.halve_until_finite(point_at, t)
        return _solved(problem, state, stepper(problem, learned, x, fitting), fitting)

    return control.update_if(~probing, search, control.update_if(probing, probe, state))


def review(problem: Problem, state: State) -> State:
    """The ending's review, and what the model makes of it.

    If the probes lowered F, the diagonal had frozen some entries, and is raised. On a kink the
    pairs had done so too, and go. If the probes failed, the search starts afresh from what they
    measured.
    """
    learned, before, helped = metric_of(state), state.phase, state.monitor.reading == HELPED
    t = state.trial.step_size
    state = ending.review(problem, state)
    resumes = (before >= PROBE) & (state.phase == SEARCH) & (state.status == Status.RUNNING)
    afresh, begins = resumes & ~helped, (before < PROBE) & (state.phase == PROBE)
    collapsed = resumes & helped & (before == SURROUND)
    learned = metric.forget(learned, afresh | collapsed)
    if learned.diagonal is not None:
        old, probed = _probed_shape(problem, state)
        new = tree.select(helped, tree.each(jnp.maximum, old, probed), probed)
        learned = learned._replace(
            diagonal=tree.select(resumes, new, learned.diagonal),
            level=jnp.where(collapsed, jnp.sqrt(t), jnp.where(resumes, 1, learned.level)),
        )
    # Only cuts from near x may vouch for it, and concavity seen from afar says nothing of those.
    assert state.bundle.distances is not None
    far = state.bundle.distances > lengths.probe(problem)
    cuts = bundle.forget(state.bundle, afresh | (begins & far))
    decreases = jnp.where(jnp.isinf(cuts.errors), jnp.inf, state.trial.decreases)
    return state._replace(
        bundle=cuts,
        metric=learned._replace(concavity=jnp.where(begins, 0, learned.concavity)),
        trial=state.trial._replace(decreases=decreases),
        step_size=jnp.ones_like(state.step_size),
    )

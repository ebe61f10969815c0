"""One trial of the default method, from top to bottom.

`observe` takes in f at the trial point. It accepts or backtracks, writes one cut and one pair, and
proposes the plain step in the learned metric: straight-line code, with a prox as the one exception.
What is rare it leaves to `attend.py`, by setting `state.task`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._default import proximal, sizes
from gmm_jax._ending import lengths, outcome, progress
from gmm_jax._ending.outcome import AMID_KINKS, Outcome
from gmm_jax._model import bundle, metric, steps, trial
from gmm_jax._model.bundle import Bundle
from gmm_jax._model.metric import Metric
from gmm_jax._model.state import EVALUATE, SEARCH, SOLVE, START, STRETCH, SURROUND, State, blank
from gmm_jax._model.steps import Step, Stepper
from gmm_jax._numerics import control, reduce, tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem import geometries
from gmm_jax._problem.problem import Problem

# The first step, in the sizes of the entries. A positive geometry knows them for certain.
_FIRST_STEP, _FIRST_POSITIVE_STEP = 0.1, 0.5
# No step is longer than this many times the longest accepted one, or a lucky pair could throw x
# onto a plateau.
_REACH_GROWTH = 4.0
# Armijo's customary fraction of the predicted decrease.
_SUFFICIENT_DECREASE = 1e-4
# A cut refutes the plain step if it leaves less than this fraction of its predicted decrease. The
# metric already holds the curvature that the cuts know of, so a stricter test would count it twice.
_REFUTES = 0.5
# This many null steps in a row that are no parabolas are evidence that f is nonsmooth.
_NULL_STEPS = 2
# A cut whose error is this many times the predicted decrease is from too far off to be of use.
_WILD = 1e3
# Once a cut has lain above f, each cut's error is at least this many times what that concavity
# could hide over its distance. Otherwise it could be a false wall.
_CONCAVITY_MARGIN = 16.0
# A step is a parabola if its shape, the new cut's error over the curvature, is this close to 1/2.
_PARABOLIC = 0.25
# This close, the pair holds all that the step has to tell, so its far end makes no cut.
_TOLD = 0.1
# A rejected parabola gives a pair if F rose by at most this many times the predicted decrease.
_MAX_RISE_FOR_PAIR = 10.0
# A step from several cuts gives one if its curvature is this fraction of what the metric expected.
_LEAST_CURVATURE = 0.05
# t grows by this while a plain step gains this fraction of its prediction, as on a linear f.
_GROWTH, _LINEAR_GAIN = 3.0, 0.9
# t after a rejected trial has taught the metric, after a value that is not finite, and the least
# factor from interpolation.
_AFTER_LEARNING, _BLIND_SHRINK, _HARDEST_SHRINK = 0.8, 0.1, 0.02
# After a step from several cuts all of H grows if the step gained this fraction of its prediction,
# and shrinks if its cut passes far from x. Without pairs, nothing else adapts, so it is bolder.
_GOOD_GAIN, _FACTORS, _FACTORS_WITHOUT_PAIRS = 0.3, (2.0, 0.95), (3.0, 0.7)
# Such a step, if rejected, gives a pair if its cut misses x by this fraction of the prediction.
_INFORMATIVE = 0.3
# The dual was not solved if some cut leaves less than this fraction of the prediction.
_SOLVED = 0.1
# Where this share of recent steps needed several cuts, y holds jumps as well as curvature, and a
# level fitted to it would be far too low.
_MAY_JUMP = 0.05
# The boost settles where full steps gain this fraction of the prediction, a little past the best
# point on their line. Its logarithm moves by the rate times the miss.
_AIMED_GAIN, _BOOST_RATE = 0.4, 0.5
# Its first value and its range. A larger boost takes too many rejected trials to undo.
_FIRST_BOOST, _MIN_BOOST, _MAX_BOOST = 2.0, 1.5, 200.0
# The range of the factor that stretches a short step towards the length of a probe.
_LEAST_STRETCH, _MOST_STRETCH = 10.0, 1e4


def start(problem: Problem, x0: Vector) -> State:
    """A state whose first trial is x0, moved into the domain."""
    x, geometry, zero = problem.enter(x0), problem.geometry, jnp.zeros((), problem.layout.dtype)
    (size, in_doubt), diagonal = sizes.of_start(problem.layout, x), None
    if problem.pairs and not isinstance(geometry, geometries.Operator):
        shape = geometry.diagonal(x) if geometry.gives_shape else tree.multiply(size, size)
        diagonal = problem.psi.restrict(shape)
    learned = Metric(
        pairs=metric.no_pairs(problem.pairs, x) if problem.pairs else None,
        diagonal=diagonal,
        level=zero,
        boost=zero + _FIRST_BOOST,
        sizes=size,
        in_doubt=in_doubt & (diagonal is not None and not geometry.gives_shape),
        reach=zero + (_FIRST_POSITIVE_STEP if problem.is_positive else _FIRST_STEP),
        concavity=zero,
    )
    with_norms = problem.method.replacement == "max_norm"
    cuts = bundle.empty(problem.cuts, x, with_norms=with_norms, with_distances=True)
    return blank(problem, x, cuts, learned, 1.0)


def metric_of(state: State) -> Metric:
    assert state.metric is not None
    return state.metric


class _Survey(NamedTuple):
    """Of the step s, and the change y from the aggregate gradient a to the new one."""

    curvature: Array  # <s, y>
    slope: Array  # <s, a>
    energy: Array  # <s, s / D>
    stiffness: Array  # <y, D y>
    stride: Array  # the largest entry of s, in the sizes of the entries
    steepest: Array  # the same of D times the new gradient


def _searching(state: State) -> Array:
    """Whether the trial is a step in the learned metric."""
    return (state.phase == SEARCH) | (state.phase == STRETCH)


def _looks_smooth(problem: Problem, state: State) -> Array:
    """While it does, a serious step drops the cuts, so they count the null steps in a row."""
    null_steps = jnp.sum(jnp.isfinite(state.bundle.errors)) - 1
    few = null_steps < min(_NULL_STEPS, problem.cuts - 1)
    return few & (state.monitor.cornered <= _MAY_JUMP) & (problem.pairs > 0)


def _accepts(state: State, seen: Outcome) -> Array:
    monitor, searching = state.monitor, _searching(state)
    enough = seen.decrease > _SUFFICIENT_DECREASE * jnp.maximum(state.trial.predicted, 0)
    # Below the noise the gradients decide, but they must not walk F uphill.
    passes = enough & (seen.value <= jnp.minimum(monitor.lowest + seen.noise, monitor.first))
    passes = jnp.where(
        searching | (state.phase == SURROUND), passes, progress.probe_helps(state, seen)
    )
    return seen.finite & (passes | (state.phase == START))


def _next_bundle(
    problem: Problem, state: State, seen: Outcome, gradient: Vector, accepted: Array, stride: Array
) -> tuple[Bundle, Array]:
    """Carry the cuts to the next centre and add the new one. Also returns the concavity."""
    old, proposed = state.bundle, state.trial
    assert old.distances is not None
    errors = jnp.where(accepted, proposed.decreases + seen.change, old.errors)
    smooth = _looks_smooth(problem, state) & _searching(state)
    errors = jnp.where((state.phase == START) | (smooth & accepted), jnp.inf, errors)
    told = (
        seen.plain
        & (abs(seen.error / seen.curvature - 0.5) < _TOLD)
        & (problem.pairs > 0)
        & _searching(state)
    )
    errors = jnp.where(told & accepted & (bundle.centre_vertex(old) > 0), jnp.inf, errors)
    distances = old.distances + jnp.where(accepted, stride, 0)

    def hidden(error: Array, distance: Array) -> Array:
        above = -error - 4 * seen.noise
        return jnp.where(seen.finite & (above > 0) & (distance > 0), above / distance**2, 0)

    concavity = jnp.maximum(reduce.largest(hidden(errors, distances)), hidden(seen.error, stride))
    concavity = metric.in_range(jnp.maximum(concavity, metric_of(state).concavity))

    def local(error: Array, distance: Array) -> Array:
        return jnp.maximum(jnp.abs(error), _CONCAVITY_MARGIN * distance**2 * concavity)

    tame = jnp.abs(seen.error) < _WILD * jnp.abs(proposed.predicted) + seen.noise
    carried = old._replace(
        errors=local(errors, distances), weights=proposed.weights, distances=distances
    )
    new = bundle.insert(
        carried,
        gradient,
        jnp.where(accepted, 0, local(seen.error, stride)),
        rule=problem.method.replacement,
        is_centre=accepted,
        enabled=accepted | (seen.finite & ~told & (tame | (state.phase != SEARCH))),
        distance=jnp.where(accepted, 0, stride),
        inverse=problem.geometry.inverse,
    )
    return new, concavity


def _interpolated(predicted: Array, seen: Outcome) -> Array:
    """The best fraction of a rejected step, from the values and slopes at its ends."""
    shape, parabola = seen.error / seen.curvature, predicted / (2 * (predicted - seen.decrease))
    power = (predicted / seen.curvature) ** (1 / shape - 1)
    fraction = jnp.maximum(power, jnp.minimum(shape, parabola))
    fraction = jnp.where((shape > 0) & (shape < 1), fraction, parabola)
    return jnp.where(
        seen.finite & (fraction > 0), jnp.clip(fraction, _HARDEST_SHRINK, 0.5), _BLIND_SHRINK
    )


class _Lesson(NamedTuple):
    """What a trial means for the metric."""

    learns: Array  # whether it gives a pair
    fits_level: Array  # whether that pair sets the level of the diagonal
    factor: Array  # for all of H
    t: Array  # for the next step


def _after_plain_step(state: State, seen: Outcome, accepted: Array, usable: Array) -> _Lesson:
    """t backtracks as in a line search, and returns to 1 once a pair has been learned."""
    t, predicted = state.trial.step_size, state.trial.predicted
    ratio, parabolic = (
        seen.decrease / predicted,
        abs(seen.error / seen.curvature - 0.5) < _PARABOLIC,
    )
    learns = usable & (accepted | (parabolic & (ratio > -_MAX_RISE_FOR_PAIR)))
    longer = jnp.where(ratio > _LINEAR_GAIN, jnp.maximum(_GROWTH * t, 1), 1)
    taught = jnp.where(accepted, longer, jnp.minimum(t / _HARDEST_SHRINK, 1) * _AFTER_LEARNING)
    untaught = t * jnp.where(accepted, _GROWTH, _interpolated(predicted, seen))
    return _Lesson(learns, parabolic, jnp.ones_like(t), jnp.where(learns, taught, untaught))


def _after_mixed_step(
    problem: Problem, state: State, seen: Outcome, accepted: Array, usable: Array, pair: _Survey
) -> _Lesson:
    """The new cut repairs the model, so t need not backtrack. It is folded into H."""
    predicted, error = state.trial.predicted, abs(seen.error)
    wild = ~accepted & ~(error < _WILD * predicted + seen.noise)
    informs = accepted | (error > _INFORMATIVE * predicted)
    learns = usable & informs & ~wild & (pair.curvature > -_LEAST_CURVATURE * pair.slope)
    grow, shrink = _FACTORS if problem.pairs else _FACTORS_WITHOUT_PAIRS
    factor = jnp.where(seen.decrease > _GOOD_GAIN * predicted, grow, 1)
    factor = jnp.where(~accepted & (error > predicted), shrink, factor)
    factor = jnp.where(wild, _BLIND_SHRINK, factor)
    # No cut can help if concavity has weakened it, or if the dual was not solved.
    weakened = _CONCAVITY_MARGIN * pair.stride**2 * metric_of(state).concavity - seen.error
    solved = reduce.smallest(state.trial.decreases) - state.trial.psi_change > _SOLVED * predicted
    repairs = (problem.cuts > 1) & solved & (weakened < _REFUTES * predicted)
    repairs &= seen.finite & (seen.error > -seen.noise)
    t = jnp.where(accepted | repairs, 1, _interpolated(predicted, seen))
    return _Lesson(learns, jnp.array(False), factor * state.trial.step_size, t)


def _learn(
    problem: Problem, state: State, seen: Outcome, gradient: Vector, accepted: Array, pair: _Survey
) -> tuple[Metric, Array]:
    """The next metric, and the next t.

    The pair is the step and the change from the aggregate gradient to the new one. Across a kink
    that change is large, so H shrinks there and stays long along the kink.
    """
    old, stiffness, searching = metric_of(state), pair.stiffness / pair.curvature, _searching(state)
    usable = (
        searching & seen.finite & (pair.curvature > 0) & (stiffness > 0) & (stiffness < jnp.inf)
    )
    plain = seen.plain & (problem.pairs > 0) & (state.monitor.cornered < AMID_KINKS)
    lesson = tree.select(
        plain,
        _after_plain_step(state, seen, accepted, usable),
        _after_mixed_step(problem, state, seen, accepted, usable, pair),
    )
    new, t = (
        metric.rescale(old, jnp.where(searching, lesson.factor, 1)),
        jnp.where(searching, lesson.t, 1),
    )
    if new.pairs is None:
        return new, t

    # The usual level, fitted to the newest pair, is far too stiff for the directions that no pair
    # has seen. With none of them overshot, a step gains half of what its linear model predicts.
    ratio = seen.decrease / state.trial.predicted
    change = jnp.exp(_BOOST_RATE * (jnp.where(ratio > 0, jnp.minimum(ratio, 1), 0) - _AIMED_GAIN))
    steers = searching & lesson.fits_level & (state.trial.step_size == 1)
    boost = jnp.clip(old.boost * jnp.where(steers, change, 1), _MIN_BOOST, _MAX_BOOST)
    s, y, felt = (tree.scale(pair.curvature**-0.5, v) for v in _pair(problem, state, gradient))
    level, diagonal = jnp.where(lesson.fits_level, boost / stiffness, new.level), new.diagonal
    level = jnp.where(state.monitor.cornered > _MAY_JUMP, jnp.maximum(level, new.level), level)
    if diagonal is not None:
        fitted = metric.next_diagonal(diagonal, s, felt, stiffness, pair.energy / pair.curvature)
        diagonal = tree.select(lesson.learns, problem.psi.restrict(fitted), diagonal)
        level *= stiffness
    pairs = metric.store(new.pairs, s, y if problem.exact_prox else felt, lesson.learns)
    level = jnp.where(lesson.learns, level, new.level)
    return new._replace(pairs=pairs, diagonal=diagonal, level=level, boost=boost), t


def _pair(problem: Problem, state: State, gradient: Vector) -> tuple[Vector, Vector, Vector]:
    """s, y, and y without the entries that a prox holds still, whose curvature no step meets."""
    s, y = tree.subtract(state.trial.point, state.x), tree.subtract(gradient, state.trial.aggregate)
    return s, y, y if problem.is_free else tree.each(lambda a, b: jnp.where(a == 0, 0, b), s, y)


def stepper(problem: Problem, learned: Metric, x: Vector, t: Array) -> Stepper:
    if learned.pairs is None:
        return steps.in_geometry(problem, x, t * learned.level)
    if problem.is_free:
        return steps.Linear(x, t, lambda g: metric.apply_inverse(problem, learned, g))
    assert learned.diagonal is not None
    h = tree.scale(learned.level, learned.diagonal)
    return proximal.Proximal(problem, learned.pairs, h, x, t)


def within(
    problem: Problem, state: State, step: Step, t: Array, sizes: Vector, reach: Array
) -> tuple[Step, Array]:
    """Shorten a step along its line to `reach`, in these sizes. Also returns the t to match."""
    d = tree.subtract(step.point, state.x)
    (stride,) = tree.survey(largest=[tree.divide(d, sizes)])
    # A fraction near 1 could round x across a bound.
    fraction = jnp.where(reach < 0.9 * stride, reach / stride, 1)
    point = tree.select(fraction < 1, tree.add(state.x, tree.scale(fraction, d)), step.point)
    shortened = Step(point, None if step.gain is None else fraction * step.gain, ())
    exists = jnp.isfinite(stride) & problem.is_feasible(point)
    return trial.or_stay(state, shortened, exists), t * jnp.where(exists, fraction, _BLIND_SHRINK)


def _propose(problem: Problem, state: State) -> State:
    """Set the plain step (5) as the next trial, and ask for the dual if a cut refutes it."""
    learned, x, g, t = metric_of(state), state.x, state.gradient, state.step_size
    if learned.pairs is None:
        return state._replace(task=jnp.where(state.task == EVALUATE, SOLVE, state.task))
    if problem.is_free or problem.exact_prox:
        step = stepper(problem, learned, x, t).step(g)
    else:
        step = proximal.on_face(problem, learned, x, g, t)
    new = trial.plain(
        problem, state, *within(problem, state, step, t, learned.sizes, learned.reach)
    )
    least = reduce.smallest(new.decreases) - new.psi_change
    margin = trial.rounding(problem, state, jnp.abs(state.f)) + state.monitor.noise
    refuted = (least < _REFUTES * new.predicted - margin) & (state.phase == SEARCH)
    refuted &= ~_looks_smooth(problem, state)
    if step.gain is not None:
        refuted |= step.gain < 0
    due = state.task != EVALUATE
    return state._replace(
        trial=tree.select(due, state.trial, new),
        task=jnp.where((refuted | learned.in_doubt) & ~due, SOLVE, state.task),
    )


def _first_level(problem: Problem, state: State, gradient: Vector, steepest: Array) -> Array:
    """The level at which the first step has the length `reach`, whatever the units of f."""
    learned = metric_of(state)

    def by_geometry() -> Array:
        shaped = tree.multiply(problem.geometry.diagonal(state.x), gradient)
        direction = problem.geometry.inverse(gradient) if problem.is_euclidean else shaped
        return tree.max_abs(tree.divide(direction, learned.sizes))

    if learned.diagonal is None:
        steepest = control.cond(learned.level == 0, by_geometry, steepest)
    return jnp.where(steepest > 0, metric.in_range(learned.reach / steepest), 1)


def observe(problem: Problem, state: State, f: Array, gradient: Vector) -> tuple[State, Array]:
    """Take in f and its gradient at the trial point, and propose the next. Says whether x moved."""
    old, (s, y, felt) = metric_of(state), _pair(problem, state, gradient)
    shaped = gradient if old.diagonal is None else tree.multiply(old.diagonal, gradient)
    products = [
        (s, y),
        (s, state.trial.aggregate),
        (s, lengths.weigh(state, s)),
        (felt, felt if old.pairs is None else metric.apply_shape(problem, old, felt)),
    ]
    largest = [tree.divide(v, old.sizes) for v in (s, shaped)]
    seen = outcome.measure(problem, state, f, gradient, products, largest)
    pair = _Survey(*seen.extra)
    stride, steepest = pair.stride, pair.steepest

    accepted = _accepts(state, seen)
    cuts, concavity = _next_bundle(problem, state, seen, gradient, accepted, stride)
    noted = state._replace(metric=old._replace(concavity=concavity))
    learned, t = _learn(problem, noted, seen, gradient, accepted, pair)
    level = jnp.where(
        old.level == 0, _first_level(problem, state, gradient, steepest), learned.level
    )

    state = progress.advance(problem, state, seen, gradient, accepted)
    stretch = jnp.clip(lengths.probe(problem) / seen.length, _LEAST_STRETCH, _MOST_STRETCH)
    t = jnp.where(state.phase == STRETCH, jnp.fmax(stretch, _LEAST_STRETCH) * jnp.maximum(t, 1), t)
    learned = learned._replace(
        level=level,
        sizes=tree.each(lambda size, x: jnp.maximum(size, jnp.abs(x)), old.sizes, state.x),
        reach=jnp.maximum(old.reach, jnp.where(accepted, _REACH_GROWTH * stride, 0)),
    )
    state = state._replace(bundle=cuts, metric=learned, step_size=metric.in_range(t))
    return _propose(problem, state), accepted

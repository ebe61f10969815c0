"""The verdict, once the search has run out of steps.

Short steps prove nothing: a kink, a wrong gradient or a poor metric shortens them too. So probes
move every entry by a small radius and record how far each entry of the gradient responds. x is a
minimiser if the gradient, or on a kink a mix of the cuts that the probes found, is nothing beside
that response. The test is a ratio for each entry, so neither units nor the origin affect it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._ending import lengths, progress
from gmm_jax._ending.progress import FLAT, HELPED, KINK, SMOOTH, WILD, first_that_holds
from gmm_jax._model import bundle, steps, trial
from gmm_jax._model.frank_wolfe import average
from gmm_jax._model.metric import in_range
from gmm_jax._model.state import EVALUATE, PROBE, RAY, SEARCH, SOLVE, SURROUND, State, Status
from gmm_jax._numerics import tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.problem import Problem

# In radii: the distance to the minimiser that passes, and the one at which it is still bracketed.
_PASSES, _BRACKETED = 1e-3, 0.25
# On a kink a slight slope can hide a long way down, so far less passes at once. But cuts close in
# on a vertex in many dimensions slowly, so the factor rises while they find no way down.
_STRICT, _LENIENT = 1e-3, 3.0
# There the error of the cuts is all the distance to F*, so it must be this fraction of the noise.
_HIDDEN_ON_KINK = 0.25
# Along an entry whose slope has hardly changed, the next probe goes this many times as far.
_GROWTH, _GROWTH_ON_KINK = 30.0, 1.5
# A gain shows clearly at this many times the noise.
_VISIBLE = 10.0
# On a kink each entry's radius moves F by this many times the noise, so that a slight slope shows.
_LEAST_SWING = 3e3
# And by this fraction of the mean. Near 1 all radii would swell, and with them the error allowed.
_LEAST_SHARE = 0.2
# A probe that leaves the domain of f, or meets a wall, shrinks by this factor.
_RETREAT = 0.1
# Probes that may come no closer to a verdict: where f is smooth, and on a kink beside one a cut.
_IDLE_PROBES, _IDLE_PROBES_ON_KINK = 12, 50
# Rounds of probes that may fail, with no fall in F between them. Each is followed by a fresh start.
_MAX_FAILURES = 2


def _first_radii(problem: Problem, state: State) -> Vector:
    """Where the gradient is exactly zero, only a wider look can tell a minimum from a maximum."""
    fraction, sizes = lengths.probe(problem), lengths.sizes(problem, state)
    (largest,) = tree.survey(largest=[sizes])

    def radius(size: Array, x: Array, origin: Array, g: Array) -> Array:
        size = jnp.where(g == 0, jnp.maximum(size, jnp.abs(x - origin)), size)
        own = jnp.maximum(fraction * size, problem.layout.eps ** (2 / 3) * jnp.abs(x))
        return jnp.where(own > 0, own, fraction * jnp.where(largest > 0, largest, 1))

    return tree.each(radius, sizes, state.x, state.monitor.origin, state.gradient)


def probed_steps(state: State, otherwise: Vector) -> Vector:
    """The step sizes that the probes suggest, cut to where the gradient moves x by its radius."""

    def step(radius: Array, response: Array, g: Array, otherwise: Array) -> Array:
        stiffness = jnp.maximum(response, jnp.abs(g))
        return jnp.where(stiffness > 0, in_range(radius / stiffness), otherwise)

    monitor = state.monitor
    return tree.each(step, monitor.radii, monitor.response, state.gradient, otherwise)


def _secant_steps(state: State) -> Vector:
    eps = jnp.finfo(state.f.dtype).eps

    def step(radius: Array, response: Array, g: Array) -> Array:
        return in_range(radius / jnp.maximum(response, eps * jnp.abs(g)))

    return tree.each(step, state.monitor.radii, state.monitor.response, state.gradient)


class _Estimate(NamedTuple):
    """Of the way to the minimiser, one entry at a time."""

    distances: Vector  # in radii
    farthest: Array
    relative: Array  # the largest distance, relative to its entry
    overall: Array  # the same, relative to the largest entry
    gain: Array  # in F
    swing: Array  # how much the slope of F changes over a probe
    error: Array  # how far the cuts in use, and those of psi, pass below F at x


def _estimate(problem: Problem, state: State, h: Vector, g: Vector) -> _Estimate:
    x, monitor, h = state.x, state.monitor, problem.psi.restrict(h)
    step = steps.diagonal(problem, x, h).step(g)
    back = tree.subtract(x, step.point)
    way, error = tree.absolute(back), average(state.trial.weights, state.bundle.errors)
    if step.gain is not None:  # a bound that is near but not reached still holds a gain
        error += (
            tree.survey([(g, back)])[0]
            + problem.psi.value(x)
            - problem.psi.value(step.point)
            - step.gain
        )
    grain = lengths.ROUNDINGS * problem.layout.eps
    way = tree.each(lambda w, x: jnp.maximum(w - grain * jnp.abs(x), 0), way, x)
    distances = tree.divide(way, monitor.radii)
    sizes = tree.each(
        lambda x, r: jnp.maximum(jnp.abs(x), r / lengths.probe(problem)),
        x,
        _first_radii(problem, state),
    )
    gain, swing, farthest, relative, longest, size = tree.survey(
        [(way, tree.divide(way, h)), (monitor.response, monitor.radii)],
        [distances, tree.divide(way, sizes), way, sizes],
    )
    return _Estimate(distances, farthest, relative, longest / size, gain, swing, error)


def _passing(problem: Problem) -> Array | float:
    if problem.tol is None:
        return _PASSES
    return jnp.clip(problem.tol / lengths.probe(problem), _PASSES, _BRACKETED)


def _miss(problem: Problem, state: State, estimate: _Estimate) -> Array:
    """The distance to the minimiser, in radii.

    On a kink it is a mean, weighted by the responses: an entry in which f is smooth responds so
    little that F cannot place it as closely as the others.
    """
    mean = jnp.sqrt(estimate.gain / estimate.swing)
    on_kink = jnp.where(estimate.farthest <= 1, mean, jnp.fmax(mean, estimate.farthest))
    return jnp.where(state.monitor.reading == KINK, on_kink, estimate.farthest)


def _noise(problem: Problem, state: State) -> tuple[Array, Array]:
    """The error in F: from rounding alone, and with the noise that was observed."""
    rounding = trial.rounding(problem, state, jnp.abs(state.f) + jnp.abs(state.value - state.f))
    return rounding, rounding + state.monitor.noise


def _verdict(problem: Problem, state: State, estimate: _Estimate) -> tuple[Array, Array]:
    """After a probe: the status, and whether this round of probes has failed."""
    monitor, eps, reading = state.monitor, problem.layout.eps, state.monitor.reading
    smooth, kink = reading == SMOOTH, reading == KINK
    rounding, noise = _noise(problem, state)
    patience = jnp.where(kink, _IDLE_PROBES_ON_KINK + problem.cuts, _IDLE_PROBES)
    waited = jnp.minimum(monitor.idle / patience, 1).astype(noise.dtype)
    strictness = jnp.where(kink, _STRICT * (_LENIENT / _STRICT) ** waited, 1)
    passes = (smooth | kink) & (_miss(problem, state, estimate) <= strictness * _passing(problem))
    slight = strictness * _passing(problem) * estimate.swing
    # On the error of the cuts, float32 starts as strict as float64 and relents while it waits.
    finer = (lengths.aim_on_kink(problem) / lengths.aim(problem)) ** (1 - waited)
    allowed = jnp.where(kink, finer * slight + _HIDDEN_ON_KINK * noise, slight + noise)
    passes &= estimate.error <= allowed
    # Over radii that the noise sets, a slight slope rounds to no way at all. Probes must try it.
    narrow = estimate.swing < 2 * _LEAST_SWING * noise * problem.layout.size
    passes &= ~(kink & narrow & (monitor.idle < _IDLE_PROBES))
    # F is as low as its values can show. An offset on f inflates the noise, so that is not enough.
    bracketed = smooth & (estimate.farthest <= _BRACKETED)
    at_floor = bracketed & (estimate.gain + estimate.error <= noise)
    negligible = estimate.gain <= eps * (monitor.first - monitor.lowest)
    passes |= at_floor & (negligible | (estimate.relative <= lengths.enough(problem)))

    can_mix = problem.cuts > 1 and state.metric is not None
    failed = (reading == HELPED) | (monitor.idle >= patience) | (kink & (not can_mix))
    last_round = monitor.failures + 1 >= _MAX_FAILURES
    failed |= bracketed & (monitor.quiet > jnp.where(last_round & ~at_floor, 1, 0))
    exhausted = (failed | passes) & last_round
    exhausted &= (reading != HELPED) | (monitor.failures >= _MAX_FAILURES)
    if problem.tol is None:
        converged = passes | (exhausted & at_floor & (estimate.gain <= rounding))
        limited = exhausted & at_floor
    else:
        converged = passes & (jnp.maximum(state.residual, eps / 2) <= problem.tol)
        # The radii may have grown far beyond the tolerance.
        converged &= kink | (estimate.overall <= jnp.maximum(problem.tol, lengths.enough(problem)))
        limited = (passes & (problem.tol < eps / 2)) | (exhausted & (passes | at_floor))
    # F was falling fast and the model promised more, when every step failed. That is a valley too
    # narrow for the dtype, in which probes only feel the walls.
    jammed = smooth & (monitor.owed > _VISIBLE * noise)
    status = first_that_holds(
        (converged & jammed, Status.PRECISION_LIMIT),
        (converged, Status.CONVERGED),
        (limited, Status.PRECISION_LIMIT),
        (exhausted, Status.STALLED),
    )
    return status, failed | passes


def _widened(problem: Problem, state: State, swing: Array) -> Vector:
    """Radii for a kink, where the way down may need every entry to move at once.

    An entry that is near zero by chance would hide that way behind its tiny radius. So each radius
    grows towards its share of the swing, within the largest size that its entry has had. It
    grows beyond that if the noise would hide the way, as after a start on the kink.
    """
    monitor, share = state.monitor, _LEAST_SHARE * swing / problem.layout.size
    if state.metric is None:
        return monitor.radii
    least = _LEAST_SWING * _noise(problem, state)[1]

    def widen(radius: Array, response: Array, size: Array) -> Array:
        # Half way, since the response grows with the radius where f is smooth.
        fair, visible = (jnp.sqrt(aim / response) * jnp.sqrt(radius) for aim in (share, least))
        fair = jnp.maximum(jnp.minimum(fair, lengths.probe(problem) * size), visible)
        return jnp.where((response > 0) & (fair > radius), fair, radius)

    return tree.each(widen, monitor.radii, monitor.response, state.metric.sizes)


def _ray(state: State) -> Vector:
    """From zero through x. If the start is much nearer to x, or much farther, from the start."""
    moved = tree.subtract(state.x, state.monitor.origin)
    travel, size = tree.survey(largest=[moved, state.x])
    return tree.select((2 * travel < size) | (2 * size < travel), moved, state.x)


def _probe(problem: Problem, state: State, h: Vector, tilted: Array) -> State:
    """Set a trial along the ray, or a gradient step with these step sizes."""
    x, on_ray = state.x, state.phase == RAY
    h = problem.psi.restrict(tuple(map(in_range, h)))

    inward = problem.psi.inward(x, 0.0 if problem.in_user_loop else 1.0)

    def start(x: Array, g: Array, h: Array, radius: Array, inward: Array, ray: Array) -> Array:
        return x + jnp.where(on_ray, ray, jnp.where(tilted & (g == 0), inward * radius, -h * g))

    v = tree.each(start, x, state.gradient, h, state.monitor.radii, inward, _ray(state))
    # With the least step size, a prox only projects.
    least = tuple(jnp.where(on_ray, in_range(0 * block), block) for block in h)
    point = problem.prox(x, v, least)
    if not problem.geometry.has_known_domain:
        point = problem.geometry.enter(problem.psi, point)
    step = trial.or_stay(state, steps.Step(point, None, ()), trial.is_allowed(problem, point))
    return state._replace(trial=trial.plain(problem, state, step, state.trial.step_size))


def review(problem: Problem, state: State) -> State:
    """End the run, send it back to the search, or set the next probe."""
    monitor, reading = state.monitor, state.monitor.reading
    after_ray, after_probe = state.phase == RAY, state.phase >= PROBE
    to_ray = ~after_ray & ~after_probe & (monitor.drift > progress.DRIFT)

    first = _first_radii(problem, state)
    radii = tree.select(after_probe, monitor.radii, first)
    # Radii that grew while f looked smooth would excuse a large error of the cuts.
    turns = (state.phase == PROBE) & (reading == KINK)
    radii = tree.select(turns, tree.each(jnp.minimum, radii, first), radii)
    # Before the first probe, the gradient itself stands in for the response.
    response = tree.select(after_probe, monitor.response, tree.absolute(state.gradient))
    state = state._replace(monitor=monitor._replace(radii=radii, response=response))
    h, g = _secant_steps(state), tree.select(after_probe, state.trial.aggregate, state.gradient)
    estimate = _estimate(problem, state, h, g)
    status, failed = _verdict(problem, state, estimate)
    diverged = after_ray & (reading == FLAT)
    status = first_that_holds((after_probe, status), (diverged, Status.DIVERGED))
    interrupted = after_ray & ((reading == HELPED) | (monitor.drift > progress.FAR_DRIFT))
    resumes = (after_probe & failed) | interrupted
    probes = after_probe & ~resumes & (status == Status.RUNNING)
    on_kink = probes & (reading == KINK)

    def growth(distance: Array) -> Array:
        grows = probes & (reading == SMOOTH) & (distance > _BRACKETED)
        factor = jnp.where(probes & (reading == WILD), _RETREAT, jnp.where(grows, _GROWTH, 1))
        factor = jnp.where(on_kink & (distance > 1), _GROWTH_ON_KINK, factor)
        return factor.astype(distance.dtype)

    # The next probe moves each entry that has not passed by its radius.
    floor = jnp.where(after_probe, _passing(problem), problem.layout.eps)
    factors = tuple(map(growth, estimate.distances))
    h = tree.each(lambda h, k, d: h * k / jnp.maximum(d, floor), h, factors, estimate.distances)
    # Over a radius many kinks look smooth, so the last probe goes only as far as the estimate.
    bracketed = probes & (estimate.farthest <= _BRACKETED)
    last = bracketed & (reading == SMOOTH) & (monitor.quiet > 0)
    h = tree.scale(jnp.where(last, estimate.farthest, 1), h)
    miss = _miss(problem, state, estimate)
    closer, mixes = ~after_probe | (miss < monitor.shortest / 2), _mixes_cuts(state)
    radii = tree.select(on_kink, _widened(problem, state, estimate.swing), radii)
    monitor = monitor._replace(
        radii=tree.multiply(radii, factors),
        response=tuple(jnp.where(after_probe, block, 0) for block in response),
        shortest=jnp.where(probes, jnp.where(closer, miss, monitor.shortest), jnp.inf),
        drift=jnp.where(after_ray & (reading != HELPED), 0, monitor.drift),
        cornered=jnp.where(after_probe & (status != Status.RUNNING), mixes, monitor.cornered),
        quiet=jnp.where(bracketed, monitor.quiet + 1, 0),
        idle=jnp.where(closer | resumes, 0, monitor.idle + 1),
        failures=monitor.failures + (after_probe & resumes),
    )
    # A probe from several cuts is a radius long, or long enough for its gain to show.
    t = jnp.fmax(1 / jnp.minimum(miss, 1), _VISIBLE * _noise(problem, state)[1] / estimate.gain)
    t = jnp.minimum(t, _VISIBLE / (_STRICT * _PASSES))
    state = state._replace(
        status=status,
        phase=first_that_holds(
            (resumes, SEARCH), (to_ray, RAY), (on_kink, SURROUND), otherwise=PROBE
        ),
        task=first_that_holds((resumes | on_kink, SOLVE), otherwise=EVALUATE),
        trial=state.trial._replace(step_size=t),
        monitor=monitor,
    )
    return _probe(problem, state, h, ~after_probe)


def _mixes_cuts(state: State) -> Array:
    return average(bundle.centre_vertex(state.bundle), state.trial.weights) < 1

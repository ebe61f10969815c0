"""What one call of f says about the trial step, with rounding and noise taken into account."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._ending import lengths
from gmm_jax._model.state import PROBE, SEARCH, START, State
from gmm_jax._model.trial import rounding
from gmm_jax._numerics import reduce, tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.problem import Problem

# A miss of the trapezoid rule is noise if it is this many times all that the gradients could
# explain. A wrong gradient misses by about as much as it predicts. A value that does not change
# at all has been rounded too, unless the step ran along a kink, whose slope no one gradient gives,
# or ran level up to one, so that only the slope at its far end is steep.
_UNEXPLAINED = 10.0
# Above this share of F and of its fall so far, a miss is a jump in f.
_MAX_NOISE = 1e-3
# Observed noise fades by this factor a step, since it shrinks with f.
_NOISE_DECAY = 0.9
# Once this share of recent steps has needed several cuts, even a plain step is likely to cross a
# kink. It is then treated as one of theirs: backtracking would only jam.
AMID_KINKS = 0.3
# A step whose curvature is this fraction of the noise has crossed no kink that matters.
_STRAIGHT = 0.1


class Outcome(NamedTuple):
    """For a step d from x to y."""

    finite: Array  # whether f and its gradient at y are
    f: Array  # at y
    value: Array  # F(y), as computed
    change: Array  # f(y) - f(x), from the gradients where noise hides it in the values
    decrease: Array  # F(x) - F(y), likewise
    curvature: Array  # <grad f(y) - grad f(x), d>
    error: Array  # of the new cut at x: half the curvature for a parabola, zero for a kink at x
    plain: Array  # whether the step came from the gradient at x alone
    length: Array  # of d, relative to the sizes of the entries
    spread: Array  # how much the cuts in use disagree on f, over those sizes
    noise: Array  # the smallest difference in F that means anything
    seen_noise: Array  # the part of it that was observed, rather than derived from the dtype
    grain: Array  # <|grad f(y)|, |y|>
    growth: Array  # the largest entry of y over that of the start, or over 1
    extra: list[Array]  # the caller's own products and maxima


def measure(
    problem: Problem,
    state: State,
    f: Array,
    gradient: Vector,
    products: Sequence[tuple[Vector, Vector]] = (),
    largest: Sequence[Vector] = (),
) -> Outcome:
    """From f and its gradient at the trial point, in one pass that also serves the caller."""
    trial, monitor = state.trial, state.monitor
    d, y = tree.subtract(trial.point, state.x), tree.subtract(gradient, state.gradient)
    sizes = lengths.for_steps(problem, state)
    weighed = [lengths.weigh(state, v) for v in (d, sizes)]
    own_products = [
        (state.gradient, d),
        (y, d),
        (tree.absolute(gradient), tree.absolute(trial.point)),
        (tree.absolute(tree.subtract(state.gradient, trial.aggregate)), sizes),
        (d, weighed[0]),
        (sizes, weighed[1]),
    ]
    own_largest = [*lengths.to_compare(problem, state, d, sizes), trial.point, monitor.origin]
    found = tree.survey([*own_products, *products], [*largest, *own_largest])
    slope, curvature, grain, spread, energy, reference, *extra, longest, size, here, origin = found
    length = jnp.where(longest > 0, jnp.fmax(longest / size, jnp.sqrt(energy / reference)), 0)

    eps = max(float(jnp.finfo(f.dtype).eps), problem.layout.eps)
    f = f.astype(state.f.dtype)
    value = f if trial.psi is None else f + trial.psi
    measured, trapezoid = f - state.f, slope + curvature / 2
    height = jnp.abs(state.f) + (0 if state.psi is None else jnp.abs(state.psi))
    miss = jnp.abs(measured - trapezoid)
    explained = jnp.abs(slope + trial.psi_change) + jnp.abs(curvature)
    plain = reduce.entry(trial.weights, state.bundle.centre) > 0.99
    smooth = plain & (monitor.cornered < AMID_KINKS)
    frozen = smooth & (measured == 0) & (abs(curvature) <= 2 * abs(slope))
    is_noise = (
        ((miss > _UNEXPLAINED * explained) | frozen)
        & (miss <= _MAX_NOISE * (height + monitor.first - monitor.lowest))
        & ((length <= lengths.probe(problem)) | (miss <= 1000 * eps * height))
        & (state.phase != START)
    )
    fading = jnp.where(state.phase == SEARCH, _NOISE_DECAY, 1)
    seen = jnp.maximum(jnp.where(is_noise, 2 * miss, 0), fading * monitor.noise)
    seen = seen if problem.noise is None else jnp.maximum(seen, problem.noise)
    noise = rounding(problem, state, height * (eps / problem.layout.eps)) + seen
    # Across a kink the trapezoid rule is the worse of the two, and its errors add up in the cuts.
    trusted = (smooth & (state.phase < PROBE)) | (abs(curvature) <= _STRAIGHT * noise)
    change = jnp.where((miss <= noise) & trusted, trapezoid, measured)
    return Outcome(
        finite=jnp.isfinite(value) & jnp.isfinite(curvature),
        f=f,
        value=value,
        change=change,
        decrease=-change - trial.psi_change,
        curvature=curvature,
        error=slope + curvature - change,
        plain=plain,
        length=length,
        spread=spread,
        noise=noise,
        seen_noise=seen,
        grain=grain,
        growth=here / jnp.maximum(origin, 1),
        extra=extra,
    )

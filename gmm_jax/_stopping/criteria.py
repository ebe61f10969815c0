"""What the first probes estimate, entry by entry, and the test at a nonsmooth point.

Probes move entry i by its probe size `p_i`, and `dg_i` is the largest change in the gradient that
they cause. That gives the secant step size `h_i = p_i / dg_i`. With a the gradient, or at a
nonsmooth point a mix of cuts from around x, the estimates are

    d_i = |x_i - prox(x - h a)_i|     the distance to the minimiser, `p_i |a_i| / dg_i` with no prox
    gain = sum_i d_i^2 / h_i          the fall in F on the way there
    error                             the linearisation error of a, and of psi, at x
    curvature = sum_i dg_i p_i        the change in the slope of F over a probe

Each test compares like with like, so neither the units nor the origin affect it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import steps, tolerances
from gmm_jax._core.states import Iterate
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import probes
from gmm_jax._stopping.constants import CHECK


class Estimate(NamedTuple):
    steps: Vector  # h
    distances: Vector  # d_i / p_i
    farthest: Array  # their maximum
    gain: Array
    error: Array
    curvature: Array
    rounding: Array  # the change in F from rounding x, at second order

    @property
    def is_bracketed(self) -> Array:
        return self.farthest <= CHECK.bracketed

    @property
    def mean(self) -> Array:
        """The root mean square of `d_i / p_i`, weighted by `dg_i p_i`.

        An entry in which f is smooth weighs little, since F cannot place it as closely as others.
        """
        mean = jnp.sqrt(self.gain / self.curvature)
        return jnp.where(self.farthest <= 1, mean, jnp.fmax(mean, self.farthest))


def estimate(problem: Problem, state: Iterate, aggregate: Vector, error: Array) -> Estimate:
    x = state.x
    sizes = state.check.probe_sizes
    secant = probes.secant_steps(state)
    spacing = tolerances.spacing(problem) * abs(x)

    def beyond_rounding(step: steps.Step) -> Vector:
        lengths = abs(x - step.point)
        return tree.each(lambda length, spacing: jnp.maximum(length - spacing, 0), lengths, spacing)

    h = problem.psi.restrict(secant)
    step = steps.diagonal(problem, x, h).step(aggregate)
    back = x - step.point
    d = beyond_rounding(step)
    if not problem.psi.has_elementwise_steps:
        # One step size for a group suits its stiff entries, and rounds to no step in the others.
        # So a long step is taken too, and scaled back to each entry's own size.
        # An entry that f ignores has no size of its own, and would make the long step infinite.
        changes = state.check.gradient_changes
        secant = tree.each(lambda own, h, dg: jnp.where(dg > 0, own, h), secant, h, changes)
        inverse = problem.psi.restrict(1 / secant)
        long = 1 / inverse
        far = beyond_rounding(steps.diagonal(problem, x, long).step(aggregate))
        d = tree.each(lambda d, far, h, long: jnp.maximum(d, far * h / long), d, far, secant, long)
        h = tree.each(jnp.maximum, h, secant)
    distances = d / sizes
    sums = tree.measure(
        products={
            "gain": (d, d / h),
            "curvature": (state.check.gradient_changes, sizes),
            "slope": (aggregate, back),
            "rounding": (spacing, spacing / h),
        },
        largest={"farthest": distances},
    )
    if step.gain is not None:  # a bound that is near but not reached still holds a gain
        error += sums["slope"] + problem.psi.value(x) - problem.psi.value(step.point) - step.gain
    return Estimate(
        steps=h,
        distances=distances,
        farthest=sums["farthest"],
        gain=sums["gain"],
        error=error,
        curvature=sums["curvature"],
        rounding=sums["rounding"],
    )


def tolerance(problem: Problem) -> Array | float:
    """tau, as a fraction of a probe."""
    if problem.tol is None:
        return CHECK.tolerance
    return jnp.clip(problem.tol / tolerances.probe(problem), CHECK.tolerance, CHECK.bracketed)


def nonsmooth_test(problem: Problem, state: Iterate, found: Estimate) -> Array:
    """A mix of cuts from around x is nearly level, and passes nearly through F(x)."""
    tau = CHECK.nonsmooth_factor * tolerance(problem)
    return is_nearly_stationary(state, found, tau, tau)


def is_nearly_stationary(
    state: Iterate, found: Estimate, for_slope: Array | float, for_error: Array | float
) -> Array:
    """The form of the nonsmooth test. There the error is all of `F - F*`, so noise excuses less."""
    allowed_error = for_error * found.curvature + tolerances.noise(state) / 4
    return (found.mean <= for_slope) & (found.error <= allowed_error)


def meets_tol(problem: Problem, state: Iterate) -> Array:
    """What a user's `tol` asks beside the test."""
    if problem.tol is None:
        return jnp.array(True)
    return jnp.maximum(state.residual, problem.layout.eps / 2) <= problem.tol

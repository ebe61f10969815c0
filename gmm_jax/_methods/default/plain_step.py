"""The step from the gradient at x alone: exact in the learned metric, or on one face of psi.

L1, group L1, bounds and the simplex are smooth on each face. The step on a face is the quasi-Newton
step for the least subgradient of F, cut off where it would leave the face that x lies on or enters.
It costs O(mn) where the exact step costs O(m^2 n), and takes up to a few times the calls.

References:
    Andrew and Gao (2007), Scalable training of L1-regularized log-linear models.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import coordinates
from gmm_jax._core.quasi_newton import Metric, apply_inverse
from gmm_jax._core.states import Iterate
from gmm_jax._core.steps import Step
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.default import proximal
from gmm_jax._methods.default.constants import STEP
from gmm_jax._problem.method import ProxStep
from gmm_jax._problem.problem import Problem


def is_exact(problem: Problem, state: Iterate) -> Array:
    """Where f couples its entries stiffly, cutting one off spoils most steps on a face."""
    if problem.prox_step != ProxStep.ON_FACE_AT_FIRST:
        return jnp.array(problem.prox_step == ProxStep.EXACT)
    null_steps = state.num_evals - state.num_steps
    return null_steps > STEP.spare_null_steps + (state.num_steps >> 1)


def curvature_of_psi(problem: Problem, state: Iterate, y: Vector) -> Vector | None:
    """What psi adds to the pair of a step to y. The exact step needs the pairs of f alone."""
    if problem.prox_step == ProxStep.EXACT:
        return None
    change = problem.psi.slope_change(state.x, y)
    return change and Vector(jnp.where(is_exact(problem, state), 0, block) for block in change)


def propose(problem: Problem, state: Iterate, metric: Metric) -> tuple[Step, Array]:
    """The step, and the t that gave it."""
    t = state.step_size

    def exact() -> tuple[Step, Array]:
        step = proximal.stepper(problem, metric, state.x, t).step(state.gradient)
        return step._replace(anchor=Vector()), t

    def on_face() -> tuple[Step, Array]:
        return _on_face(problem, metric, state.x, state.gradient, t)

    if problem.prox_step == ProxStep.ON_FACE_AT_FIRST:
        return control.switch(is_exact(problem, state), (on_face, exact), state)
    return exact() if problem.prox_step == ProxStep.EXACT else on_face()


class _Attempt(NamedTuple):
    point: Vector
    t: Array
    gain: Array  # as in `Step`
    descent: Array  # the same in the metric's coordinates


def _on_face(
    problem: Problem, metric: Metric, x: Vector, g: Vector, t: Array
) -> tuple[Step, Array]:
    """Cutting a long step off can spoil its descent. t is then halved, so it is returned too."""
    chart = coordinates.of(problem)
    slope = problem.unheld(problem.psi.map(lambda term, x, g: term.least_slope(x, g), x, g))
    direction = apply_inverse(problem, metric, chart.gradient(x, slope))

    def attempt(t: Array) -> _Attempt:
        free = chart.moved(x, -t * direction)
        y = problem.psi.map(lambda term, *vectors: term.within_face(*vectors), x, slope, free)
        y = problem.keep(x, y)
        mean_slope = slope
        if (change := problem.psi.slope_change(x, y)) is not None:
            mean_slope = slope + 0.5 * change
        sums = tree.measure(
            {
                "gain": (mean_slope, x - y),
                "descent": (chart.gradient(x, mean_slope), chart.step(y, x)),
            }
        )
        return _Attempt(y, t, sums["gain"], sums["descent"])

    def climbs(found: _Attempt) -> Array:
        """Rounding can make even the shortest step climb."""
        return (found.descent < 0) & (found.t > problem.layout.eps * t)

    found = control.while_loop(climbs, lambda a: attempt(a.t / 2), attempt(t))
    return Step(found.point, found.gain), found.t

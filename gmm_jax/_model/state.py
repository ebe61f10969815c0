"""The state of the iteration. Users checkpoint it, so its fields are a stored format."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._model.bundle import Bundle
from gmm_jax._model.metric import Metric
from gmm_jax._numerics import tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.problem import Problem

FORMAT_VERSION = 2


class Status(enum.IntEnum):
    """Why the iteration stopped. Only `CONVERGED` and `TARGET_REACHED` are successes.

    Attributes:
        RUNNING: It has not. Only a `State` has this status.
        CONVERGED: Probes around x found no way down.
        TARGET_REACHED: `F(x) <= target`.
        PRECISION_LIMIT: Rounding, or noise in f, stops x short of the tolerance.
        MAX_EVALS: The budget ran out.
        NONFINITE: x0, or f or its gradient there, is NaN or infinite.
        UNBOUNDED: F falls without bound.
        STALLED: No step lowers F, yet x is not shown to be a minimiser.
        INVALID_INPUT: A traced weight, bound, radius or `tol` is invalid.
        STOPPED: The callback ended the run.
        DIVERGED: F has levelled off while x grows without bound.
    """

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    PRECISION_LIMIT = 3
    MAX_EVALS = 4
    NONFINITE = 5
    UNBOUNDED = 6
    STALLED = 7
    INVALID_INPUT = 8
    STOPPED = 9
    DIVERGED = 10


# The phase: what the trial is for.
START = 0  # to learn f at a new centre, which is accepted whatever f is there
SEARCH = 1  # to lower F
STRETCH = 2  # a short step made long, to see whether it was too short
RAY = 3  # to see whether F rises again further out
PROBE = 4  # to see how the gradient changes around x, with no help from the learned metric
SURROUND = 5  # to find cuts from all sides of a kink

# The task: what must be done next.
EVALUATE = 0  # call f at the trial point
REVIEW = 1  # judge whether the run has ended, or set a probe
SOLVE = 2  # solve the dual for a trial point


class Trial(NamedTuple):
    """The point at which f is wanted next, with what the model says of it."""

    point: Vector
    aggregate: Vector  # G lambda
    step_size: Array  # the t = 1 / L that gave it
    weights: Array  # lambda
    decreases: Array  # u: the decrease of f that each cut predicts
    psi: Array | None  # psi there; None with no prox
    psi_change: Array
    predicted: Array  # the decrease of F by the aggregate cut


class Monitor(NamedTuple):
    """What the ending remembers."""

    origin: Vector  # the start
    radii: Vector  # how far a probe moves each entry
    response: Vector  # the largest change in each entry of the gradient that probes have seen
    noise: Array  # the error seen in values of f
    grain: Array  # <|grad f|, |x|>: how much rounding x changes f
    first: Array  # F at the start
    lowest: Array  # the lowest F at a centre
    marked: Array  # F when progress was last made
    shortest: Array  # the length of the step then
    owed: Array  # the gain of the last step unless it was short, or the next promise if less
    drift: Array  # how far x has moved, relative to its size, since F levelled off
    cornered: Array  # the share of recent steps that needed several cuts, as on a kink
    quiet: Array  # short trials in a row, or probes in a row that bracket the minimiser
    idle: Array  # trials since progress was last made
    failures: Array  # rounds of probes that failed since F last fell
    reading: Array  # what the last trial showed


class State(NamedTuple):
    """The whole state of the iteration, as a pytree of fixed shapes.

    Attributes:
        x: The current point, in the structure and dtypes of x0.
        value: F at `x`.
        status: A `Status`, as an integer array.
        residual: The estimated distance to the minimiser, relative to the size of x.
        num_steps: Accepted steps.
        num_evals: Calls of f.
        num_dual_steps: Frank-Wolfe steps.

    The other fields are private.
    """

    x: Any  # a Vector while the iteration runs
    status: Array
    residual: Array
    num_steps: Array
    num_evals: Array
    num_dual_steps: Array
    f: Array
    psi: Array | None
    gradient: Vector
    step_size: Array  # the t = 1 / L for the next step
    phase: Array
    task: Array
    bundle: Bundle
    metric: Metric | None
    trial: Trial
    monitor: Monitor
    checksum: Array  # of the numbers in psi and in the geometry, to notice a change
    version: Array

    # Not a field: optax searches a whole optimiser state for the one field with this name.
    @property
    def value(self) -> Array:
        return self.f if self.psi is None else self.f + self.psi


def blank(problem: Problem, x: Vector, bundle: Bundle, metric: Metric | None, t: float) -> State:
    """A state whose first trial is x, a point of the domain."""
    zero, count, zeros = jnp.zeros((), problem.layout.dtype), jnp.int32(0), tree.zeros_like(x)
    psi, reals = None if problem.psi.is_zero else problem.psi.value(x), tree.absolute(zeros)
    valid = problem.is_valid() & problem.is_feasible(x)
    status = jnp.where(valid, Status.RUNNING, Status.INVALID_INPUT)
    return State(
        x=x,
        status=status.astype(jnp.int32),
        residual=zero + jnp.inf,
        num_steps=count,
        num_evals=count,
        num_dual_steps=count,
        f=zero + jnp.inf,
        psi=psi,
        gradient=zeros,
        step_size=zero + t,
        phase=jnp.int32(START),
        task=jnp.int32(EVALUATE),
        bundle=bundle,
        metric=metric,
        trial=Trial(x, zeros, zero + t, bundle.weights, bundle.errors, psi, zero, zero),
        monitor=Monitor(x, reals, reals, *[zero] * 9, *[count] * 4),
        checksum=problem.checksum(),
        version=jnp.int32(FORMAT_VERSION),
    )

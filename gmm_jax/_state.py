"""The state of the iteration. Users checkpoint it, so its fields are a stored format."""

import enum
from typing import Any, NamedTuple

from jax import Array

from gmm_jax._bundle import Bundle
from gmm_jax._metric import Metric
from gmm_jax._tree import Vector

FORMAT_VERSION = 1


class Status(enum.IntEnum):
    """Why the iteration stopped. Only `CONVERGED` and `TARGET_REACHED` are successes."""

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    PRECISION_LIMIT = 3
    MAX_EVALS = 4
    NONFINITE = 5
    UNBOUNDED = 6
    STALLED = 7
    INVALID_INPUT = 8


# What the next trial is for.
START = 0  # to learn f at a new centre, which is accepted whatever f is there
SEARCH = 1  # to lower F
PROBE = 2  # a long step that tests whether short steps mean convergence
CHECK = 3  # to certify a kink with fresh cuts from around it


class Trial(NamedTuple):
    """The point at which f is wanted next, with what the model says of it."""

    point: Vector
    step_size: Array  # the t = 1 / L that gave it
    weights: Array  # lambda
    decreases: Array  # u: the decrease of f that each cut predicts
    psi: Array | None  # psi there; None with no prox
    psi_change: Array
    predicted: Array  # the decrease of F by the aggregate cut
    length: Array  # of the step, relative to the size of x


class Monitor(NamedTuple):
    """What the stopping rule remembers."""

    phase: Array
    kinked: Array  # whether f has shown kinks, so that the cuts lead and the metric rests
    roughness: Array  # a running mean of how unlike a parabola f is along the steps
    noise: Array  # the rounding error seen in values of f
    size: Array  # the largest entry of x
    grain: Array  # <|grad f|, |x|>: how much rounding x changes f
    origin: Array  # the largest entry of the start
    reach: Array  # the largest entry of any centre
    first: Array  # F at the start
    lowest: Array  # the lowest F at a centre
    marked: Array  # F when progress was last made
    marked_length: Array  # the length of the step then
    quiet: Array  # short trials in a row
    idle: Array  # trials since progress was last made
    failures: Array  # tests of convergence that failed since F last fell
    pending: Array  # a status that waits for further probes
    doubts: Array  # how many of those are left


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
    step_size: Array  # t = 1 / L
    bundle: Bundle
    metric: Metric | None
    trial: Trial
    monitor: Monitor
    version: Array

    # Not a field: optax searches a whole optimiser state for the one field with this name.
    @property
    def value(self) -> Array:
        return self.f if self.psi is None else self.f + self.psi

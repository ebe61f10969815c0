"""The state of the iteration, and those of its parts. `_stored/` turns it into a user's `State`."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core.bundle import Bundle
from gmm_jax._core.quasi_newton import Metric
from gmm_jax._core.round_states import Rounds
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._problem.problem import Problem

FORMAT_VERSION = 4

# Each buffer of conjugate probes holds at most this many numbers.
_CONJUGATE_ENTRIES = 2**17
# The roughness above which f is nonsmooth.
_NONSMOOTH = 0.6


class Status(enum.IntEnum):
    """Why the iteration stopped.

    The successes are `CONVERGED` and `TARGET_REACHED`. The failures are `PRECISION_LIMIT`,
    `MAX_EVALS`, `NONFINITE`, `UNBOUNDED`, `STALLED`, `INVALID_INPUT`, `STOPPED`, `DIVERGED` and
    `INFEASIBLE`. Only a `State` can be `RUNNING`. `sol.message` says what the status of a run
    means, and what to try.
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
    INFEASIBLE = 11


class Task(enum.IntEnum):
    """What must be done next. The core does those that are due, in this order."""

    JACOBIAN = -1  # call f, with the Jacobian of its residuals or of the constraints
    TRIALS = 0  # call f
    HAND_OVER = 1  # go on without Jacobians
    SCALE = 2  # choose the first metric, now that the first gradient is known
    CHECK = 3  # go on with the convergence check
    NEWTON = 4  # go on with its last test, at a smooth point
    DUAL = 5  # store the last cut, and solve the dual


class Stage(enum.IntEnum):
    """What the probe of the convergence check is for."""

    NONE = 0  # the search is running
    BEGIN = 1  # the search has run out of steps, and no probe has been set yet
    BEGIN_RAY = 2  # likewise, but x has drifted
    BEGIN_ZERO = 3  # x and F are both shrinking to nothing
    RAY = 4  # to see whether F rises again further out
    ZERO = 5  # to see whether zero is the minimiser
    SADDLE = 6  # to look for negative curvature in the entries that have not moved
    SMOOTH = 7  # to measure how the gradient changes around x
    NONSMOOTH = 8  # to collect cuts from all sides of x
    MEASURE = 9  # no probe for Newton's step has been set yet
    CONJUGATE = 10  # to measure the curvature along one more direction
    DOWNHILL = 11  # likewise, along what is left of the gradient
    STEP = 12  # to take Newton's step


class Proposal(NamedTuple):
    """The point y at which f is wanted, and the model that gave it."""

    point: Vector
    aggregate: Vector  # a = G lambda; for a plain step, the gradient at x
    error: Array  # the linearisation error of that aggregate cut
    gain: Array | None  # as in `steps.Step`; infinite if unknown
    step_size: Array  # the t = 1 / L that gave it
    dual_steps: Array  # the Frank-Wolfe steps that it took
    pending: Array  # whether the next trial must take this point, rather than choose its own
    from_dual: Array
    is_probe: Array
    stage: Array  # what a probe is for
    slopes: Array  # G s, until the bundle has taken the step in; minus infinity if unknown
    spread: Array  # how far its cuts disagree on f, over the sizes of the entries


class Outcome(NamedTuple):
    """What a trial saw, for its step s from x to y."""

    serious: Array  # whether x moved to y
    finite: Array  # whether f and its gradient are finite at y
    gradient_change: Vector  # grad f(y) - grad f(x)
    change: Array  # f(y) - f(x), from the gradients where noise hides it in the values
    decrease: Array  # F(x) - F(y), likewise
    predicted: Array  # the decrease of F by the aggregate cut
    curvature: Array  # <grad f(y) - grad f(x), s>
    error: Array  # the new cut's linearisation error at x; half the curvature on a parabola
    step_size: Array  # the t that gave s
    length: Array  # of s, relative to the sizes that the tolerance refers to
    scaled_length: Array  # of s, in the scales of the variables


class Progress(NamedTuple):
    """What is remembered from one batch of trials to the next, to notice when the search ends."""

    last_value: Array  # F after the last batch
    marked_value: Array  # F when it last fell visibly
    marked_length: Array  # the length of the steps when it last halved
    fell_at: Array  # the calls of f until the former
    shortened_at: Array  # and until the latter
    short_steps: Array  # in a row
    travel: Array  # how far x had come when F levelled off
    measured_value: Array  # F when Newton's step was last measured
    due_at: Array  # the calls of f at which to measure it, even if the search has not ended


class Check(NamedTuple):
    """The working fields of the convergence check."""

    stage: Array
    probe_sizes: Vector  # how far a probe moves each entry
    gradient_changes: Vector  # the largest that the probes have caused in each entry
    closest: Array  # the least estimated distance to the minimiser so far
    idle_probes: Array  # since that last halved
    failures: Array  # checks that failed since F last fell
    searched_value: Array  # F at the last nonsmooth point that was searched for a hidden slope


class Conjugates(NamedTuple):
    """The probes that measure Newton's step, and what they add up to."""

    steps: Rows
    changes: Rows  # of the gradient, so that `<steps_j, changes_k>` is the identity
    size: Array  # the directions so far
    probes: Array  # the calls of f that they took
    repeats: Array  # of the last probe
    is_limited: Array  # whether that one cannot be any longer, or the step changes the face
    left_over: Vector  # of the random right-hand side
    diagonal: Vector  # a lower bound on that of the Hessian
    step: Vector
    fall: Array  # in F, that the step promises
    doubt: Array  # the fall that rounding in the slopes would promise
    was_blocked: Array  # whether a probe has shown nothing, so that the pairs are set aside
    is_resolved: Array  # whether every direction so far was
    is_nonsmooth: Array  # whether x has been found to be a nonsmooth point

    def has_room_for(self, directions: int) -> bool:
        return len(self.steps[0]) >= directions


class Iterate(NamedTuple):
    """The whole state of the iteration."""

    x: Any  # a Vector while the iteration runs
    status: Array
    residual: Array
    num_steps: Array
    num_evals: Array
    num_dual_steps: Array

    # The trial's fields.
    f: Array  # infinite until the first call
    psi: Array | None
    gradient: Vector
    origin: Vector  # the start
    first_value: Array  # F there
    lowest_value: Array  # the lowest F at any x so far
    rounding: Array  # the error in F at x that the dtype explains
    noise: Array  # the further error that has been observed
    roughness: Array  # a running share of the steps along which f was no parabola
    step_size: Array  # the t = 1 / L for the next step
    metric: Metric | None
    proposal: Proposal
    outcome: Outcome  # of the last trial
    batch_end: Array  # the value of `num_evals` at which the supervisor is next due

    # No trial of the default method reads these.
    task: Array
    bundle: Bundle
    progress: Progress
    check: Check
    conjugates: Conjugates
    checksum: Array  # of the numbers in psi and in the geometry, to notice a change
    version: Array
    own: Any = None  # what only the method itself reads
    fit: Any = None  # only where the first steps are Levenberg and Marquardt's
    rounds: Rounds | None = None  # only under constraints and penalties

    @property
    def value(self) -> Array:
        return self.f if self.psi is None else self.f + self.psi


def has_started(state: Iterate) -> Array:
    """Whether f has been called at the start."""
    return state.first_value != jnp.inf


def is_nonsmooth(state: Iterate) -> Array:
    """Whether recent steps are evidence that f is nonsmooth."""
    return state.roughness > _NONSMOOTH


def first_that_holds(*cases: tuple[Array, Array | int], otherwise: Array | int = 0) -> Array:
    """The code of the first case whose condition is true."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        result = jnp.where(condition, jnp.asarray(code, jnp.int32), result)
    return result


def new_progress(calls: Array, value: Array) -> Progress:
    zero = jnp.zeros_like(value)
    return Progress(
        last_value=value,
        marked_value=value,
        marked_length=zero + jnp.inf,
        fell_at=calls,
        shortened_at=calls,
        short_steps=jnp.int32(0),
        travel=zero,
        measured_value=zero + jnp.inf,
        due_at=calls,
    )


def new_check(x: Vector) -> Check:
    zeros = tree.zeros_like(x).real
    count = jnp.int32(0)
    return Check(
        stage=jnp.int32(Stage.NONE),
        probe_sizes=zeros,
        gradient_changes=zeros,
        closest=jnp.full((), jnp.inf, zeros[0].dtype),
        idle_probes=count,
        failures=count,
        searched_value=jnp.full((), jnp.inf, zeros[0].dtype),
    )


def new_conjugates(x: Vector) -> Conjugates:
    zeros = tree.zeros_like(x)
    zero = jnp.zeros((), x[0].real.dtype)
    size = sum(block.size * (1 + jnp.iscomplexobj(block)) for block in x)
    rows = tree.empty_rows(min(size, _CONJUGATE_ENTRIES // size), x)
    count = jnp.int32(0)
    return Conjugates(
        steps=rows,
        changes=rows,
        size=count,
        probes=count,
        repeats=count,
        is_limited=jnp.array(False),
        left_over=zeros,
        diagonal=zeros.real,
        step=zeros,
        fall=zero,
        doubt=zero,
        was_blocked=jnp.array(False),
        is_resolved=jnp.array(True),
        is_nonsmooth=jnp.array(False),
    )


def blank(problem: Problem, x: Vector, bundle: Bundle, metric: Metric | None, t: float) -> Iterate:
    """A state whose first trial is x, a point of the domain."""
    psi = None if problem.psi.is_zero else problem.psi.value(x)
    state = unstarted(x, psi, bundle, metric, problem.checksum())
    valid = problem.is_valid() & problem.is_feasible(x)
    return state._replace(
        status=first_that_holds((~valid, Status.INVALID_INPUT)),
        step_size=t * state.step_size,
        proposal=state.proposal._replace(step_size=t * state.step_size),
    )


def unstarted(
    x: Vector,
    psi: Array | None,
    bundle: Bundle,
    metric: Metric | None,
    checksum: Array,
) -> Iterate:
    zero = jnp.zeros((), x[0].real.dtype)
    infinity = zero + jnp.inf
    count = jnp.int32(0)
    no = jnp.array(False)
    zeros = tree.zeros_like(x)
    return Iterate(
        x=x,
        status=jnp.int32(Status.RUNNING),
        residual=infinity,
        num_steps=count,
        num_evals=count,
        num_dual_steps=count,
        f=infinity,
        psi=psi,
        gradient=zeros,
        origin=x,
        first_value=infinity,
        lowest_value=infinity,
        rounding=zero,
        noise=zero,
        roughness=zero,
        step_size=zero + 1,
        metric=metric,
        proposal=Proposal(
            point=x,
            aggregate=zeros,
            error=zero,
            gain=None if psi is None else zero,
            step_size=zero + 1,
            dual_steps=count,
            pending=~no,
            from_dual=no,
            is_probe=no,
            stage=jnp.int32(Stage.NONE),
            slopes=jnp.full_like(bundle.errors, -jnp.inf),
            spread=zero,
        ),
        outcome=Outcome(
            serious=no,
            finite=no,
            gradient_change=zeros,
            change=zero,
            decrease=zero,
            predicted=zero,
            curvature=zero,
            error=zero,
            step_size=zero,
            length=zero,
            scaled_length=zero,
        ),
        batch_end=count + 1,
        task=jnp.int32(Task.TRIALS),
        bundle=bundle,
        progress=new_progress(count, infinity),
        check=new_check(x),
        conjugates=new_conjugates(x),
        checksum=checksum,
        version=jnp.int32(FORMAT_VERSION),
    )

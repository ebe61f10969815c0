"""What the method knows of the problem, of a point and of its own run. All arrays are flat."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._core.constants import TRIAL
from gmm_jax._linalg import factors, tree


class Point(NamedTuple):
    x: Array
    f: Array
    gradient: Array
    values: Array  # c
    jacobian: Array

    @property
    def joined(self) -> Array:
        return jnp.concatenate([self.values, self.x])


class Terms(NamedTuple):
    """phi and psi, for the rows followed by the entries of x. A held entry has equal limits."""

    lower: Array
    upper: Array
    l1: Array
    rows: int
    has_bounds: bool
    tol: Array | None
    noise: Array | float  # an error in values of f that is known beforehand

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.l1.dtype).eps)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.lower[self.rows :], self.upper[self.rows :]

    def misses(self, values: Array) -> Array:
        return jnp.abs(values - jnp.clip(values, self.lower[: self.rows], self.upper[: self.rows]))

    def distances(self, values: Array) -> Array:
        """From each row to its nearest limit."""
        return jnp.min(
            jnp.abs(jnp.stack([self.lower, self.upper])[:, : self.rows] - values), axis=0
        )

    def value(self, at: Point) -> Array:
        return at.f + jnp.sum(self.l1 * jnp.abs(at.joined))


class Kind(enum.IntEnum):
    """What a trial is for."""

    START = 0
    MEASURE = 1  # the size of W, by a tiny step
    STEP = 2
    RESTORE = 3  # a step that ignores f
    PROBE = 4  # of the convergence check
    KICK = 5  # a random move, off a stationary point of the violation


class Plan(NamedTuple):
    """The pending trial, and what the model expects of it."""

    kind: Array
    point: Array
    multipliers: Array  # for the Lagrangian
    gain: Array  # its fall, to first order
    price: Array  # the rise in F that meeting the rows costs
    wanted: Array  # the move before the bounds cut it


class Sweep(NamedTuple):
    """Of the convergence check."""

    left_over: Array  # of its random right-hand side
    probes: Array
    is_begun: Array
    stretch: Array  # of the next probe
    longest: Array  # before that, in scales
    is_shaken: Array  # whether W has proved far too large
    has_flat: Array  # whether a direction has shown no curvature


class Run(NamedTuple):
    """The method's own part of the state."""

    at: Point
    plan: Plan
    root: Array  # R, with `W = R^T R` for the Hessian of the Lagrangian
    multipliers: Array
    scales: Array  # S
    first_scales: Array
    first_value: Array
    first_force: Array  # the most that an entry's scale changed F by
    radius: Array  # of a step, in scales
    reach: Array  # the length over which the linearised rows can be trusted
    was_consistent: Array  # whether the last step could meet the linearised rows
    funnel: Array  # the violation that no step may exceed
    margin: Array  # the share of the way to a bound that a step leaves
    sweep: Sweep
    escapes: Array
    least_fall: Array  # that a step has promised since the last progress
    idle: Array  # steps since
    drifts: Array  # steps in a row that took x further out
    drift_fall: Array  # the most that one of those promised

    @property
    def columns(self) -> Array:
        """The root of the diagonal of W."""
        return factors.column_norms(self.root)

    @property
    def is_warm(self) -> Array:
        return jnp.all(self.scales > 0)

    def length(self, move: Array) -> Array:
        return jnp.max(jnp.abs(move) / self.scales)


class Gauge(NamedTuple):
    """The sizes at x."""

    sizes: Array  # of the entries
    units: Array  # r, of the rows
    rounding: Array  # of the rows
    rounding_of_f: Array  # of the Lagrangian
    most_noise: Array  # that any cancellation may excuse
    height: Array  # the size of the terms of F
    terms: Array  # `<x, diag(W) x>`: the size of those that may cancel inside it

    def violation(self, terms: Terms, values: Array) -> Array:
        """The norm of the misses that rounding does not explain."""
        misses = jnp.maximum(terms.misses(values) - self.rounding, 0) / self.units
        return factors.column_norms(misses)


def gauge(terms: Terms, run: Run) -> Gauge:
    at = run.at
    eps = terms.eps
    height = jnp.abs(at.f) + jnp.sum(terms.l1 * jnp.abs(at.joined))
    # An entry near zero counts as a small share of the others, or of the way over which F changes.
    way = jnp.fmin(jnp.sqrt(height) / jnp.max(run.columns * run.scales), 1)
    extent = jnp.maximum(run.length(at.x), way)
    sizes = jnp.maximum(jnp.abs(at.x), jnp.maximum(eps**0.5 * extent, eps**2) * run.scales)
    errors = tree.matmul(jnp.abs(at.jacobian), sizes) + jnp.abs(at.values)
    units = factors.column_norms((at.jacobian * run.scales).T)
    # A row without a slope still needs a unit. But weights that follow the misses would not settle.
    shares = jnp.where(terms.misses(at.values) > 0, SQP.share_of_miss, 1)
    distances = shares * terms.distances(at.values)
    units = jnp.maximum(units, jnp.where(distances < jnp.inf, distances, 0))
    moments = factors.column_norms(run.multipliers[: terms.rows] * errors)
    largest = jnp.abs(run.first_value - terms.value(at)) + factors.column_norms(at.gradient * sizes)
    most_noise = TRIAL.slight * height + SQP.cancelling * eps * largest
    return Gauge(
        sizes=sizes,
        units=jnp.where(units > 0, units, 1),
        rounding=SQP.roundings * eps * errors,
        rounding_of_f=jnp.minimum(SQP.roundings * eps * (height + moments), most_noise)
        + terms.noise,
        most_noise=most_noise + terms.noise,
        height=height,
        terms=jnp.sum((run.columns * at.x) ** 2),
    )


def new_sweep(x: Array) -> Sweep:
    no = jnp.array(False)
    return Sweep(
        left_over=jnp.zeros_like(x),
        probes=jnp.int32(0),
        is_begun=no,
        stretch=jnp.ones_like(x[0]),
        longest=jnp.full_like(x[0], jnp.finfo(x.dtype).eps ** 0.25),
        is_shaken=no,
        has_flat=no,
    )


def unstarted(x: Array, rows: int) -> Run:
    zeros = jnp.zeros_like(x)
    zero = zeros[0]
    count = jnp.int32(0)
    multipliers = jnp.zeros(rows + x.size, x.dtype)
    return Run(
        at=Point(x, zero + jnp.inf, zeros, multipliers[:rows], jnp.zeros((rows, x.size), x.dtype)),
        plan=Plan(jnp.int32(Kind.START), x, multipliers, zero, zero, zeros),
        root=jnp.diag(zeros),
        multipliers=multipliers,
        scales=zeros,
        first_scales=zeros,
        first_value=zero,
        first_force=zero,
        radius=zero + SQP.first_radius,
        reach=zero + jnp.inf,
        was_consistent=jnp.array(False),
        funnel=zero + SQP.first_funnel,
        margin=zero,
        sweep=new_sweep(x),
        escapes=count,
        least_fall=zero + jnp.inf,
        idle=count,
        drifts=count,
        drift_fall=zero,
    )

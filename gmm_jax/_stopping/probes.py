"""Where the probes of the convergence check go. They use nothing that the metric has learned."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import steps, tolerances
from gmm_jax._core.quasi_newton import in_range
from gmm_jax._core.states import Iterate, Proposal
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping.constants import CHECK


def first_sizes(problem: Problem, state: Iterate) -> Vector:
    """A fraction of each entry's size, and far more than its rounding."""
    fraction = tolerances.probe(problem)
    sizes = tolerances.sizes(problem, state)
    largest = tree.largest(sizes)

    def probe_size(size: Array, x: Array, origin: Array, g: Array) -> Array:
        # Where the gradient is exactly zero, only a wider look tells a minimum from a maximum.
        size = jnp.where(g == 0, jnp.maximum(size, jnp.abs(x - origin)), size)
        own = jnp.maximum(fraction * size, problem.layout.eps ** (2 / 3) * jnp.abs(x))
        return jnp.where(own > 0, own, fraction * jnp.where(largest > 0, largest, 1))

    return tree.each(probe_size, sizes, state.x, state.origin, state.gradient)


def secant_steps(state: Iterate) -> Vector:
    """`h_i = p_i / dg_i`: the inverse of the curvature that the probes have seen."""
    eps = jnp.finfo(state.f.dtype).eps

    def step(size: Array, change: Array, g: Array) -> Array:
        return in_range(size / jnp.maximum(change, eps * jnp.abs(g)))

    return tree.each(step, state.check.probe_sizes, state.check.gradient_changes, state.gradient)


def suggested_steps(state: Iterate, otherwise: Vector) -> Vector:
    """The secant steps, cut to where the gradient moves each entry by its probe size."""

    def step(size: Array, change: Array, g: Array, otherwise: Array) -> Array:
        stiffness = jnp.maximum(change, jnp.abs(g))
        return jnp.where(stiffness > 0, in_range(size / stiffness), otherwise)

    check = state.check
    return tree.each(step, check.probe_sizes, check.gradient_changes, state.gradient, otherwise)


def widened(problem: Problem, state: Iterate, curvature: Array) -> Vector:
    """Sizes for a nonsmooth point, where the way down may need every entry to move at once.

    An entry that is near zero by chance would hide that way behind its tiny probe. So each size
    grows towards its share of the curvature, within the scale of its variable. It grows beyond
    that if the noise would hide the way, as after a start on the nonsmooth point.
    """
    check = state.check
    if state.metric is None:
        return check.probe_sizes
    share = CHECK.least_share * curvature / problem.layout.size
    least = CHECK.least_change * tolerances.noise(state)

    def widen(size: Array, change: Array, scale: Array, x: Array) -> Array:
        # Half way, since the change grows with the size where f is smooth.
        root = jnp.sqrt(size) / jnp.sqrt(change)
        fair = jnp.minimum(jnp.sqrt(share) * root, tolerances.probe(problem) * scale)
        wanted = jnp.maximum(fair, jnp.sqrt(least) * root)
        wanted = jnp.maximum(wanted, problem.layout.eps**CHECK.above_rounding * jnp.abs(x))
        return jnp.where((change > 0) & (wanted > size), wanted, size)

    scales = state.metric.scales
    return tree.each(widen, check.probe_sizes, check.gradient_changes, scales, state.x)


def ray(state: Iterate) -> Vector:
    """From zero through x. If the start is much nearer to x, or much farther, from the start."""
    moved = state.x - state.origin
    sizes = tree.measure({}, {"moved": moved, "x": state.x})
    from_start = (2 * sizes["moved"] < sizes["x"]) | (2 * sizes["x"] < sizes["moved"])
    return tree.select(from_start, moved, state.x)


def along_longest(move: Vector) -> Vector:
    """Without the entries that are far shorter than the longest, which may have settled."""
    least = CHECK.far_shorter * tree.largest(move)
    return Vector(jnp.where(jnp.abs(block) > least, block, 0) for block in move)


def to_zero(state: Iterate) -> Vector:
    """In the entries that are nearer to zero than to their start."""
    return tree.each(
        lambda x, origin: jnp.where(jnp.abs(x) < jnp.abs(x - origin), -x, 0), state.x, state.origin
    )


def tilt(problem: Problem, state: Iterate) -> Vector:
    """A move in the entries whose gradient is exactly zero: inwards, if they are on a bound.

    In a user's own loop, such an entry may have been frozen on purpose.
    """
    inward = problem.psi.inward(state.x, 0.0 if problem.in_user_loop else 1.0)

    def move(g: Array, inward: Array, size: Array) -> Array:
        return jnp.where(g == 0, inward * size, 0).astype(g.dtype)

    return tree.each(move, state.gradient, inward, state.check.probe_sizes)


def _unmoved(problem: Problem, state: Iterate) -> Vector:
    """A probe size for each entry that symmetry may have kept at its start, and else zero.

    Its gradient is then zero, or so near it that the entry has only moved by rounding errors.
    """
    scales = state.check.probe_sizes
    if state.metric is not None:
        scales = tolerances.probe(problem) * state.metric.scales
    moved = abs(state.x - state.origin) / scales
    slight = problem.layout.eps**0.5 * tree.largest(moved)

    def size(moved: Array, g: Array, scale: Array) -> Array:
        frozen = (g == 0) & (not problem.in_user_loop)
        return jnp.where(jnp.where(moved == 0, frozen, moved <= slight), scale, 0)

    return problem.unheld(tree.each(size, moved, state.gradient, scales))


def towards_negative_curvature(
    problem: Problem, state: Iterate, first: Array
) -> tuple[Vector, Array]:
    """A move in the unmoved entries alone, and whether there is one worth trying.

    The `first` is an irregular pattern. A later one keeps the entries whose slope fell as they
    moved. If there are none, it is a step of the power method towards the least eigenvector.
    """
    sizes = _unmoved(problem, state)
    step = state.proposal.point - state.x
    last = tree.each(lambda s, size: jnp.where(size > 0, s.real / size, 0), step, sizes)
    image = state.outcome.gradient_change.real * sizes
    falling = tree.each(lambda p, q: jnp.where(p * q < 0, p, 0), last, image)
    norms = tree.measure({}, {"last": last, "image": image, "falling": falling})

    def direction(size: Array, last: Array, image: Array, falling: Array, inward: Array) -> Array:
        wave = jnp.cos(2.4 * control.positions(size))  # steps of the golden angle never repeat
        pattern = jnp.where(inward == 0, jnp.sign(wave), inward) * (1 + jnp.abs(wave))
        shifted = last / norms["last"] - image / norms["image"]
        later = jnp.where(norms["falling"] > 0, falling, shifted)
        return jnp.where(size > 0, jnp.where(first, pattern, later), 0)

    found = tree.each(direction, sizes, last, image, falling, problem.psi.inward(state.x, 0.0))
    length = tree.largest(found)
    move = tree.each(lambda d, size, x: (d / length * size).astype(x.dtype), found, sizes, state.x)
    return move, length > tolerances.probe(problem)


def proposal(problem: Problem, state: Iterate, move: Vector, h: Vector) -> Proposal:
    """The probe at `prox(x + move)`, for the step sizes h."""
    x = state.x
    point = problem.prox(x, x + move, h)
    if not problem.geometry.has_known_domain:
        point = problem.geometry.enter(problem.psi, point)
    step, _ = steps.within(problem, x, steps.Step(point, None), tree.ones_like(x), jnp.inf)
    yes = jnp.array(True)
    return state.proposal._replace(
        point=step.point,
        aggregate=state.gradient,
        error=jnp.zeros_like(state.f),
        gain=None if state.psi is None else jnp.full_like(state.f, jnp.inf),
        pending=yes,
        from_dual=~yes,
        is_probe=yes,
    )

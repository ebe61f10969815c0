"""What the code of f shows: corners get a long memory, and a smooth f gets no dual."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import gmm_jax
from gmm_jax._jax.smoothness import Smoothness
from gmm_jax._problem.oracle import smoothness_of
from gmm_jax._problem.setup import Setup

MATRIX = np.ones((3, 400))
LOSSES = {
    "absolute": (jnp.abs, True),
    "hinge": (lambda r: jax.nn.relu(1 - r), True),
    "pinball": (lambda r: jnp.where(r > 0, 0.3 * r, -0.7 * r), True),
    "largest": (jnp.max, True),
    "squared hinge": (lambda r: jnp.maximum(1 - r, 0) ** 2, False),
    "Huber": (optax.losses.huber_loss, False),
    "logistic": (jax.nn.softplus, False),
    "log-sum-exp": (jax.nn.logsumexp, False),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_default_pairs(name):
    loss, has_corners = LOSSES[name]

    def f(x):
        return jnp.sum(loss(MATRIX @ x)) + x @ x

    state = jax.eval_shape(lambda x: gmm_jax.init(f, x), np.zeros(400))
    assert (state.metric["pairs"]["weights"].size == 512) == has_corners


def is_proven_smooth(f, x, *args):
    return smoothness_of(*Setup(jnp.asarray(x)).trace(f, args)) == Smoothness.SMOOTH


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: (z - y) ** 2,
        lambda z, y: jax.nn.softplus(-y * z),
        optax.losses.sigmoid_binary_cross_entropy,
        lambda z, y: -y * jax.nn.log_softmax(z),
        lambda z, y: jax.nn.logsumexp(z / 0.01),
        lambda z, y: jnp.exp(z + y) - y * z,
        lambda z, y: jnp.sqrt(1 + z**2),
        lambda z, y: (jnp.tanh(z) - y) ** 2,
    ],
)
def test_the_usual_losses_are_proven_smooth(loss):
    assert is_proven_smooth(lambda x, y: jnp.sum(loss(MATRIX @ x, y)), np.zeros(400), np.ones(3))


def kernel(x):
    return jnp.exp(x[0]) * jnp.ones((3, 3)) + jnp.exp(x[1]) * jnp.eye(3)


def recurrence(step):
    return lambda x: jax.lax.scan(lambda c, u: (step(c * x[0]) + x[1] * u, c), 1.0, jnp.ones(4))[0]


def until_small(x):
    return jax.lax.while_loop(lambda c: c > 0.1, lambda c: c / 2, x[0])


@pytest.mark.parametrize(
    ("f", "is_smooth"),
    [
        (recurrence(jnp.sin), True),
        (recurrence(jnp.abs), False),
        (recurrence(lambda c: jnp.where(c > 3, c, 2 * c)), False),
        (lambda x: jax.lax.fori_loop(0, 3, lambda _, c: jnp.tanh(c), x).sum(), True),
        (until_small, False),
        (lambda x: jax.lax.cond(jnp.ones(()) > 0, jnp.sin, jnp.cos, x).sum(), True),
        (lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x).sum(), False),
        (lambda x: jnp.linalg.solve(kernel(x), jnp.ones(3)).sum(), True),
        (lambda x: jnp.linalg.solve(kernel(jnp.abs(x)), jnp.ones(3)).sum(), False),
        (lambda x: jnp.linalg.slogdet(kernel(x))[1], True),
        (lambda x: jnp.log(jnp.diag(jnp.linalg.cholesky(kernel(x)))).sum(), True),
        (lambda x: jnp.linalg.eigvalsh(kernel(x))[-1], False),
    ],
)
def test_loops_branches_and_linear_algebra(f, is_smooth):
    assert is_proven_smooth(f, np.ones(2)) == is_smooth


@pytest.mark.parametrize("loss", [optax.losses.huber_loss, lambda r: jnp.maximum(1 - r, 0) ** 2])
def test_a_piecewise_parabola_takes_no_step_of_the_dual(loss):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20, 5))
    targets = 30 * rng.normal(size=20)
    sol = gmm_jax.solve(lambda x: jnp.sum(loss(design @ x - targets)), np.zeros(5))
    assert sol.success and sol.num_dual_steps == 0 and np.abs(sol.grad).max() < 1e-6


# Each has its corner, if any, where its argument is zero.
UNARY = [
    *(jnp.sin, jnp.tanh, jnp.square, jax.nn.softplus, jax.nn.sigmoid, lambda u: jnp.sqrt(1 + u**2)),
    *(jnp.abs, jax.nn.relu, lambda u: jnp.sqrt(u**2), lambda u: jnp.where(u > 0, u, 2 * u)),
    *(lambda u: u * jnp.sign(u), lambda u: (u**2) ** 0.5, lambda u: jnp.clip(u, 0, 1)),
]
BINARY = [jnp.add, jnp.multiply, jnp.subtract, jnp.logaddexp, jnp.maximum, jnp.hypot]


def expression(rng, depth):
    if depth == 0:
        slope = float(rng.uniform(-2, 2))
        return lambda x: slope * x
    left = expression(rng, depth - 1)
    if rng.random() < 0.7:
        unary = UNARY[rng.integers(len(UNARY) if rng.random() < 0.5 else 6)]
        return lambda x: unary(left(x))
    right = expression(rng, depth - 1)
    binary = BINARY[rng.integers(len(BINARY))]
    return lambda x: binary(left(x), right(x))


def test_no_random_expression_with_a_jump_is_called_smooth():
    rng = np.random.default_rng(0)
    proven = jumps = 0
    for _ in range(100):
        f = expression(rng, 3)
        left, right = jax.vmap(jax.grad(f))(jnp.array([-1e-9, 1e-9]))
        has_jump = abs(float(left - right)) > 1e-5
        is_proven = is_proven_smooth(f, 0.0)
        assert not (has_jump and is_proven)
        proven += is_proven
        jumps += has_jump
    assert proven > 20 and jumps > 10


@pytest.mark.parametrize(
    "loss",
    [
        lambda r, t: jnp.sqrt(r**2 + 1e-20),
        lambda r, t: 1e-12 * jnp.logaddexp(r / 1e-12, -r / 1e-12),
        lambda r, t: t * jnp.logaddexp(r / t, -r / t),
        lambda r, t: optax.losses.huber_loss(r, delta=t) / t,
    ],
    ids=["root", "cold", "cold by an argument", "Huber"],
)
def test_a_corner_that_is_rounded_below_the_dtype_still_ends_right(loss):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20, 5))
    targets = rng.normal(size=20)
    least = -scipy.optimize.linprog(-targets, A_eq=design.T, b_eq=np.zeros(5), bounds=(-1, 1)).fun

    def f(x, t):
        return jnp.sum(loss(design @ x - targets, t))

    sol = gmm_jax.solve(f, np.zeros(5), args=(1e-12,))
    assert sol.success and sol.value == pytest.approx(least, rel=1e-6)

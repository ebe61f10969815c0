"""Small physics-informed networks, fitted on a full batch."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.standard import Problem, Suite


def _network(widths: list[int], seed: int) -> tuple[Callable[[Array, Array], Array], np.ndarray]:
    """A tanh network as a function of one flat vector of weights, and Glorot's start for it."""
    rng, layers = np.random.default_rng(seed), list(itertools.pairwise(widths))
    start = [np.r_[rng.normal(size=a * b) * (2 / (a + b)) ** 0.5, np.zeros(b)] for a, b in layers]

    def apply(x: Array, point: Array) -> Array:
        parts = jnp.split(x, np.cumsum([len(part) for part in start])[:-1])
        for k, (part, (a, b)) in enumerate(zip(parts, layers)):
            point = (jnp.tanh(point) if k else point) @ part[: a * b].reshape(a, b) + part[a * b :]
        return point[0]

    return apply, np.concatenate(start)


def _second(fn: Callable[[Array], Array], point: Array, axis: int) -> tuple[Array, Array]:
    """The first and second derivatives along an axis."""
    direction = jnp.zeros_like(point).at[axis].set(1)
    return jax.jvp(lambda p: jax.jvp(fn, (p,), (direction,))[1], (point,), (direction,))


def _poisson(seed: int = 0) -> Problem:
    """`-u'' = s` on (-1, 1) with u = 0 at both ends, for a solution with two frequencies."""
    network, x0 = _network([1, 16, 16, 1], seed)
    points = np.linspace(-1, 1, 64)[:, None]
    source = np.pi**2 * (np.sin(np.pi * points) + 4.5 * np.sin(3 * np.pi * points))[:, 0]

    def f(x: Array, points: Array, source: Array) -> Array:
        bend = jax.vmap(lambda p: _second(lambda p: network(x, p), p, 0)[1])(points)
        ends = network(x, points[0]) ** 2 + network(x, points[-1]) ** 2
        return jnp.mean((bend + source) ** 2) + ends

    return Problem(f, x0, (points, source))


def _burgers(seed: int = 1) -> Problem:
    """Burgers' equation with viscosity 0.1, from `u = -sin(pi x)`; the ends hold by design."""
    network, x0 = _network([2, 20, 20, 20, 1], seed)
    points = np.random.default_rng(seed).uniform([0, -1], [1, 1], (128, 2))

    def f(x: Array, points: Array) -> Array:
        def u(p: Array) -> Array:
            return p[0] * (1 - p[1] ** 2) * network(x, p) - jnp.sin(jnp.pi * p[1])

        def residual(p: Array) -> Array:
            value, rate = jax.jvp(u, (p,), (jnp.array([1.0, 0.0], p.dtype),))
            slope, bend = _second(u, p, 1)
            return rate + value * slope - 0.1 * bend

        return jnp.mean(jax.vmap(residual)(points) ** 2)

    return Problem(f, x0, (points,))


NETWORKS: Suite = {"Poisson's equation, 321 weights": _poisson}
HELD_OUT: Suite = {"Burgers' equation, 921 weights": _burgers}

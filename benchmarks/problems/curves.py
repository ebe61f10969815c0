"""Curve fits of 3 to 40 parameters, with simulated data and starts that are a fifth off."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Curve(NamedTuple):
    model: Callable[[Array, Any], Array]
    start: np.ndarray
    t: np.ndarray
    y: np.ndarray

    def residuals(self, p: Array, t: Array, y: Array) -> Array:
        return self.model(p, t) - y


def _simulated(model: Any, truth: Any, start: Any, t: np.ndarray, noise: float) -> Curve:
    clean = np.asarray(model(jnp.asarray(truth, float), t))
    y = clean + noise * np.random.default_rng(0).normal(size=clean.shape)
    return Curve(model, np.array(start, float), t, y)


def decay(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(-t / p[1]) + p[2]


def two_decays(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]) + p[4]


def _dose_response(p: Array, dose: Array) -> Array:
    return p[0] + (p[1] - p[0]) / (1 + (dose / p[2]) ** p[3])


def _blob(p: Array, grid: Array) -> Array:
    squares = ((grid[0] - p[1]) / p[3]) ** 2 + ((grid[1] - p[2]) / p[4]) ** 2
    return p[0] * jnp.exp(-squares / 2) + p[5]


def _seasons(p: Array, t: Array) -> Array:
    waves = p[3] * jnp.sin(2 * np.pi * t + p[4]) + p[5] * jnp.sin(4 * np.pi * t + p[6])
    return p[0] + p[1] * jnp.exp(t / p[2]) + waves


def _peaks(p: Array, t: Array) -> Array:
    heights, centres, widths = p[1:].reshape(3, -1, 1)
    return p[0] + jnp.sum(heights * jnp.exp(-(((t - centres) / widths) ** 2) / 2), axis=0)


def _spectrum(count: int, rows: int) -> Curve:
    rng = np.random.default_rng(count)
    centres = 10 * np.arange(count) + rng.uniform(3, 7, count)
    truth = np.r_[1, rng.uniform(2, 10, count), centres, rng.uniform(1, 2, count)]
    start = np.r_[0.8, np.full(count, 5), centres + rng.uniform(-0.5, 0.5, count), [1.5] * count]
    return _simulated(_peaks, truth, start, np.linspace(0, 10 * count, rows), 0.2)


def long_decay(rows: int) -> Curve:
    return _simulated(decay, [5, 2, 1], [4, 2.4, 0.8], np.linspace(0, 10, rows), 0.1)


CURVES: dict[str, Callable[[], Curve]] = {
    "a decay": lambda: long_decay(100),
    "a dose response": lambda: _simulated(
        _dose_response, [5, 100, 3, 1.4], [4, 80, 3.6, 1.1], np.geomspace(0.01, 100, 48), 3
    ),
    "a blob in an image": lambda: _simulated(
        _blob,
        [100, 30, 34, 5, 8, 10],
        [80, 31, 32.5, 6, 6.5, 8],
        np.mgrid[:64, :64].reshape(2, -1).astype(float),
        3,
    ),
    "a seasonal trend": lambda: _simulated(
        _seasons,
        [260, 55, 60, 3, 0.4, 0.8, 2],
        [210, 66, 48, 2.4, 0.5, 1, 1.6],
        np.linspace(0, 44, 2225),
        0.7,
    ),
    "a spectrum of 4 peaks": lambda: _spectrum(4, 500),
    "a spectrum of 10 peaks": lambda: _spectrum(10, 2000),
    "a spectrum of 13 peaks": lambda: _spectrum(13, 1000),
}


def pixels(count: int) -> Curve:
    """A pair of decays for each pixel, in float32."""
    rng = np.random.default_rng(0)
    start = np.array([60, 0.6, 40, 3.5, 5])
    truths = start[:, None, None] * rng.uniform(0.7, 1.3, (5, count, 1))
    t = np.linspace(0, 15, 64)
    y = np.asarray(two_decays(truths, t)) + 0.5 * rng.normal(size=(count, 64))
    return Curve(two_decays, *(array.astype("float32") for array in (start, t, y)))

"""The nonlinear regressions of NIST's Statistical Reference Datasets (StRD).

The files in `nist/` are NIST's own, unchanged. Each names the source of its data.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.standard import Problem

Model = Callable[[Array, Array], Array]


def _saturating(b: Array, x: Array) -> Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _decays(b: Array, x: Array) -> Array:
    return sum(b[k] * jnp.exp(-b[k + 1] * x) for k in (0, 2, 4))


def _peaks(b: Array, x: Array) -> Array:
    bumps = sum(b[k] * jnp.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + bumps


def _rational(b: Array, x: Array) -> Array:
    degree = len(b) // 2
    above = sum(b[k] * x**k for k in range(degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _seasons(b: Array, x: Array) -> Array:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    angle = 2 * np.pi * x
    return b[0] + sum(c * jnp.cos(angle / p) + s * jnp.sin(angle / p) for p, c, s in cycles)


_MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": _saturating,
    "Chwirut1 Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": _decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * jnp.exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}


def load() -> Iterator[tuple[str, Problem, float]]:
    """Each data set from both of its starts, with the certified sum of squares."""
    for names, model in _MODELS.items():

        def f(b: Array, x: Array, y: Array, model: Model = model) -> Array:
            return jnp.sum((model(b, x) - y) ** 2)

        for name in names.split():
            path = Path(__file__).with_name("nist") / f"{name}.dat"
            text, data = path.read_text(), np.loadtxt(path, skiprows=60)
            starts = np.array(
                re.findall(r"^\s+b\d+\s*=\s*(\S+)\s+(\S+)", text, re.MULTILINE), float
            )
            certified = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
            x, y = data[:, 1:].squeeze(), np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
            for k, start in enumerate(starts.T):
                yield f"{name}, start {k + 1}", Problem(f, start, (x, y)), certified

"""The nonlinear regressions of NIST's Statistical Reference Datasets (StRD).

The files in `nist/` are NIST's own, unchanged. Each names the source of its data.
"""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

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


class Regression(NamedTuple):
    name: str
    model: Model
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    # These are certified.
    parameters: np.ndarray
    errors: np.ndarray
    sum_of_squares: float


def regressions() -> Iterator[Regression]:
    """Each data set from both of its starts."""
    for names, model in _MODELS.items():
        for name in names.split():
            path = Path(__file__).with_name("nist") / f"{name}.dat"
            text = path.read_text()
            data = np.loadtxt(path, skiprows=60)
            lines = re.findall(r"^\s+b\d+\s*=(.*)", text, re.MULTILINE)
            *starts, parameters, errors = np.array([line.split() for line in lines], float).T
            least = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
            x = data[:, 1:].squeeze()
            y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
            for k, start in enumerate(starts, 1):
                yield Regression(
                    f"{name}, start {k}", model, x, y, start, parameters, errors, least
                )


@functools.cache
def _sum_of_squares(model: Model) -> Callable[..., Array]:
    return lambda b, x, y: jnp.sum((model(b, x) - y) ** 2)


def load() -> Iterator[tuple[str, Problem, float]]:
    """The same as problems for `solve`, with the certified sum of squares."""
    for case in regressions():
        problem = Problem(_sum_of_squares(case.model), case.start, (case.x, case.y))
        yield case.name, problem, case.sum_of_squares

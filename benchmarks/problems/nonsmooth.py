"""Nonsmooth problems: Haarala's large-scale set, robust fits, total variation and duals."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from sklearn import datasets

import gmm_jax
from benchmarks.problems.standard import Problem, Suite, table


def _chained_lq(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(-a - b + jnp.maximum(a**2 + b**2 - 1, 0))


def _cb3(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.stack([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)])


def _crescent(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    circle = a**2 + (b - 1) ** 2 - 1
    return jnp.stack([b + circle, b - circle])


def _brown(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.abs(a) ** (b**2 + 1) + jnp.abs(b) ** (a**2 + 1))


def _mifflin(x: Array) -> Array:
    circle = x[:-1] ** 2 + x[1:] ** 2 - 1
    return jnp.sum(-x[:-1] + 2 * circle + 1.75 * jnp.abs(circle))


def _hilbert(x: Array) -> Array:
    index = np.arange(x.size)
    return jnp.max(jnp.abs(jnp.asarray(1 / (1 + index + index[:, None]), x.dtype) @ x))


def _active_faces(x: Array) -> Array:
    return jnp.log1p(jnp.maximum(jnp.max(jnp.abs(x)), jnp.abs(jnp.sum(x))))


# Mifflin's function has no closed form for its least value. These are the best published.
_MIFFLIN = {50: -34.795, 200: -140.86, 1000: -706.55}


def haarala(size: int) -> dict[str, tuple[Problem, float]]:
    """The ten problems of Haarala, Miettinen and Makela (2004), each with its least value.

    The first five are convex.
    """
    index, ones = np.arange(1.0, size + 1), np.ones(size)
    odd, links = index % 2 == 1, size - 1
    rows: dict[str, tuple[Callable[[Array], Array], np.ndarray, float]] = {
        "MAXQ": (lambda x: jnp.max(x**2), np.where(index <= size / 2, index, -index), 0),
        "MXHILB": (_hilbert, ones, 0),
        "chained LQ": (_chained_lq, -ones / 2, -links * 2**0.5),
        "chained CB3 I": (lambda x: _cb3(x).max(0).sum(), 2 * ones, 2 * links),
        "chained CB3 II": (lambda x: _cb3(x).sum(1).max(), 2 * ones, 2 * links),
        "active faces": (_active_faces, ones, 0),
        "Brown 2": (_brown, np.where(odd, -1.0, 1), 0),
        "chained Mifflin 2": (_mifflin, -ones, _MIFFLIN[size]),
        "chained crescent I": (lambda x: _crescent(x).sum(1).max(), np.where(odd, -1.5, 2), 0),
        "chained crescent II": (lambda x: _crescent(x).max(0).sum(), np.where(odd, -1.5, 2), 0),
    }
    return {name: (Problem(f, x0, ()), float(least)) for name, (f, x0, least) in rows.items()}


def _pinball(level: float) -> Callable[..., Array]:
    def f(x: Array, features: Array, targets: Array) -> Array:
        residuals = targets - features @ x
        return jnp.mean(jnp.maximum(level * residuals, (level - 1) * residuals))

    return f


def quantile_regression(seed: int = 0, rows: int = 500, size: int = 50) -> Problem:
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, size))
    targets = features @ rng.normal(size=size) + rng.standard_t(3, rows)
    return Problem(_pinball(0.7), np.zeros(size), (features, targets))


def _with_products(features: np.ndarray) -> np.ndarray:
    """All products of two columns. The last column is ones, so the columns themselves stay."""
    left, right = np.triu_indices(features.shape[1])
    return features[:, left] * features[:, right]


def _diabetes_quantile(level: float, standardised: bool, products: bool = False) -> Problem:
    features, targets = table("diabetes", standardised)
    features = _with_products(features) if products else features
    return Problem(_pinball(level), np.zeros(features.shape[1]), (features, targets))


def hinge_svm(standardised: bool = True, weight: float = 1e-2, products: bool = False) -> Problem:
    features, labels = table("breast_cancer", standardised)
    features = _with_products(features) if products else features

    def f(x: Array, features: Array, signs: Array) -> Array:
        return jnp.mean(jnp.maximum(1 - signs * (features @ x), 0)) + weight / 2 * jnp.sum(x**2)

    return Problem(f, np.zeros(features.shape[1]), (features, 2 * labels - 1))


def _multiclass_hinge(name: str) -> Problem:
    features, labels = table(name, True)
    one_hot = np.eye(int(labels.max()) + 1)[labels.astype(int)]

    def f(x: Array, features: Array, one_hot: Array) -> Array:
        scores = features @ x
        margins = jnp.max(scores + 1 - one_hot, axis=1) - jnp.sum(scores * one_hot, axis=1)
        return jnp.mean(margins) + 1e-2 / 2 * jnp.sum(x**2)

    return Problem(f, np.zeros((features.shape[1], one_hot.shape[1])), (features, one_hot))


def max_of_affine(seed: int = 0, rows: int = 200, size: int = 30) -> Problem:
    rng = np.random.default_rng(seed)
    slopes, offsets = rng.normal(size=(rows, size)), rng.normal(size=rows)

    def f(x: Array, slopes: Array, offsets: Array) -> Array:
        return jnp.max(slopes @ x + offsets)

    return Problem(f, np.zeros(size), (slopes, offsets))


def affine_program(slopes: np.ndarray, offsets: np.ndarray, bounds: tuple = (None, None)) -> Any:
    """The maximum of affine functions, solved as a linear program in x and the maximum."""
    rows, size = slopes.shape
    return scipy.optimize.linprog(
        np.r_[np.zeros(size), 1],
        A_ub=np.c_[slopes, -np.ones(rows)],
        b_ub=-offsets,
        bounds=[bounds] * size + [(None, None)],
    )


def slight_edge(slope: float, seed: int) -> Problem:
    """x0 lies on an edge with slopes of 1 across it. Along it f falls by `slope`, to 1."""

    def f(x: Array, edge: Array, slope: Array) -> Array:
        return 1 + jnp.sum(jnp.abs(jnp.diff(x - edge))) + slope * jnp.abs(jnp.mean(x - edge) - 1)

    edge = np.random.default_rng(seed).normal(size=5)
    return Problem(f, edge, (edge, np.array(slope)))


def total_variation(shape: tuple[int, ...]) -> Problem:
    """Denoising of a row or a patch of a photograph, with the penalty inside f."""
    image = datasets.load_sample_image("china.jpg")[150::4, 100::2, 1] / 255
    clean = image[20, : shape[0]] if len(shape) == 1 else image[: shape[0], : shape[1]]
    return _denoising(clean + 0.1 * np.random.default_rng(8).normal(size=shape))


def noisy_steps(size: int, seed: int) -> Problem:
    """The same for ten level stretches, where nearly every jump ends at zero."""
    rng = np.random.default_rng(seed)
    return _denoising(np.repeat(rng.normal(size=10), size // 10) + 0.03 * rng.normal(size=size))


def _denoising(seen: np.ndarray) -> Problem:
    def f(x: Array, seen: Array) -> Array:
        jumps = sum(jnp.sum(jnp.abs(jnp.diff(x, axis=axis))) for axis in range(x.ndim))
        return jnp.sum((x - seen) ** 2) / 2 + 0.1 * jumps

    return Problem(f, np.zeros(seen.shape), (seen,))


def denoising_optimum(seen: np.ndarray) -> float:
    """F* for a row of samples, from the dual: least squares in a box."""
    jumps = np.diff(np.eye(len(seen)), axis=0)
    dual = scipy.optimize.lsq_linear(jumps.T, seen, (-0.1, 0.1), method="bvls", tol=1e-14)
    return seen @ seen / 2 - dual.cost


def assignment_dual(size: int) -> Problem:
    """The Lagrangian dual of an assignment problem, with the rule of one row a column relaxed."""

    def f(prices: Array, costs: Array) -> Array:
        return -jnp.sum(jnp.min(costs - prices[None], axis=1)) - jnp.sum(prices)

    return Problem(f, np.zeros(size), (np.random.default_rng(9).random((size, size)),))


def _covering_dual(rows: int = 100, columns: int = 400) -> Problem:
    """The Lagrangian dual of a set-covering problem, whose prices are not negative."""
    rng = np.random.default_rng(10)
    covers, costs = (rng.random((rows, columns)) < 0.05).astype(float), 1 + rng.random(columns)

    def f(prices: Array, covers: Array, costs: Array) -> Array:
        return jnp.sum(jnp.maximum(prices @ covers - costs, 0)) - jnp.sum(prices)

    prox = gmm_jax.prox.nonnegative()
    return Problem(f, np.zeros(rows), (covers, costs), prox, bounds=(0.0, np.inf))


NONSMOOTH: Suite = {
    "quantile regression, 500 x 50": quantile_regression,
    "hinge SVM, cancer": hinge_svm,
    "hinge SVM, cancer, products": lambda: hinge_svm(products=True),
    "multiclass hinge, digits": lambda: _multiclass_hinge("digits"),
    "absolute error, diabetes, raw": lambda: _diabetes_quantile(0.5, False),
    "maximum of 200 affine functions, n=30": max_of_affine,
    "total variation, 200 samples": lambda: total_variation((200,)),
    "assignment dual, n=100": lambda: assignment_dual(100),
}

HELD_OUT: Suite = {
    "hinge SVM, cancer, raw": lambda: hinge_svm(standardised=False),
    "multiclass hinge, wine": lambda: _multiclass_hinge("wine"),
    "quantile regression, diabetes, products": lambda: _diabetes_quantile(0.9, True, True),
    "total variation, 20 x 20": lambda: total_variation((20, 20)),
}

WITH_PROX: Suite = {
    "set-covering dual, n=100": _covering_dual,
    "hinge SVM with L1, cancer": lambda: dataclasses.replace(
        hinge_svm(weight=0.0), prox=gmm_jax.prox.l1(0.01), l1=0.01
    ),
}

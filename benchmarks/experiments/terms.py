"""The time of each built-in prox as x grows, and a warm lasso path beside scikit-learn."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from sklearn.linear_model import lasso_path

import gmm_jax
from benchmarks.problems import standard
from benchmarks.report import Options, Page, warm_seconds
from gmm_jax import prox
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.setup import Setup

_PATH_ACCURACY = 1e-6


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def _square(size: int) -> np.ndarray:
    return _noise(round(size**0.5), round(size**0.5))


# For a number of entries: the term, and a point. Then the growth that its algorithm has, from ten
# times the entries.
_TERMS: dict[str, tuple[Callable[[int], tuple[Any, np.ndarray]], int]] = {
    "l1": (lambda n: (prox.l1(0.5), _noise(n)), 10),
    "elastic_net": (lambda n: (prox.elastic_net(0.5, 0.5), _noise(n)), 10),
    "box, nonnegative": (lambda n: (prox.box(0, 1), _noise(n)), 10),
    "simplex": (lambda n: (prox.simplex(), _noise(n)), 13),
    "l1_ball": (lambda n: (prox.l1_ball(1), _noise(n)), 13),
    "l2_ball": (lambda n: (prox.l2_ball(1), _noise(n)), 10),
    "group_l1": (lambda n: (prox.group_l1(1), _noise(n // 10, 10)), 10),
    "group_l1, by labels": (lambda n: (prox.group_l1(1, labels=np.arange(n) // 10), _noise(n)), 10),
    "total_variation, on noise": (lambda n: (prox.total_variation(1), _noise(n)), 10),
    "total_variation, on a trend": (
        lambda n: (prox.total_variation(n / 100), np.linspace(0, 1, n) ** 2),
        10,
    ),
    "total_variation, 10 rows": (lambda n: (prox.total_variation(1), _noise(10, n // 10)), 10),
    "linear_equality, 3 rows": (
        lambda n: (prox.linear_equality(_noise(3, n), 1, lower=-1), _noise(n)[::-1]),
        10,
    ),
    "nuclear_norm": (lambda n: (prox.nuclear_norm(3), _square(n)), 32),
    "psd": (lambda n: (prox.psd(), _square(n)), 32),
}


@jax.jit
def _prox(term: Any, v: Array) -> Array:
    return Setup(v, term).problem().psi.prox(Vector([v]), Vector([jnp.ones_like(v)]))[0]


def growth(page: Page, size: int, names: list[str]) -> None:
    columns = (f"n = {size:,}", f"n = {10 * size:,}", "growth", "that of the algorithm")
    page.table("Milliseconds for one prox", "term", *columns)
    for name in names:
        case, expected = _TERMS[name]
        runs = [functools.partial(_prox, *jax.device_put(case(n))) for n in (size, 10 * size)]
        jax.block_until_ready([run() for run in runs])
        small, large = warm_seconds(runs, 0.1)
        page.row(name, f"{1e3 * small:.3f}", f"{1e3 * large:.3f}", f"{large / small:.1f}", expected)


def _quadratic_diabetes() -> tuple[np.ndarray, np.ndarray]:
    """The ten traits with their products and squares, but not the square of the binary one."""
    features, targets = standard.table("diabetes", True)
    first, second = np.triu_indices(10)
    products = (features[:, first] * features[:, second])[:, (first != 1) | (second != 1)]
    columns = np.column_stack([features[:, :10], products])
    return (columns - columns.mean(0)) / columns.std(0), targets - targets.mean()


def _gram_loss(x: Array, gram: Array, moments: Array) -> Array:
    """The squared loss, less a constant."""
    return x @ (gram @ x / 2 - moments)


def warm_path(page: Page, count: int) -> None:
    features, targets = _quadratic_diabetes()
    weights = np.abs(features.T @ targets).max() / len(targets) * np.geomspace(1, 1e-3, count)

    def values(path: np.ndarray) -> np.ndarray:
        losses = np.mean((path @ features.T - targets) ** 2, axis=1) / 2
        return losses + weights * np.abs(path).sum(1)

    def peer(tol: float) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return lasso_path(features, targets, alphas=weights, tol=tol, max_iter=10**5)[1].T

    def path(loss: Callable[..., Array], args: tuple[Array, ...], tol: Array) -> Array:
        def fit(state: Any, weight: Array) -> tuple[Any, Array]:
            start = jnp.zeros(features.shape[1])
            sol = gmm_jax.solve(loss, start, args=args, prox=prox.l1(weight), state=state, tol=tol)
            return sol.state, sol.x

        return lax.scan(fit, fit(None, weights[0])[0], weights)[1]

    @jax.jit
    def on_the_data(features: Array, targets: Array, tol: Array) -> Array:
        return path(standard.squared_loss, (features, targets), tol)

    @jax.jit
    def on_the_gram_matrix(features: Array, targets: Array, tol: Array) -> Array:
        gram = features.T @ features / len(targets)
        moments = features.T @ targets / len(targets)
        return path(_gram_loss, (gram, moments), tol)

    data = jax.device_put((features, targets))
    ours = {
        "the data": functools.partial(on_the_data, *data),
        "the Gram matrix": functools.partial(on_the_gram_matrix, *data),
    }
    least = values(peer(1e-12))

    def loosest(solver: Callable[[float], Any]) -> Callable[[], Any]:
        for tol in 10.0 ** -np.arange(1, 10, 0.5):
            if np.all(values(np.asarray(solver(tol))) <= least * (1 + _PATH_ACCURACY)):
                return functools.partial(solver, tol)
        raise RuntimeError("No tolerance reaches the accuracy.")

    *times, theirs = warm_seconds([loosest(solver) for solver in (*ours.values(), peer)], 1.0)
    title = f"A warm lasso path of {count} weights, 442 x 64, in milliseconds"
    page.table(title, "our f works on", "gmm_jax", "scikit-learn's `lasso_path`", "ratio")
    for label, taken in zip(ours, times):
        page.row(label, f"{1e3 * taken:.1f}", f"{1e3 * theirs:.1f}", f"{theirs / taken:.2f}")
    page.paragraph(
        f"Each has the loosest `tol` that gives every F to {_PATH_ACCURACY:g}. Ours is one jitted "
        "scan that passes `state=` on. scikit-learn works on the Gram matrix, and the times "
        "include forming it."
    )


def main(options: Options) -> None:
    page = Page(options, "terms", "Terms")
    growth(page, 100 if options.quick else 10_000, list(_TERMS)[: 1 if options.quick else None])
    if not options.quick:
        warm_path(page, 100)

"""The benchmark problems. Each is built on demand, from a fixed seed or scikit-learn's data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

import gmm_jax

RIDGE = 1e-3


@dataclasses.dataclass(frozen=True)
class Problem:
    """`f(x, *args) + psi(x)` for an array x. The optional fields describe psi to the peers."""

    f: Callable[..., Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    prox: Any = None
    geometry: Any = None
    l1: float | None = None
    bounds: tuple[Any, Any] | None = None
    jaxopt_prox: tuple[str, float] | None = None  # for terms that L-BFGS-B cannot express
    accbpg: tuple[Any, Any, float] | None = None  # accbpg's own f, h and L
    on_simplex: bool = False
    # The factor of a multiplicative update, from x and the function that gives the gradient.
    multiplicative: Callable[[Array, Callable[[Array], Array]], Array] | None = None
    datafit: str | None = None  # skglm's name for f, where it has one
    glm: str | None = None  # "logistic" or "Poisson", if scikit-learn fits the same f

    @property
    def suits_lbfgsb(self) -> bool:
        return self.jaxopt_prox is None


@functools.cache
def table(name: str, standardised: bool) -> tuple[np.ndarray, np.ndarray]:
    """A data set that scikit-learn ships, with a last column of ones."""
    options = {"scaled": False} if name == "diabetes" else {}
    features, labels = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    if standardised:
        spread = features.std(0)
        features = (features - features.mean(0)) / np.where(spread > 0, spread, 1)
    return np.column_stack([features, np.ones(len(features))]), labels.astype(float)


def ridge(loss: Callable[..., Array], weight: float = RIDGE) -> Callable[..., Array]:
    return lambda x, *args: loss(x, *args) + weight / 2 * jnp.sum(x**2)


def logistic_loss(x: Array, features: Array, signs: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-signs * (features @ x)))


def softmax_loss(x: Array, features: Array, one_hot: Array) -> Array:
    return -jnp.mean(jnp.sum(one_hot * jax.nn.log_softmax(features @ x), axis=1))


def squared_loss(x: Array, features: Array, targets: Array) -> Array:
    return jnp.mean((features @ x - targets) ** 2) / 2


def poisson_loss(x: Array, features: Array, counts: Array) -> Array:
    scores = features @ x
    return jnp.mean(jnp.exp(scores) - counts * scores)


def _squared_hinge_loss(x: Array, features: Array, signs: Array) -> Array:
    return jnp.mean(jnp.maximum(1 - signs * (features @ x), 0) ** 2)


def correlated(rows: int, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Features with correlation 0.9 between neighbours, and the scores of a sparse model."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, size))
    for j in range(1, size):
        features[:, j] = 0.9 * features[:, j - 1] + 0.19**0.5 * features[:, j]
    truth = rng.normal(size=size) * (rng.random(size) < 0.05)
    return features, features @ truth + 0.5 * rng.normal(size=rows)


def log_sum_exp(size: int, mu: float, seed: int = 0) -> Problem:
    """The paper's problem (41), whose minimiser is zero."""
    rng = np.random.default_rng(seed)
    slopes, offsets = rng.uniform(-1, 1, (6 * size, size)), rng.uniform(-1, 1, 6 * size)
    weights = np.exp((offsets.min() - offsets) / mu)
    slopes -= weights @ slopes / weights.sum()
    x0 = rng.normal(size=size)

    def f(x: Array, slopes: Array, offsets: Array) -> Array:
        return mu * jax.nn.logsumexp((slopes @ x - offsets) / mu)

    return Problem(f, x0 / np.linalg.norm(x0), (slopes, offsets))


def classifier(loss: Callable[..., Array], name: str, standardised: bool) -> Problem:
    features, labels = table(name, standardised)
    if loss is softmax_loss:
        one_hot = np.eye(int(labels.max()) + 1)[labels.astype(int)]
        return Problem(loss, np.zeros((features.shape[1], one_hot.shape[1])), (features, one_hot))
    return Problem(loss, np.zeros(features.shape[1]), (features, 2 * labels - 1))


def ridge_classifier(loss: Callable[..., Array], name: str, standardised: bool) -> Problem:
    glm = "logistic" if loss is logistic_loss else None
    return dataclasses.replace(classifier(loss, name, standardised), f=ridge(loss), glm=glm)


def _regression(loss: Callable[..., Array], standardised: bool) -> Problem:
    features, targets = table("diabetes", standardised)
    glm = "Poisson" if loss is poisson_loss else None
    return Problem(loss, np.zeros(features.shape[1]), (features, targets), glm=glm)


def _smoothed_l1_loss(x: Array, features: Array, targets: Array) -> Array:
    return jnp.mean(jnp.sqrt((features @ x - targets) ** 2 + 1))


def _transport_dual(size: int = 150, temperature: float = 0.01) -> Problem:
    rng = np.random.default_rng(1)
    cost = np.sum((rng.random((size, 1, 2)) - rng.random((1, size, 2))) ** 2, axis=-1)
    masses = rng.dirichlet(np.full(size, 2.0), 2)

    def f(x: Array, cost: Array, masses: Array) -> Array:
        softened = temperature * jax.nn.logsumexp((x - cost) / temperature, axis=1)
        return masses[0] @ softened - masses[1] @ x

    return Problem(f, np.zeros(size), (cost, masses))


def _rotated_quadratic(size: int = 200, condition: float = 1e4) -> Problem:
    rng = np.random.default_rng(2)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    root = np.geomspace(1, condition**0.5, size)[:, None] * rotation
    return Problem(squared_loss, np.zeros(size), (root, root @ rng.normal(size=size)))


def denoising(size: int) -> Problem:
    """A smoothed total-variation fit to a noisy signal: a cheap oracle at any size."""
    rng = np.random.default_rng(3)
    signal = np.repeat(rng.normal(size=size // 50), 50) + 0.3 * rng.normal(size=size)

    def f(x: Array, signal: Array) -> Array:
        return jnp.sum((x - signal) ** 2) / 2 + jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 1e-2))

    return Problem(f, np.zeros(size), (signal,))


def _wide_logistic(rows: int = 4000, size: int = 1000) -> Problem:
    features, scores = correlated(rows, size, 4)
    return Problem(
        ridge(logistic_loss), np.zeros(size), (features, np.sign(scores)), glm="logistic"
    )


def with_l1(problem: Problem, fraction: float, datafit: str | None = None) -> Problem:
    """Add an L1 term whose weight is a fraction of the one that makes zero optimal."""
    weight = fraction * float(np.abs(jax.grad(problem.f)(problem.x0, *problem.args)).max())
    return dataclasses.replace(problem, prox=gmm_jax.prox.l1(weight), l1=weight, datafit=datafit)


def with_bounds(problem: Problem, lower: float, upper: float) -> Problem:
    return dataclasses.replace(problem, prox=gmm_jax.prox.box(lower, upper), bounds=(lower, upper))


def least_squares(rows: int, size: int, seed: int) -> Problem:
    return Problem(squared_loss, np.zeros(size), correlated(rows, size, seed))


def _group_lasso(weight: float = 0.02) -> Problem:
    problem = classifier(softmax_loss, "digits", True)
    prox = gmm_jax.prox.group_l1(weight)
    return dataclasses.replace(problem, prox=prox, jaxopt_prox=("group", weight))


def _nonnegative_digits() -> Problem:
    """Write the mean digit of one half of the data as a sum of 300 digits from the other."""
    pixels = table("digits", False)[0][:, :-1] / 16
    problem = Problem(squared_loss, np.zeros(300), (pixels[:300].T, pixels[1000:1010].mean(0)))
    return with_bounds(problem, 0.0, np.inf)


def _svm_dual() -> Problem:
    features, labels = table("breast_cancer", True)
    squares = np.sum((features[:, None] - features[None]) ** 2, axis=-1)
    signs = 2 * labels - 1
    kernel = signs[:, None] * signs[None] * (np.exp(-squares / 30) + 1)

    def f(x: Array, kernel: Array) -> Array:
        return x @ (kernel @ x) / 2 - jnp.sum(x)

    return with_bounds(Problem(f, np.zeros(len(signs)), (kernel,)), 0.0, 10.0)


def _matrix_completion(weight: float = 0.5) -> Problem:
    rng = np.random.default_rng(5)
    matrix = rng.normal(size=(60, 4)) @ rng.normal(size=(4, 40)) + 0.1 * rng.normal(size=(60, 40))
    seen = (rng.random(matrix.shape) < 0.35).astype(float)

    def f(x: Array, matrix: Array, seen: Array) -> Array:
        return jnp.sum(seen * (x - matrix) ** 2) / 2

    prox = gmm_jax.prox.nuclear_norm(weight)
    return Problem(f, np.zeros(matrix.shape), (matrix, seen), prox, jaxopt_prox=("nuclear", weight))


def box_blur(image: Array) -> Array:
    """The mean of each 5 by 5 patch, with zeros beyond the edges."""
    height, width = image.shape
    padded = jnp.pad(image, 2)
    rows = sum(padded[i : i + height] for i in range(5))
    return sum(rows[:, j : j + width] for j in range(5)) / 25


def _deblurring() -> Problem:
    """Non-negative least squares under a blur: a cheap oracle with a prox."""
    image = datasets.load_sample_image("flower.jpg")[85:341:4, 190:446:4, 0] / 255

    def f(x: Array, seen: Array) -> Array:
        return jnp.sum((box_blur(x) - seen) ** 2) / 2 + 1e-3 / 2 * jnp.sum(x**2)

    seen = np.asarray(box_blur(image)) + 0.01 * np.random.default_rng(6).normal(size=image.shape)
    return with_bounds(Problem(f, np.zeros(image.shape), (seen,)), 0.0, np.inf)


def poisson_inverse(rows: int, size: int, noise: float, weight: float, seed: int = 1) -> Problem:
    import accbpg

    smooth, kernel, constant, x0 = accbpg.Poisson_regrL1(rows, size, noise, weight, randseed=seed)

    def f(x: Array, matrix: Array, counts: Array) -> Array:
        mean = matrix @ x
        return jnp.sum(counts * jnp.log(counts / mean) + mean - counts)

    prox = gmm_jax.prox.l1(weight) if weight else None
    data, geometry = (smooth.A, smooth.b), gmm_jax.geometry.burg()
    sums = smooth.A.sum(0)
    return Problem(
        f,
        x0,
        data,
        prox,
        geometry,
        weight,
        accbpg=(smooth, kernel, constant),
        multiplicative=lambda x, grad: (sums - grad(x)) / (sums + weight),
    )


def _kl_regression(rows: int, size: int) -> Problem:
    import accbpg

    smooth, kernel, constant, x0 = accbpg.KL_nonneg_regr(rows, size, 0.01, 0.001, randseed=1)

    def f(x: Array, matrix: Array, targets: Array) -> Array:
        mean = matrix @ x
        return jnp.sum(mean * jnp.log(mean / targets) - mean + targets)

    prox, geometry = gmm_jax.prox.l1(0.001), gmm_jax.geometry.entropy()
    sums = smooth.A.sum(0)
    return Problem(
        f,
        x0,
        (smooth.A, smooth.b),
        prox,
        geometry,
        0.001,
        accbpg=(smooth, kernel, constant),
        multiplicative=lambda x, grad: jnp.exp(-(grad(x) + 0.001) / sums),
    )


def optimal_design(dimension: int, size: int) -> Problem:
    import accbpg

    smooth, kernel, constant, x0 = accbpg.D_opt_design(dimension, size, randseed=10)

    def f(x: Array, points: Array) -> Array:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky((points * x) @ points.T))))

    prox, geometry = gmm_jax.prox.simplex(), gmm_jax.geometry.burg()
    return Problem(
        f,
        x0,
        (smooth.H,),
        prox,
        geometry,
        accbpg=(smooth, kernel, constant),
        on_simplex=True,
        multiplicative=lambda x, grad: -grad(x) / dimension,
    )


Suite = dict[str, Callable[[], Problem]]

SMOOTH: Suite = {
    "log-sum-exp, n=100, mu=0.05": lambda: log_sum_exp(100, 0.05),
    "log-sum-exp, n=100, mu=0.01": lambda: log_sum_exp(100, 0.01),
    "log-sum-exp, n=250, mu=0.05": lambda: log_sum_exp(250, 0.05),
    "log-sum-exp, n=500, mu=0.05": lambda: log_sum_exp(500, 0.05),
    "logistic, cancer, raw": lambda: ridge_classifier(logistic_loss, "breast_cancer", False),
    "logistic, cancer": lambda: ridge_classifier(logistic_loss, "breast_cancer", True),
    "softmax, digits, raw": lambda: ridge_classifier(softmax_loss, "digits", False),
    "softmax, digits": lambda: ridge_classifier(softmax_loss, "digits", True),
    "softmax, wine, raw": lambda: ridge_classifier(softmax_loss, "wine", False),
    "softmax, wine": lambda: ridge_classifier(softmax_loss, "wine", True),
    "squared hinge, cancer, raw": lambda: ridge_classifier(
        _squared_hinge_loss, "breast_cancer", False
    ),
    "squared hinge, cancer": lambda: ridge_classifier(_squared_hinge_loss, "breast_cancer", True),
    "Poisson, diabetes": lambda: _regression(poisson_loss, True),
    "smoothed L1, diabetes": lambda: _regression(_smoothed_l1_loss, True),
    "transport dual": _transport_dual,
    "rotated quadratic": _rotated_quadratic,
}

# These add costly oracles and large n to the timings.
LARGE: Suite = {
    "logistic, 4000 x 1000": _wide_logistic,
    "denoising, n=10,000": lambda: denoising(10_000),
    "denoising, n=1,000,000": lambda: denoising(1_000_000),
}

COMPOSITE: Suite = {
    "lasso, diabetes, raw": lambda: with_l1(_regression(squared_loss, False), 1e-5, "Quadratic"),
    "lasso, 300 x 1000": lambda: with_l1(least_squares(300, 1000, 7), 0.01, "Quadratic"),
    "L1 logistic, cancer": lambda: with_l1(
        classifier(logistic_loss, "breast_cancer", True), 0.003, "Logistic"
    ),
    "L1 softmax, digits": lambda: with_l1(classifier(softmax_loss, "digits", True), 0.01),
    "L1 Poisson, diabetes": lambda: with_l1(_regression(poisson_loss, True), 0.001),
    "group lasso, digits": _group_lasso,
    "non-negative least squares, digits": _nonnegative_digits,
    "SVM dual, cancer": _svm_dual,
    "matrix completion": _matrix_completion,
    "deblurring, 64 x 64": _deblurring,
}

BREGMAN: Suite = {
    "Poisson inverse, 200 x 100": lambda: poisson_inverse(200, 100, 1e-4, 0.0),
    "Poisson inverse with L1, 100 x 1000": lambda: poisson_inverse(100, 1000, 1e-3, 1e-3),
    "KL regression, 1000 x 100": lambda: _kl_regression(1000, 100),
    "KL regression, 100 x 1000": lambda: _kl_regression(100, 1000),
    "D-optimal design, 30 x 200": lambda: optimal_design(30, 200),
    "D-optimal design, 80 x 200": lambda: optimal_design(80, 200),
}

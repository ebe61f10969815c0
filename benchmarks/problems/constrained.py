"""Problems with general constraints: Hock and Schittkowski's, large ones, and an image."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree
from sklearn import datasets

import gmm_jax
from benchmarks.problems.standard import box_blur, correlated


@dataclasses.dataclass(frozen=True)
class Constrained:
    """`f(x)` for a vector x within `bounds`, under `lower <= rows(x) <= upper`."""

    f: Callable[[Array], Array]
    x0: np.ndarray
    rows: Any  # a function, or a matrix of NumPy's or SciPy's
    lower: Any
    upper: Any
    bounds: tuple[Any, Any] | None = None
    jacobian: Callable[[np.ndarray], Any] | None = None  # a sparse one, for the peers
    least: float | None = None  # as published

    def solve(self, **options: Any) -> gmm_jax.Solution:
        rows = self.rows
        rows = sparse.BCOO.from_scipy_sparse(rows) if scipy.sparse.issparse(rows) else rows
        return gmm_jax.solve(
            self.f,
            self.x0,
            prox=self.bounds and gmm_jax.prox.box(*self.bounds),
            constraints=gmm_jax.constraint(rows, lower=self.lower, upper=self.upper),
            **options,
        )

    def violation(self, x: np.ndarray) -> float:
        values = np.asarray(self.rows(x) if callable(self.rows) else self.rows @ x)
        misses = [values - np.clip(values, self.lower, self.upper)]
        misses += [x - np.clip(x, *self.bounds)] if self.bounds else []
        return float(np.abs(np.concatenate(misses)).max())


def hock_schittkowski() -> Iterator[tuple[str, Constrained]]:
    """Those of sif2jax with general constraints. Its inequalities are `>= 0`."""
    import sif2jax

    sources = {type(p).__name__: p for p in sif2jax.constrained_minimisation_problems}
    for name, source in sorted(sources.items()):
        if not re.fullmatch(r"HS\d+\w*", name):
            continue
        x0 = np.asarray(source.y0, float)
        equations, inequalities = (ravel_pytree(part)[0].size for part in source.constraint(x0))
        least = source.expected_objective_value
        problem = Constrained(
            f=lambda x, source=source: source.objective(x, source.args),
            x0=x0,
            rows=jax.jit(lambda x, source=source: ravel_pytree(source.constraint(x))[0]),
            lower=0.0,
            upper=np.r_[np.zeros(equations), np.full(inequalities, np.inf)],
            bounds=source.bounds and tuple(np.asarray(bound, float) for bound in source.bounds),
            least=None if least is None else float(least),
        )
        yield name, problem


def cvxqp1(size: int = 2000) -> Constrained:
    """CVXQP1 of CUTEst: a convex quadratic programme in a box, with n / 2 sparse equations."""
    index = np.arange(size)

    def sums(count: int, weights: tuple[int, ...], strides: tuple[int, ...]) -> Any:
        columns = [(stride * (index[:count] + 1) - 1) % size for stride in strides]
        entries = (np.repeat(weights, count), (np.tile(index[:count], 3), np.concatenate(columns)))
        return scipy.sparse.csr_array(entries, (count, size), float)

    def f(x: Array) -> Array:
        return (index + 1.0) @ (x + x[(2 * index + 1) % size] + x[(3 * index + 2) % size]) ** 2 / 2

    rows = sums(size // 2, (1, 2, 3), (1, 4, 5))
    return Constrained(f, np.full(size, 0.5), rows, 6.0, 6.0, bounds=(0.1, 10.0))


def monotone_fit(size: int = 2000) -> Constrained:
    """Isotonic regression on a noisy trend."""
    rng = np.random.default_rng(31)
    signal = np.log1p(np.arange(size) / 50) + 0.3 * rng.normal(size=size)
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)).tocsr()
    return Constrained(lambda x: jnp.sum((x - signal) ** 2) / 2, np.zeros(size), steps, 0, np.inf)


def dense_inequalities(size: int = 1000) -> Constrained:
    """Least squares under as many dense inequalities as there are variables."""
    features, targets = correlated(2 * size, size, 32)
    rows = np.random.default_rng(33).normal(size=(size, size))
    return Constrained(
        lambda x: jnp.mean((features @ x - targets) ** 2) / 2, np.zeros(size), rows, -np.inf, 1.0
    )


def pendulum(steps: int = 500) -> Constrained:
    """Bring a pendulum to rest at little cost, with its motion as nonlinear equations."""
    dt = 5 / steps

    def f(x: Array) -> Array:
        return dt * x @ x / 2

    def motion(x: Array) -> Array:
        angle, speed, torque = x.reshape(3, steps)
        last_angle = jnp.append(2.0, angle[:-1])
        last_speed = jnp.append(0.0, speed[:-1])
        pull = torque - jnp.sin(last_angle)
        return jnp.concatenate([angle - last_angle - dt * speed, speed - last_speed - dt * pull])

    def jacobian(x: np.ndarray) -> Any:
        same = scipy.sparse.eye_array(steps)
        change = same - scipy.sparse.eye_array(steps, k=-1)
        gravity = scipy.sparse.diags_array(dt * np.cos(x[: steps - 1]), offsets=-1)
        blocks = [[change, -dt * same, None], [gravity, change, -dt * same]]
        return scipy.sparse.block_array(blocks).tocsr()

    return Constrained(f, np.zeros(3 * steps), motion, 0.0, 0.0, jacobian=jacobian)


LARGE = {
    "CVXQP1, n=2000, m=1000": cvxqp1,
    "monotone fit, n=2000, m=1999": monotone_fit,
    "dense inequalities, n=m=1000": dense_inequalities,
    "pendulum, n=1500, m=1000": pendulum,
}

WEIGHT = 1e-3


def image_gradient(x: Array, *_: Any) -> Array:
    down = jnp.diff(x, axis=0, append=x[-1:])
    across = jnp.diff(x, axis=1, append=x[:, -1:])
    return jnp.stack([down, across])


def misfit(x: Array, seen: Array) -> Array:
    return jnp.sum((box_blur(x) - seen) ** 2) / 2


def blurred_image(side: int = 128) -> np.ndarray:
    stride = 256 // side
    image = datasets.load_sample_image("flower.jpg")[85:341:stride, 190:446:stride, 0] / 255
    return np.asarray(box_blur(image)) + 0.01 * np.random.default_rng(34).normal(size=image.shape)


def deblur(seen: Array, **options: Any) -> gmm_jax.Solution:
    """With isotropic total variation, and x >= 0."""
    variation = gmm_jax.penalty(gmm_jax.prox.group_l1(WEIGHT, axis=0), image_gradient)
    return gmm_jax.solve(
        misfit,
        jnp.zeros_like(seen),
        args=(seen,),
        prox=gmm_jax.prox.nonnegative(),
        penalties=variation,
        **options,
    )

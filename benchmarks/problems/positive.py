"""Problems in positive variables, on real data, that take L-BFGS-B hundreds of calls."""

import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax import Array
from sklearn import datasets

import gmm_jax
from benchmarks.problems.standard import Problem, Suite, box_blur, table


def _mixture(bumps: np.ndarray) -> Problem:
    """The weights of the columns that make the rows most likely."""
    size = bumps.shape[1]

    def f(x: Array, bumps: Array) -> Array:
        return -jnp.mean(jnp.log(bumps @ x))

    return Problem(
        f,
        np.full(size, 1 / size),
        (bumps,),
        gmm_jax.prox.simplex(),
        gmm_jax.geometry.entropy(),
        on_simplex=True,
        multiplicative=lambda x, grad: -grad(x),
    )


def _tumour_areas(size: int = 200) -> Problem:
    areas = np.log(table("breast_cancer", False)[0][:, 3])
    grid = np.linspace(areas.min(), areas.max(), size)
    return _mixture(np.exp(-(((areas[:, None] - grid) / 0.1) ** 2) / 2))


def _poisson_deviance(means: Array, counts: Array) -> Array:
    return jnp.sum(means - counts - counts * jnp.log(means / jnp.where(counts > 0, counts, 1)))


def _photon_counts() -> Problem:
    """Richardson and Lucy's problem: a blurred image, seen through Poisson noise."""
    image = datasets.load_sample_image("flower.jpg")[85:341:8, 190:446:8, 0] * 10.0
    counts = np.random.default_rng(21).poisson(box_blur(image)).astype(float)
    sums = np.asarray(box_blur(np.ones(image.shape)))
    return Problem(
        lambda x, counts: _poisson_deviance(box_blur(x), counts),
        np.full(image.shape, counts.mean()),
        (counts,),
        geometry=gmm_jax.geometry.burg(),
        multiplicative=lambda x, grad: 1 - grad(x) / sums,
    )


def _progression_rates(size: int = 300) -> Problem:
    """The distribution of Poisson rates that explains the progression of diabetes best."""
    counts = table("diabetes", False)[1]
    return _mixture(scipy.stats.poisson.pmf(counts[:, None], np.linspace(20, 350, size)))


LONG_RUNS: Suite = {
    "mixing distribution, cancer": _tumour_areas,
    "photon counts, 32 x 32": _photon_counts,
    "Poisson rates, diabetes": _progression_rates,
}

"""Whether runs with default options end at the right point, and say so."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gmm_jax
from benchmarks.peers import general
from benchmarks.problems import regressions
from benchmarks.problems.standard import Problem
from benchmarks.report import Options, Page

# A sum of squares is reached within this fraction. Lanczos1's, 1e-25, is below the rounding of its
# data in float64, so this much more is allowed.
_ACCURACY, _FLOOR = 1e-6, 1e-20


def nist(page: Page, count: int | None) -> None:
    title = "NIST's nonlinear regressions: the sum of squares over the certified one, less 1"
    page.table(title, "data set", "status", "calls", "gmm_jax", "SciPy BFGS", "SciPy L-BFGS-B")
    rows, wrong = [], 0
    for name, problem, certified in itertools.islice(regressions.load(), count):
        sol = gmm_jax.solve(problem.f, problem.x0, args=problem.args)
        runs = [peer(problem, -np.inf) for peer in (general.scipy_bfgs, general.scipy_lbfgsb)]
        values = np.array([sol.value, *(run.values[-1] for run in runs)])
        rows.append(values <= certified * (1 + _ACCURACY) + _FLOOR)
        wrong += bool(sol.success) and not rows[-1][0]
        cells = ["reached" if ok else f"{v / certified - 1:.0e}" for v, ok in zip(values, rows[-1])]
        page.row(name, gmm_jax.Status(int(sol.status)).name, sol.num_evals, *cells)
    page.row(f"**reached, of {len(rows)}**", "", "", *(f"**{k}**" for k in np.sum(rows, 0)))
    page.paragraph(f"Successes of gmm_jax at another point: {wrong}.")


def _marginal_likelihood(p: Array, t: Array, y: Array) -> Array:
    kernel = jnp.exp(p[0] - (t[:, None] - t[None]) ** 2 / 2 * jnp.exp(-2 * p[1]))
    root = jnp.linalg.cholesky(kernel + (1e-6 + jnp.exp(p[2])) * jnp.eye(len(t)))
    white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))


def gaussian_processes(page: Page, count: int) -> None:
    differences, successes = [], 0
    for rng in map(np.random.default_rng, range(count)):
        t = rng.uniform(0, 5, 30)
        problem = Problem(
            _marginal_likelihood, np.zeros(3), (t, np.sin(2 * t) + 0.1 * rng.normal(size=30))
        )
        sol = gmm_jax.solve(problem.f, problem.x0, args=problem.args)
        differences.append(float(sol.value) - general.scipy_lbfgsb(problem, -np.inf).values[-1])
        successes += bool(sol.success)
    title = "The three hyperparameters of a Gaussian process, on a noisy sine at 30 random points"
    page.table(title, "data sets", "successes", "ends above L-BFGS-B", "ends below it")
    page.row(count, successes, *(np.sum(sign * np.array(differences) > 1e-4) for sign in (1, -1)))


def main(options: Options) -> None:
    page = Page(options, "endings", "Nonlinear regressions and Gaussian processes")
    page.paragraph(
        "In float64, with default options. SciPy runs with its own tests turned off, until it can "
        "gain no more. The regressions are from the Statistical Reference Datasets of the US "
        f"National Institute of Standards and Technology; a sum is reached within {_ACCURACY:g}."
    )
    nist(page, 1 if options.quick else None)
    gaussian_processes(page, 1 if options.quick else 100)

"""A short set of checks and timings for whatever device JAX finds."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import gmm_jax
from benchmarks import goals
from benchmarks.experiments import families, scaling, timing
from benchmarks.peers import general
from benchmarks.problems import curves, nonsmooth, standard
from benchmarks.report import Options, Page, warm_seconds

_TIMED = ("logistic, cancer, raw", "softmax, digits", *standard.LARGE)
_SEEDS = 8


def _fits_are_right(term: str, dtype: str) -> bool:
    """No status is false, and most runs succeed."""
    runs = list(families.runs([term], dtype, _SEEDS))
    successes = sum(run.status == gmm_jax.Status.CONVERGED for run in runs)
    return 2 * successes > len(runs) and not any(run.is_false_success for run in runs)


def _a_vertex_is_right(dtype: str) -> bool:
    problem = nonsmooth.max_of_affine()
    least = nonsmooth.affine_program(*problem.args).fun
    sol = goals.solve(problem)
    return bool(sol.success and abs(sol.value / least - 1) < 1e-4)


def _a_constraint_is_right(dtype: str) -> bool:
    """The least sum on the disc `x @ x <= r` is at `x = -sqrt(r / 2)`."""

    def first_entry(r: jax.Array) -> jax.Array:
        disc = gmm_jax.constraint(lambda x: x @ x, upper=r)
        return gmm_jax.solve(jnp.sum, jnp.zeros(2, dtype), constraints=disc).x[0]

    return np.allclose(jax.value_and_grad(first_entry)(2.0), (-1, -0.25), atol=1e-3)


_CHECKS: dict[str, Callable[[str], bool]] = {
    "smooth fits": functools.partial(_fits_are_right, "none"),
    "fits with L1": functools.partial(_fits_are_right, "l1"),
    "fits on a simplex": functools.partial(_fits_are_right, "simplex"),
    "a maximum of affine functions": _a_vertex_is_right,
    "a constraint, and a derivative in its limit": _a_constraint_is_right,
}


def _outcome(check: Callable[[str], bool], dtype: str) -> str:
    try:
        with jax.enable_x64(dtype == "float64"):
            return "right" if check(dtype) else "**wrong**"
    except Exception as error:  # the table is most useful when something breaks
        return f"**{type(error).__name__}**: {str(error).splitlines()[:1]}"


def large_jobs(page: Page, rows: int, count: int) -> None:
    decay = curves.long_decay(rows)
    pixels = curves.pixels(count)
    logistic = scaling.logistic_fits(count)
    ball = gmm_jax.constraint(lambda x, *_: x @ x, upper=0.1)

    def fit(curve: curves.Curve, t: jax.Array, y: jax.Array) -> jax.Array:
        return gmm_jax.least_squares(curve.residuals, curve.start, args=(t, y)).success

    def in_a_ball(*data: jax.Array) -> jax.Array:
        return gmm_jax.solve(logistic.f, logistic.x0, args=data, constraints=ball).success

    jobs = {
        f"a fit of {rows:,} rows": (functools.partial(fit, decay), (decay.t, decay.y)),
        f"{count} small fits": (
            jax.vmap(functools.partial(fit, pixels), (None, 0)),
            (pixels.t, pixels.y),
        ),
        f"{count} logistic fits in a ball": (jax.vmap(in_a_ball), logistic.data),
    }
    page.table("Large jobs, in float32", "job", "successes", "warm seconds")
    with jax.enable_x64(False):
        for name, (job, data) in jobs.items():
            run = functools.partial(jax.jit(job), *jax.device_put(data))
            page.row(name, np.sum(run()), f"{warm_seconds([run], 1.0)[0]:.3f}")


def main(options: Options) -> None:
    page = Page(options, "device", "This device")
    dtypes = ["float64"] if options.quick else ["float32", "float64"]
    page.table("Checks against known answers", "check", *dtypes)
    for name, check in list(_CHECKS.items())[: 1 if options.quick else None]:
        page.row(name, *(_outcome(check, dtype) for dtype in dtypes))
    large_jobs(page, *((200, 4) if options.quick else (10**6, 4000)))
    if options.quick:
        return

    title = f"Warm milliseconds in float64, until `F - F*` has fallen by {goals.SMOOTH.accuracy:g}"
    rivals = {"optax.lbfgs": timing.in_jax(general.optax_lbfgs)}
    page.table(title, "problem", "gmm_jax", *rivals, "ratio")
    suite = {name: (standard.SMOOTH | standard.LARGE)[name] for name in _TIMED}
    for name, goal in goals.goals(suite, goals.SMOOTH.accuracy, options):
        timing.row(page, name, goal, rivals)
    scaling.batch(page, scaling.logistic_fits(1000), [general.optax_lbfgs])

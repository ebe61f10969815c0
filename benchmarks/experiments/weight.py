"""What the solver itself costs: its first call, its loop tests, and its time beside f."""

import functools
import os
import subprocess
import sys
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array, lax

import gmm_jax
from benchmarks.experiments import first_call
from benchmarks.experiments.counting import loop_tests
from benchmarks.peers import general
from benchmarks.problems import standard
from benchmarks.problems.standard import Problem
from benchmarks.report import Options, Page, geometric_mean, release_programs, warm_seconds


def _first_seconds(name: str, **env: str) -> float:
    command = [sys.executable, "-m", "benchmarks.experiments.first_call", name]
    return float(subprocess.check_output(command, env=os.environ | env, text=True))


def first_calls(page: Page, repeats: int) -> None:
    title = "The first call in a new process: a logistic fit of 50 weights"
    page.table(title, "solver", "seconds", "over optax's", "seconds, from JAX's cache on disk")
    times = np.min(
        [[_first_seconds(name) for name in first_call.SOLVERS] for _ in range(repeats)], 0
    )
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        for name, taken in zip(first_call.SOLVERS, times):
            cached = [
                _first_seconds(name, **cache)
                for _ in range(2 * (name == "solve" or "optax" in name))
            ]
            page.row(
                name,
                f"{taken:.2f}",
                f"{taken / times[0]:.2f}",
                f"{cached[1]:.2f}" if cached else "",
            )


def tests_per_call(problem: Problem) -> float:
    def calls(x0: Array, *args: Array) -> Array:
        return gmm_jax.solve(problem.f, x0, args=args, prox=problem.prox).num_evals

    count, tests = loop_tests(calls, problem.x0, *problem.args)
    return int(tests) / int(count)


def loop_tests_per_call(page: Page, names: list[str]) -> None:
    page.table("Loop and branch tests for each call of f, in `jit(solve)`", "problem", "tests")
    for name in names:
        page.row(name, f"{tests_per_call((standard.SMOOTH | standard.COMPOSITE)[name]()):.1f}")


def _chain(x: Array, rates: Array) -> Array:
    """About as cheap as an f can be, and slow to minimise."""
    return jnp.sum(rates * (x - 1) ** 2) + 1e3 * jnp.sum(jnp.diff(x) ** 2)


def _trial_seconds(size: int, pairs: int, calls: int) -> list[float]:
    """Beside f: ours, ours in a box, and optimistix's."""
    x0 = np.random.default_rng(0).normal(size=size)
    inputs = jax.device_put((x0, np.geomspace(1e-3, 1, size)))

    def alone(x: Array, rates: Array) -> Array:
        def descend(_: int, x: Array) -> Array:
            value, gradient = jax.value_and_grad(_chain)(x, rates)
            return x - gradient / (1e4 + value)

        return lax.fori_loop(0, calls, descend, x)

    def ours(prox: Any, x: Array, rates: Array) -> Array:
        options = {"method": gmm_jax.Method(pairs=pairs), "tol": 0, "max_evals": calls}
        return gmm_jax.solve(_chain, x, args=(rates,), prox=prox, **options).x

    def peer(x: Array, rates: Array) -> Array:
        iteration = general.optimistix_lbfgs(
            Problem(_chain, x0, ()), lambda x: _chain(x, rates), pairs
        )
        return lax.fori_loop(0, calls, lambda _, c: iteration.step(c), iteration.init(x))[0]

    box = gmm_jax.prox.box(-1, 0.9)
    runs = (alone, functools.partial(ours, None), functools.partial(ours, box), peer)
    oracle, *times = warm_seconds([functools.partial(jax.jit(run), *inputs) for run in runs])
    return [(taken - oracle) / calls for taken in times]


def trials(page: Page, sizes: list[int], pairs: int = 10, calls: int = 100) -> None:
    title = f"Microseconds a trial beside f, with {pairs} pairs each"
    page.table(title, "n", "gmm_jax", "in a box", "optimistix's L-BFGS", "ratio", "ratio in a box")
    ratios = []
    for size in sizes:
        times = _trial_seconds(size, pairs, calls)
        ratios.append([taken / times[2] for taken in times[:2]])
        page.row(f"{size:,}", *(f"{1e6 * t:.1f}" for t in times), *(f"{r:.2f}" for r in ratios[-1]))
    page.row(
        "**geometric mean**", "", "", "", *(f"**{geometric_mean(r):.2f}**" for r in zip(*ratios))
    )


def from_python(page: Page) -> None:
    problem = standard.SMOOTH["logistic, cancer"]()
    x0, args = jax.device_put((problem.x0, problem.args))

    def fit(x0: Array, *args: Array) -> Array:
        return gmm_jax.solve(problem.f, x0, args=args).x

    times = warm_seconds([functools.partial(run, x0, *args) for run in (fit, jax.jit(fit))])
    page.table("A second `solve` of a small fit", "call", "milliseconds")
    for name, taken in zip(("eager, which traces f again", "under `jax.jit`"), times):
        page.row(name, f"{1e3 * taken:.1f}")

    columns = ("gmm_jax.minimize", "L-BFGS-B")
    page.table(
        "Microseconds that `scipy.optimize.minimize` adds to each call",
        "problem",
        *columns,
        "calls",
        "calls of `solve`",
    )
    ratios = []
    for name, build in (standard.SMOOTH | standard.COMPOSITE).items():
        problem = build()
        if problem.prox is None or (problem.bounds and not problem.l1):
            *added, calls, by_solve = _through_scipy(problem)
            page.row(name, *added, calls, by_solve)
            ratios.append(calls / int(by_solve))
            release_programs()
    mean = f"**{geometric_mean(ratios):.2f}**"
    page.row("**calls over those of `solve`**", "", "", mean, "")


def _through_scipy(problem: Problem) -> list[Any]:
    oracle, args = jax.jit(jax.value_and_grad(problem.f)), jax.device_put(problem.args)

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = oracle(x.reshape(problem.x0.shape), *args)
        return float(value), np.asarray(gradient).ravel()

    options = {"jac": True, "bounds": problem.bounds and scipy.optimize.Bounds(*problem.bounds)}
    start = problem.x0.ravel()
    runs = [
        functools.partial(scipy.optimize.minimize, fun, start, method=method, **options)
        for method in (gmm_jax.minimize, "L-BFGS-B")
    ]
    counts = [run().nfev for run in runs]
    alone, *times = warm_seconds([lambda: [fun(start) for _ in range(20)], *runs])
    added = [f"{1e6 * (taken / count - alone / 20):.0f}" for taken, count in zip(times, counts)]
    return [
        *added,
        counts[0],
        gmm_jax.solve(problem.f, problem.x0, args=args, prox=problem.prox).num_evals,
    ]


def main(options: Options) -> None:
    page = Page(options, "weight", "The solver's own cost")
    page.paragraph(
        "In float64. Times are the least of several turns. The tests are counted by running the "
        "program's jaxpr: they are what a GPU would wait for, and no GPU was timed. An eager "
        "`solve` uses compiler options that shorten compilation. optax's loop and "
        "`jit(solve)` do not."
    )
    if options.quick:
        page.paragraph(f"{_first_seconds('optax.lbfgs loop'):.2f}")
        trials(page, [50], calls=5)
        return
    first_calls(page, 2)
    smooth = ["logistic, cancer, raw", "softmax, digits", "log-sum-exp, n=100, mu=0.05"]
    loop_tests_per_call(page, [*smooth, "L1 logistic, cancer", "lasso, 300 x 1000"])
    trials(page, [50, 1000, 10_000, 100_000])
    from_python(page)

"""Eager calls: the wait after an edit of f, a warm call, and the memory that edits leave behind."""

import functools
import itertools
import resource
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import gmm_jax
from benchmarks.experiments.first_call import loss
from benchmarks.report import Options, Page, seconds, warm_seconds

_RNG = np.random.default_rng(0)
_FEATURES = _RNG.normal(size=(200, 50))
_SIGNS = np.sign(_FEATURES.sum(1) + 3 * _RNG.logistic(size=200))
_EDITS = itertools.count()


def _edited() -> Callable[..., Array]:
    """A logistic loss whose code is new."""
    first, last = divmod(next(_EDITS), 25)
    return lambda x, *data: loss(x, *data) + 1e-3 * jnp.sum(x[first : 25 + last] ** 2)


def _ours(**options: Any) -> int:
    data = (_FEATURES, _SIGNS)
    return int(gmm_jax.solve(_edited(), np.zeros(50), args=data, **options).num_evals)


def _peer(**options: Any) -> int:
    oracle = jax.jit(jax.value_and_grad(_edited()))
    data = jax.device_put((_FEATURES, _SIGNS))
    found = scipy.optimize.minimize(
        lambda x: jax.device_get(oracle(x, *data)),
        np.zeros(50),
        jac=True,
        method="L-BFGS-B",
        **options,
    )
    return found.nfev


def waits(page: Page, edits: int) -> None:
    columns = ("calls", "gmm_jax", "L-BFGS-B with a jitted gradient, and no constraint", "ratio")
    page.table("Seconds after an edit of a logistic loss of 50 weights", "problem", *columns)
    cases: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "smooth": ({}, {}),
        "in a box": ({"prox": gmm_jax.prox.box(0, 1)}, {"bounds": [(0, 1)] * 50}),
        "in a ball, as a constraint": (
            {"constraints": gmm_jax.constraint(lambda x, *_: x @ x, upper=1.0)},
            {},
        ),
    }
    for name, (own, peers) in list(cases.items())[: 1 if edits == 1 else None]:
        runs = (functools.partial(_ours, **own), functools.partial(_peer, **peers))
        calls, _ = (run() for run in runs)
        times = np.median([list(map(seconds, runs)) for _ in range(edits)], axis=0)
        page.row(name, calls, *(f"{taken:.2f}" for taken in times), f"{times[0] / times[1]:.2f}")


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def warm_calls(page: Page, counts: list[int]) -> None:
    page.table(
        "Warm milliseconds on Rosenbrock's function, n = 50", "calls", "eager", "under `jit`"
    )
    for count in counts:
        run = functools.partial(gmm_jax.solve, _rosenbrock, tol=0, max_evals=count)
        runs = [functools.partial(own, jnp.zeros(50)) for own in (run, jax.jit(run))]
        page.row(count, *(f"{1e3 * taken:.1f}" for taken in warm_seconds(runs)))


def memory(page: Page, count: int) -> None:
    page.table("The peak memory of the process", "different functions", "MB")
    for done in range(count + 1):
        _ours()
        if done in (0, count):
            page.row(done + 1, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)


def main(options: Options) -> None:
    page = Page(options, "edits", "Eager calls")
    page.paragraph("In float64. Run it alone: the memory is that of the whole process.")
    memory(page, 1 if options.quick else 499)
    waits(page, 1 if options.quick else 5)
    warm_calls(page, [] if options.quick else [50, 5000])

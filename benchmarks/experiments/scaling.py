"""Batches, the cost of an iteration, and growth with n."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import gmm_jax
from benchmarks.peers import general
from benchmarks.problems import curves, standard
from benchmarks.problems.standard import Problem, logistic_loss
from benchmarks.report import Options, Page, warm_seconds

_MAX_PEER_ITERATIONS, ACCURACY = 2000, 1e-6


def _ridge_logistic(x: Array, features: Array, signs: Array) -> Array:
    return logistic_loss(x, features, signs) + 1e-3 / 2 * x @ x


class Batch(NamedTuple):
    title: str
    f: Callable[..., Array]
    x0: np.ndarray
    data: tuple[np.ndarray, ...]


def logistic_fits(count: int) -> Batch:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(count, 50, 10))
    signs = np.sign(features.sum(-1) + rng.logistic(size=(count, 50)))
    features *= 10 ** (rng.uniform(0, 2, (count, 1, 1)) * rng.random((count, 1, 10)))
    title = f"{count} logistic fits of 50 rows and 10 unevenly scaled features"
    return Batch(title, _ridge_logistic, np.zeros(10), (features, signs))


def decay_fits(count: int) -> Batch:
    rng = np.random.default_rng(0)
    t = np.linspace(0, 10, 64)
    truths = rng.uniform(0.5, 1.5, (3, count, 1)) * np.array([5, 2, 1])[:, None, None]
    y = np.asarray(curves.decay(truths, t)) + 0.1 * rng.normal(size=(count, 64))

    def f(p: Array, y: Array) -> Array:
        return jnp.sum((curves.decay(p, t) - y) ** 2) / 2

    return Batch(f"{count} decays of 64 rows and 3 parameters", f, np.array([5.0, 2, 1]), (y,))


def poisson_fits(count: int) -> Batch:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 40)) + rng.normal(size=(200, 1))
    counts = rng.poisson(np.exp(1 + 0.1 * rng.normal(size=(count, 40)) @ features.T))

    def f(x: Array, counts: Array) -> Array:
        rates = 1 + features @ x
        return jnp.mean(jnp.exp(rates) - counts * rates)

    title = f"{count} Poisson fits that share 200 rows of 40 correlated features"
    return Batch(title, f, np.zeros(40), (counts.astype(float),))


def batch(page: Page, given: Batch, builders: list[general.Builder]) -> None:
    f = given.f
    x0 = given.x0
    data = jax.device_put(given.data)
    count = len(data[0])

    @jax.jit
    @jax.vmap
    def ours(data: Any, target: Array) -> tuple[Array, Array, Array]:
        sol = gmm_jax.solve(f, x0, args=data, target=target)
        return sol.x, sol.value, sol.num_evals

    lowest = ours(data, np.full(count, -np.inf))[1]
    targets = np.asarray(lowest + ACCURACY * (jax.vmap(lambda data: f(x0, *data))(data) - lowest))

    def peer(builder: general.Builder, data: Any, target: Array) -> tuple[Array, Array, Array]:
        iteration = builder(Problem(f, x0, ()), lambda x: f(x, *data))

        def value(carry: Any) -> Array:
            """From the peer's own state, so that the test costs it no call of f."""
            state = carry[1]
            if builder in (general.optimistix_lbfgs, general.optimistix_bfgs):
                return jnp.where(state.first_step, jnp.inf, state.f_info.f)
            return state[-1].value if builder is general.optax_lbfgs else state.value

        carry, steps = lax.while_loop(
            lambda c: (value(c[0]) > target) & (c[1] < _MAX_PEER_ITERATIONS),
            lambda c: (iteration.step(c[0]), c[1] + 1),
            (iteration.init(jnp.asarray(x0)), 0),
        )
        return carry[0], value(carry), steps

    solvers = {"gmm_jax": ours} | {
        builder.__name__.replace("_", " "): jax.jit(jax.vmap(functools.partial(peer, builder)))
        for builder in builders
    }
    runs = [functools.partial(solver, data, targets) for solver in solvers.values()]
    # A batch that is spread over a mesh runs in lockstep, even if the mesh has one device.
    mesh = jax.sharding.Mesh(jax.devices()[:1], "batch")
    spread = jax.device_put((data, targets), jax.NamedSharding(mesh, jax.P("batch")))
    names = ["gmm_jax", "gmm_jax, all in lockstep as on a GPU", *list(solvers)[1:]]
    runs.insert(1, functools.partial(ours, *spread))
    results = [run() for run in runs]
    times = warm_seconds(runs, 1.0)
    page.table(
        f"vmap over {given.title}", "solver", "reached the target", "warm seconds", "over gmm_jax"
    )
    for name, (_, values, _), taken in zip(names, results, times):
        page.row(name, np.sum(values <= targets), f"{taken:.3f}", f"{taken / times[0]:.2f}")


def iteration_cost(page: Page, size: int, calls: int = 200) -> None:
    problem = standard.log_sum_exp(size, 0.05)
    args = jax.device_put(problem.args)

    @jax.jit
    def oracle_alone(x: Array, args: Any) -> Array:
        def descend(_: int, x: Array) -> Array:
            value, gradient = jax.value_and_grad(problem.f)(x, *args)
            return x - 1e-3 * value * gradient

        return lax.fori_loop(0, calls, descend, x)

    methods = {"default": None, "paper_method()": gmm_jax.paper_method(delta=5e-5)}
    solve = functools.partial(
        gmm_jax.solve, problem.f, problem.x0, args=args, tol=0, max_evals=calls
    )
    runs = [functools.partial(solve, method=method) for method in methods.values()]
    alone, *times = warm_seconds([lambda: oracle_alone(problem.x0, args), *runs], 6.0)
    page.table(f"The paper's problem at n = {size}", "method", "time a trial, in oracle calls")
    for name, taken in zip(methods, times):
        page.row(name, f"{taken / alone:.2f}")


def growth(page: Page, sizes: list[int], calls: int = 15) -> None:
    columns = ("n", "ms a trial", "ns an entry", "state, in copies of x", "peak, in copies of x")
    page.table("Denoising a long signal; the peak is XLA's own account", *columns)
    for size in sizes:
        problem = standard.denoising(size)
        inputs = jax.device_put((problem.x0, *problem.args))

        def run(x0: Array, *args: Array, f: Any = problem.f) -> gmm_jax.Solution:
            return gmm_jax.solve(f, x0, args=args, tol=0, max_evals=calls)

        compiled = jax.jit(run).lower(*inputs).compile()
        (taken,) = warm_seconds([functools.partial(compiled, *inputs)], 2.0)
        leaves = jax.tree.leaves(compiled.out_info.state)
        state = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
        memory = compiled.memory_analysis()
        peak = sum(getattr(memory, f"{k}_size_in_bytes") for k in ("argument", "output", "temp"))
        copies = (f"{total / problem.x0.nbytes:.1f}" for total in (state, peak))
        page.row(
            f"{size:,}", f"{1e3 * taken / calls:.1f}", f"{1e9 * taken / calls / size:.0f}", *copies
        )


def main(options: Options) -> None:
    page = Page(options, "scaling", "Batches and size")
    page.paragraph(f"In float64. The batch runs until `F - F*` has fallen by {ACCURACY:g}.")
    builders = [
        general.optimistix_bfgs,
        general.optimistix_lbfgs,
        general.optax_lbfgs,
        general.jaxopt_lbfgs,
    ]
    batch(page, logistic_fits(4 if options.quick else 1000), builders)
    if not options.quick:
        batch(page, decay_fits(4000), builders[:1])
        batch(page, poisson_fits(300), builders[:1])
    iteration_cost(page, *((10, 5) if options.quick else (500,)))
    growth(page, [1000] if options.quick else [10**5, 10**6, 10**7])

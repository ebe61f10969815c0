"""The general solvers, each driven to a target value of F with its own tests turned off."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax
from scipy.linalg import blas

from benchmarks.problems.standard import Problem

BUDGET = 10_000
# With no target, a run ends after this many iterations that find no lower F.
_STUCK = 20
# Under a positive geometry, L-BFGS-B's lower bound is this fraction of the start.
_INSIDE = 1e-12


class Run(NamedTuple):
    calls: list[int]  # of f so far, at each iterate
    values: list[float]  # F there
    reached: bool
    repeat: Callable[[], Any]  # the same run again, with no monitoring
    first_seconds: float  # what compilation adds to a first run


class Stop(Exception):
    pass


def penalty(problem: Problem, x: Any) -> float:
    """psi at a feasible point, in plain NumPy."""
    x = np.asarray(x)
    if problem.jaxopt_prox is None:
        return (problem.l1 or 0) * float(np.abs(x).sum())
    kind, weight = problem.jaxopt_prox
    return weight * (
        np.linalg.norm(x, axis=1).sum() if kind == "group" else np.linalg.norm(x, "nuc")
    )


def in_numpy(problem: Problem, target: float, budget: int, drive: Callable[..., Any]) -> Run:
    """Run `drive(evaluate, start, bounds)` on a jitted oracle.

    An L1 term is handled by splitting x into its two signs. A positive geometry becomes bounds,
    and a simplex the bounded z of `x = z / sum(z)`.
    """
    shape, size, weight = problem.x0.shape, problem.x0.size, problem.l1
    args, start = jax.device_put(problem.args), problem.x0.ravel()
    bounds, splits = problem.bounds and scipy.optimize.Bounds(*problem.bounds), bool(weight)
    if problem.geometry is not None:
        bounds, splits = scipy.optimize.Bounds(_INSIDE * start.min(), np.inf), False
    if splits:
        start, bounds = np.maximum(np.r_[start, -start], 0), scipy.optimize.Bounds(0, np.inf)

    @jax.jit
    def oracle(z: Array, *args: Array) -> Array:
        def objective(z: Array) -> Array:
            x = z[:size] - z[size:] if splits else z / jnp.sum(z) if problem.on_simplex else z
            return problem.f(x.reshape(shape), *args) + (weight * jnp.sum(z) if weight else 0)

        value, gradient = jax.value_and_grad(objective)(z)
        return jnp.append(gradient, value)  # one transfer to the host is faster than two

    def minimise() -> list[float]:
        values: list[float] = []

        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
            result = np.asarray(oracle(z, *args))
            values.append(result[-1])
            if result[-1] <= target or len(values) >= budget:
                raise Stop
            return result[-1], result[:-1]

        with contextlib.suppress(Stop), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            drive(evaluate, start, bounds)
        return values

    began = time.perf_counter()
    oracle(start, *args).block_until_ready()
    compiling = time.perf_counter() - began
    values = np.fmin.accumulate(minimise()).tolist()
    return Run(list(range(1, len(values) + 1)), values, values[-1] <= target, minimise, compiling)


def best(*runs: Run) -> Run:
    """The run that reaches the target soonest, or else gets lowest."""
    return min(runs, key=lambda run: (0, run.calls[-1]) if run.reached else (1, run.values[-1]))


def scipy_lbfgsb(problem: Problem, target: float, memory: int = 10, budget: int = BUDGET) -> Run:
    options = {"maxcor": memory, "maxfun": budget, "maxiter": budget, "ftol": 0, "gtol": 0}

    def drive(evaluate: Any, start: np.ndarray, bounds: Any) -> None:
        scipy.optimize.minimize(
            evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    return in_numpy(problem, target, budget, drive)


def scipy_bfgs(problem: Problem, target: float, budget: int = BUDGET) -> Run:
    def drive(evaluate: Any, start: np.ndarray, _: Any) -> None:
        scipy.optimize.minimize(
            evaluate, start, jac=True, method="BFGS", options={"gtol": 0, "maxiter": budget}
        )

    return in_numpy(problem, target, budget, drive)


def _bfgs(scaled: bool, evaluate: Any, x: np.ndarray, _: Any) -> None:
    """Dense BFGS with the weak Wolfe search of Lewis and Overton, which suits nonsmooth f."""
    (value, gradient), inverse, first = evaluate(x), np.eye(x.size, order="F"), True
    while (slope := gradient @ (direction := -blas.dsymv(1, inverse, gradient))) < 0:
        short, long, t = 0.0, np.inf, min(1, 1 / np.linalg.norm(gradient)) if first else 1.0
        for _ in range(50):
            new_value, new_gradient = evaluate(x + t * direction)
            if not new_value <= value + 1e-4 * t * slope:
                long = t
            elif new_gradient @ direction < 0.9 * slope:
                short = t
            else:
                break
            t = (short + long) / 2 if long < np.inf else 2 * t
        else:
            return
        s, y = t * direction, new_gradient - gradient
        if first and scaled:
            inverse *= (s @ y) / (y @ y)
        image = blas.dsymv(1, inverse, y)
        other = ((1 + y @ image / (s @ y)) / 2 * s - image) / (s @ y)
        inverse = blas.dsyr2(1, s, other, a=inverse, overwrite_a=True)
        x, value, gradient, first = x + s, new_value, new_gradient, False


def dense_bfgs(problem: Problem, target: float, budget: int = BUDGET) -> Run:
    """The better of two starts: the identity, and the identity scaled by the first pair."""
    return best(
        *(in_numpy(problem, target, budget, functools.partial(_bfgs, s)) for s in (False, True))
    )


class Iteration(NamedTuple):
    """A solver written in JAX. Its carry is a tuple that starts with the iterate."""

    init: Callable[[Array], Any]
    step: Callable[[Any], Any]


Builder = Callable[[Problem, Callable[[Array], Array]], Iteration]


def optax_lbfgs(problem: Problem, f: Callable[[Array], Array]) -> Iteration:
    optimiser, oracle = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = oracle(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, updates), state

    return Iteration(lambda x: (x, optimiser.init(x)), step)


def from_optimistix(solver: Any, problem: Problem, f: Callable[[Array], Array]) -> Iteration:
    import equinox

    shape = jax.ShapeDtypeStruct((), problem.x0.dtype)

    def fn(x: Array, _: None) -> tuple[Array, None]:
        return f(x), None

    def init(x: Array) -> Any:
        return x, solver.init(fn, x, None, {}, shape, None, frozenset())

    def step(carry: Any) -> Any:
        static = equinox.filter(init(carry[0])[1], equinox.is_array, inverse=True)
        x, state, _ = solver.step(
            fn, carry[0], None, {}, equinox.combine(carry[1], static), frozenset()
        )
        return x, equinox.filter(state, equinox.is_array)

    return Iteration(lambda x: equinox.filter(init(x), equinox.is_array), step)


def optimistix_lbfgs(problem: Problem, f: Callable[[Array], Array], memory: int = 10) -> Iteration:
    import optimistix

    return from_optimistix(optimistix.LBFGS(0.0, 0.0, history_length=memory), problem, f)


def optimistix_bfgs(problem: Problem, f: Callable[[Array], Array]) -> Iteration:
    import optimistix

    return from_optimistix(optimistix.BFGS(0.0, 0.0), problem, f)


def _jaxopt() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns that it is unmaintained
        import jaxopt
    return jaxopt


def _from_jaxopt(solver: Any, *extra: Any) -> Iteration:
    return Iteration(
        lambda x: (x, solver.init_state(x, *extra)), lambda c: tuple(solver.update(*c, *extra))
    )


def jaxopt_lbfgs(problem: Problem, f: Callable[[Array], Array]) -> Iteration:
    return _from_jaxopt(_jaxopt().LBFGS(f, tol=0, verbose=False))


def jaxopt_lbfgsb(problem: Problem, f: Callable[[Array], Array]) -> Iteration:
    if problem.bounds:
        bounds = tuple(jnp.full(problem.x0.shape, bound) for bound in problem.bounds)
        return _from_jaxopt(_jaxopt().LBFGSB(f, tol=0), bounds)
    shape = (2, *problem.x0.shape)
    solver = _jaxopt().LBFGSB(lambda z: f(z[0] - z[1]) + problem.l1 * jnp.sum(z), tol=0)
    inner = _from_jaxopt(solver, (jnp.zeros(shape), jnp.full(shape, jnp.inf)))

    def joined(carry: Any) -> Any:
        return carry[0][0] - carry[0][1], carry

    return Iteration(
        lambda x: joined(inner.init(jnp.maximum(jnp.stack([x, -x]), 0))),
        lambda carry: joined(inner.step(carry[1])),
    )


def _prox(problem: Problem) -> Callable[[Array, Any, Array], Array]:
    def prox(v: Array, _: Any, step: Array) -> Array:
        if problem.bounds:
            return jnp.clip(v, *problem.bounds)
        if problem.jaxopt_prox is None:
            return _jaxopt().prox.prox_lasso(v, problem.l1, step)
        kind, weight = problem.jaxopt_prox
        if kind == "group":
            return jax.vmap(lambda row: _jaxopt().prox.prox_group_lasso(row, weight, step))(v)
        left, values, right = jnp.linalg.svd(v, full_matrices=False)
        return (left * jnp.maximum(values - weight * step, 0)) @ right

    return prox


def jaxopt_fista(problem: Problem, f: Callable[[Array], Array]) -> Iteration:
    return _from_jaxopt(_jaxopt().ProximalGradient(f, _prox(problem), tol=0, maxls=40), None)


def restarted_fista(problem: Problem, f: Callable[[Array], Array]) -> Iteration:
    """FISTA with backtracking, a step that may grow again, and the gradient test for restarts."""
    prox = _prox(problem)

    def step(carry: Any) -> Any:
        x, y, momentum, size = carry
        value, gradient = jax.value_and_grad(f)(y)

        def attempt(search: Any) -> Any:
            size = search[0] / 2
            z = prox(y - size * gradient, None, size)
            bound = value + jnp.vdot(gradient, z - y) + jnp.sum((z - y) ** 2) / (2 * size)
            return size, z, (f(z) <= bound + 1e-15 * jnp.abs(value)) | (size < 1e-30)

        size, z, _ = lax.while_loop(lambda s: ~s[2], attempt, (2.2 * size, x, False))
        momentum = jnp.where(jnp.vdot(y - z, z - x) > 0, 1, momentum)
        following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        return z, z + (momentum - 1) / following * (z - x), following, size

    return Iteration(lambda x: (x, x, jnp.ones(()), jnp.ones(())), step)


def in_jax(
    builder: Builder,
    problem: Problem,
    target: float,
    *,
    count: bool,
    budget: int = BUDGET,
    patience: float = np.inf,
) -> Run:
    """Find the iterations that reach `target`, giving up after `patience` seconds.

    With `count`, a callback counts the distinct points at which f is called. Without it the
    calls are not known, and `repeat` is one compiled loop of just that many iterations.
    """
    args, seen = jax.device_put(problem.args), {"calls": 0, "last": None}

    def note(x: np.ndarray) -> None:
        seen["calls"] += not np.array_equal(x, seen["last"])
        seen["last"] = np.array(x)

    def iteration(args: Any) -> Iteration:
        def f(x: Array) -> Array:
            if count:
                jax.debug.callback(note, x)
            return problem.f(x, *args)

        return builder(problem, f)

    @jax.jit
    def advance(carry: Any, steps: int, args: Any) -> Any:
        step = iteration(args).step
        return lax.fori_loop(0, steps, lambda _, carry: step(carry), carry)

    value, began = jax.jit(problem.f), time.perf_counter()
    start = jax.jit(lambda x, args: iteration(args).init(x))(problem.x0, args)
    start = jax.block_until_ready(advance(start, 0, args))
    compiling = time.perf_counter() - began
    # The first step changes weak types, so the loop may compile once more. That is not charged.
    carry = start = jax.block_until_ready(advance(start, 0, args))
    value(carry[0], *args).block_until_ready()
    deadline = time.perf_counter() + patience
    calls: list[int] = []
    values: list[float] = []
    while not values or (values[-1] > target and calls[-1] < budget):
        carry = advance(carry, 1, args)
        values.append(float(value(carry[0], *args)) + penalty(problem, carry[0]))
        jax.effects_barrier()
        calls.append(max(seen["calls"], len(values)))
        stuck = len(values) > _STUCK and not min(values[-_STUCK:]) < min(values[:-_STUCK])
        if (stuck and target == -np.inf) or time.perf_counter() > deadline:
            break
    return Run(
        calls, values, values[-1] <= target, lambda: advance(start, len(values), args)[0], compiling
    )

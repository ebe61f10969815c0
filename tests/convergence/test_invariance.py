"""Random units, origins and scales of f change neither the answer nor the status."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import gmm_jax
from benchmarks.problems import regressions

TIMES = np.linspace(-3, 3, 40)


def logistic(z, data):
    features = jnp.stack([jnp.ones_like(data), data, jnp.cos(data), data**2], axis=1)
    scores = features @ z
    return jnp.mean(jnp.logaddexp(0, scores) - jax.nn.sigmoid(2 * jnp.sin(data)) * scores)


def peak(z, data):
    model = z[0] * jnp.exp(-((jnp.asarray(TIMES, z.dtype) - z[1]) ** 2) / z[2] ** 2) + z[3]
    return jnp.sum((model - 2 * np.exp(-(TIMES**2)).astype(z.dtype) - 0.5 - data / 20) ** 2)


def disguised(f):
    return lambda x, data, units, origin, scale: scale * f((x - origin) / units, data)


def by_solve(f, x0, args):
    sol = gmm_jax.solve(f, x0, args=args)
    return sol.x, sol.success


def by_gmm(f, x0, args):
    opt = gmm_jax.gmm()

    def update(_, carry):
        value, grad = jax.value_and_grad(f)(carry[0], *args)
        updates, state = opt.update(grad, carry[1], carry[0], value=value)
        return optax.apply_updates(carry[0], updates), state

    _, state = jax.lax.fori_loop(0, 1000, update, (x0, opt.init(x0)))
    return gmm_jax.best_params(state), state.solver.status == gmm_jax.Status.CONVERGED


@pytest.mark.parametrize("front_end", [by_solve, by_gmm])
@pytest.mark.parametrize("f", [logistic, peak])
def test_a_success_is_the_right_answer_and_the_right_answer_a_success(dtype, f, front_end):
    run = jax.jit(lambda x0, *args: front_end(disguised(f), x0, args))
    oracle, single = jax.jit(jax.value_and_grad(f)), dtype == np.float32
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=40).astype(dtype)
        start = np.array([1.5, 0.3, 1.3, 0.2]) * rng.uniform(0.7, 1.3, 4)
        with jax.enable_x64(True):
            best = scipy.optimize.minimize(
                oracle, start, (data.astype(float),), jac=True, tol=1e-12
            )
        units = 10 ** rng.uniform(-5, 5, 4) if single else 10 ** rng.uniform(-12, 12, 4)
        origin = units * rng.normal(size=4) * 10 ** rng.uniform(-1, 1.5 if single else 5, 4)
        args = [np.asarray(a, dtype) for a in (units, origin, 10 ** rng.uniform(-8, 8))]
        x, success = jax.device_get(run((origin + units * start).astype(dtype), data, *args))
        with jax.enable_x64(True):
            value = float(oracle((x.astype(float) - args[1]) / args[0], data.astype(float))[0])
        assert success, seed
        assert value - best.fun <= (1e-5 if single else 1e-10), seed


def test_nist():
    wanted = ("BoxBOD", "Eckerle4", "Hahn1", "MGH09", "Misra1a", "Nelson", "Rat43", "Thurber")
    for name, problem, certified in regressions.load():
        if name.startswith(wanted) and name.endswith("2"):
            sol = gmm_jax.solve(problem.f, problem.x0, args=problem.args)
            assert sol.success and sol.value == pytest.approx(certified, rel=1e-7), name


@pytest.mark.parametrize("f", [lambda x: jnp.exp(-x[0]) + x[0] * 0, lambda x: 1 + 1 / (1 + x @ x)])
def test_a_level_that_is_only_reached_at_infinity(dtype, f):
    assert gmm_jax.solve(f, np.ones(2)).status == gmm_jax.Status.DIVERGED


@pytest.mark.parametrize("power", [1, 2])
def test_a_flat_minimum_at_zero_is_no_divergence(dtype, power):
    weights = (np.arange(1, 301) / 300) ** power

    def f(x):
        return 1 + jnp.sum(weights * x**2) + jnp.sum(x[:-100] ** 2 * x[100:] ** 4) / 8

    sol = gmm_jax.solve(f, np.full(300, 2.0))
    assert sol.success and sol.value == pytest.approx(1, abs=1e-5)


def test_one_entry_that_drifts_is_still_a_success(dtype, close):
    sol = gmm_jax.solve(lambda x: (x[0] - 3) ** 2 + 1 + jnp.exp(x[1]), np.zeros(2))
    assert sol.success
    close([sol.x[0], sol.value], [3, 1])


def test_a_minimum_on_a_whole_cone_is_a_success(dtype):
    margins = np.random.default_rng(0).random((30, 3))
    sol = gmm_jax.solve(lambda x: jnp.sum(jnp.maximum(1 - margins @ x, 0) ** 2), np.zeros(3))
    assert sol.success and sol.value < 1e-10


def test_a_sum_that_cancels_to_exactly_zero(dtype):
    sol = gmm_jax.solve(
        lambda x: jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3), np.ones(5000)
    )
    assert sol.success and np.allclose(sol.x[:-1], 1, atol=1e-3)


def test_a_start_on_a_maximum(dtype, close):
    sol = gmm_jax.solve(lambda x: jnp.sum(jnp.cos(x)), np.zeros(2))
    assert sol.success
    close(sol.value, -2)

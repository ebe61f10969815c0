"""Inputs of the kinds that break solvers, with default options, in float32 and float64."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gmm_jax
from gmm_jax import Status, geometry, prox, solve

# Every setting has its minimiser inside, for the problems that share them.
SETTINGS = {
    "free": {},
    "box": {"prox": prox.box(-1e30, 1e30)},
    "entropy": {"geometry": geometry.entropy()},
}
RATES = np.array([1.0, 3.0, 10.0, 30.0])


def bowl(x, scale=1.0, unit=1.0, offset=0.0):
    """Smooth and not quadratic, with its minimiser at `x = unit`."""
    z = x / unit - 1
    return scale * (RATES @ (z**2 + z**4) + jnp.sum(z) ** 2) + offset


def solve_bowl(x0, setting, scale=1.0, unit=1.0, offset=0.0, **options):
    x0 = np.broadcast_to(np.asarray(x0, float), 4)
    return solve(bowl, x0, args=(scale, unit, offset), **SETTINGS[setting], **options)


@pytest.mark.parametrize("setting", SETTINGS)
class TestUnits:
    def test_of_f(self, dtype, close, setting):
        for scale in (1e-8, 1e-3, 1.0, 1e6, 1e12):
            sol = solve_bowl([0.1, 2, 3, 0.5], setting, scale=scale)
            assert sol.success, scale
            close(sol.x, np.ones(4))

    def test_of_x(self, dtype, close, setting):
        for unit in (1e-8, 1e-3, 1e4, 1e9):
            for start in ([0.1, 2, 3, 0.5], 1e-3 if setting == "entropy" else 0):
                sol = solve_bowl(unit * np.array(start), setting, unit=unit)
                assert sol.success, (unit, start)
                close(sol.x, np.full(4, unit))

    def test_an_offset_on_f(self, dtype, close, setting):
        for offset in (-1e3, 1e6, 1e12):
            sol = solve_bowl([0.1, 2, 3, 0.5], setting, offset=offset)
            assert sol.success, offset
            close(sol.x, np.ones(4), 5)

    def test_a_start_at_or_next_to_the_minimiser(self, dtype, close, setting):
        sol = solve_bowl(1, setting)
        assert sol.success and np.all(sol.x == 1) and sol.num_evals <= 10
        for distance in (1e-2, 1e-6, 1e-13):
            sol = solve_bowl(1 + distance * RATES, setting)
            assert sol.success, distance
            close(sol.x, np.ones(4))

    def test_a_start_that_is_not_finite(self, dtype, setting):
        for bad in (np.inf, np.nan):
            sol = solve_bowl([1, bad, 1, 1], setting)
            assert sol.status == Status.NONFINITE and sol.num_evals <= 1

    def test_nan_in_the_data(self, dtype, setting):
        sol = solve_bowl(2, setting, scale=np.nan)
        assert sol.status == Status.NONFINITE and sol.num_evals == 1 and np.all(sol.x == 2)


def test_a_scaled_sum_of_squares(dtype, close):
    def f(x, scale):
        return scale * jnp.sum((x - 1) ** 2)

    for scale in 10.0 ** np.arange(-8, 13, 2):
        sol = solve(f, np.zeros(3), args=(scale,))
        assert sol.success
        close(sol.x, np.ones(3))


def test_early_trials_that_overflow(dtype, close):
    rng = np.random.default_rng(0)
    features = 300 * rng.normal(size=(2000, 5))
    signs = np.sign(features @ np.ones(5) / 300 + rng.logistic(size=2000))
    margins = signs[:, None] * features
    expected = np.zeros(5)
    for _ in range(30):
        wrong = 1 / (1 + np.exp(margins @ expected))
        expected += np.linalg.solve(margins.T * wrong * (1 - wrong) @ margins, wrong @ margins)
    sol = solve(lambda x: -jnp.sum(jnp.log(jax.nn.sigmoid(margins @ x))), np.zeros(5))
    assert sol.success
    close(sol.x, expected)


@pytest.mark.parametrize(
    "options", [{}, {"prox": prox.box(1e-8, 100)}, {"geometry": geometry.burg()}]
)
def test_a_barrier(dtype, close, options):
    counts, seen = np.array([1e-3, 1, 50]), []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(x - counts * jnp.log(x))

    sol = solve(f, np.full(3, 5.0), **options)
    jax.effects_barrier()
    assert sol.success
    close(sol.x / counts, np.ones(3), 10)
    if "prox" in options:
        assert np.min(seen) >= dtype.type(1e-8) and np.max(seen) <= 100
    assert np.min(seen) > 0 or not options


def test_a_steep_wall_beside_x_does_not_vouch_for_it():
    """A probe that ends on the bound finds a huge slope, which says nothing of f near x."""
    counts = np.array([1e-3, 1, 50], "float32")

    def f(x, xp=jnp):
        return xp.sum(x - counts * xp.log(x))

    fit = jax.jit(lambda x0: solve(f, x0, prox=prox.box(1e-8, 100)))
    optimum = f(counts.astype(float), np)
    successes = 0
    for x0 in np.random.default_rng(0).normal(5, 5e-3, (200, 3)).astype("float32"):
        with jax.enable_x64(False):
            sol = jax.device_get(fit(x0))
        excess = f(sol.x.astype(float), np) - optimum
        assert not sol.success or excess <= 30 * np.finfo("float32").eps * abs(optimum)
        successes += sol.success
    assert successes >= 190


def test_integer_bounds_and_an_infeasible_start(dtype):
    def f(x):
        return 1e-3 * jnp.sum((x - 3) ** 2)

    for budget in (1, 2, 3, 100):
        sol = solve(f, np.full(2, 7.0), prox=prox.box(0, 1), max_evals=budget)
        assert np.all(sol.x == 1)
    assert sol.success


def test_degenerate_bounds(dtype, close):
    def f(x):
        return jnp.sum((x - 3) ** 2) + x[0] * x[1]

    for upper, expected in (([1, np.inf], [1, 2.5]), ([1, 0], [1, 0])):
        sol = solve(f, np.zeros(2), prox=prox.box([1, 0], upper))
        assert sol.success and sol.x[0] == 1
        close(sol.x, expected)


def test_flat_directions(dtype):
    start = np.array([0, 0.3, 0.7], dtype)
    for sol in (solve(lambda x: 4.0, start), solve(lambda x: 2 * x[0], start, prox=prox.box(0, 1))):
        assert sol.success
        np.testing.assert_array_equal(sol.x, start)


@pytest.mark.parametrize(
    "options", [{}, {"prox": prox.l1(1e-9)}, {"geometry": geometry.entropy()}], ids=str
)
def test_duplicated_columns(dtype, close, options):
    columns = np.random.default_rng(1).random((20, 3))
    features, targets = np.tile(columns, 2), columns @ [1, 2, 3] + np.cos(np.arange(20)) / 10
    sol = solve(lambda x: jnp.sum((features @ x - targets) ** 2), np.ones(6), **options)
    assert sol.success
    close(sol.x[:3] + sol.x[3:], np.linalg.lstsq(columns, targets)[0])


@pytest.mark.parametrize("options", [{}, {"prox": prox.box(-5, 100)}], ids=str)
def test_a_huge_first_gradient(dtype, options):
    def f(x):
        return jnp.sum(jnp.exp(x) - x)

    for budget in (5, 20, 40, 10_000):
        sol = solve(f, np.full(3, 60.0), max_evals=budget, **options)
        assert not sol.success or np.abs(sol.x).max() < 1e-3
    assert sol.success


def test_a_nan_gradient(dtype):
    sol = solve(lambda x: jnp.sqrt(jnp.sum(x**2)), np.zeros(2))
    assert sol.status == Status.NONFINITE and sol.num_evals == 1


@pytest.mark.parametrize(
    ("sign", "options"),
    [(1, {}), (1, {"prox": prox.l1(0.5)}), (-1, {"geometry": geometry.entropy()})],
)
def test_unbounded(dtype, sign, options):
    sol = solve(lambda x: sign * jnp.sum(x), np.ones(3), **options)
    assert sol.status == Status.UNBOUNDED and sol.num_evals < 200 and np.isfinite(sol.x).all()


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_gradient_of_the_wrong_sign(dtype, setting):
    def f(x):
        return jnp.sum((x - 1) ** 2), 2 * (1 - x)

    sol = solve(f, np.full(3, 2.0), value_and_grad=True, **SETTINGS[setting])
    assert not sol.success and "check the gradient" in sol.message and sol.value <= 3


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_a_tolerance_below_float32(dtype):
    sol = solve_bowl([0.1, 2, 3, 0.5], "free", unit=0.7, tol=1e-12)
    assert sol.status == Status.PRECISION_LIMIT and sol.num_evals < 200
    np.testing.assert_allclose(sol.x, 0.7, rtol=1e-6)


def test_small_budgets(dtype):
    def f(x):
        return bowl(x), 2 * x

    for budget in range(1, 11):
        sol = solve(f, np.full(4, 1.1), prox=prox.l1(0.1), has_aux=True, max_evals=budget)
        assert sol.num_evals <= budget
        np.testing.assert_allclose(
            sol.value, jax.jit(bowl)(sol.x) + 0.1 * np.abs(sol.x).sum(), rtol=1e-6
        )
        np.testing.assert_array_equal(sol.aux, 2 * sol.x)


@pytest.mark.parametrize(
    "dtypes",
    [("float32",), ("float32", "float64"), ("bfloat16",), ("bfloat16", "float16", "float32")],
)
def test_every_leaf_keeps_its_dtype(dtypes):
    centre = np.array([0.3, -1.7])
    x0 = {name: jnp.zeros(2, name) for name in dtypes}

    def f(x):
        return sum(jnp.sum((leaf.astype(float) - centre) ** 2) for leaf in x.values())

    sol = solve(f, x0)
    assert sol.success
    np.testing.assert_allclose(sol.value, jax.jit(f)(sol.x), rtol=1e-6)
    accuracy = 2 * max(float(jnp.finfo(name).eps) for name in dtypes)
    for name, leaf in sol.x.items():
        assert leaf.dtype == name
        np.testing.assert_allclose(leaf.astype(float), centre, atol=max(accuracy, 1e-5))


def test_starts_that_are_not_float_arrays(dtype, close):
    def f(x):
        return jnp.sum((x - 0.5) ** 2)

    for x0 in (3, 3.0, [1, 2], np.array([1, 2])):
        close(solve(f, x0).x, np.full(np.shape(x0), 0.5))


class Model(equinox.Module):
    weight: jax.Array
    empty: jax.Array
    activation: object
    width: int
    absent: None = None


def test_other_leaves_pass_through(dtype, close):
    def f(model):
        return jnp.sum((model.activation(model.weight[: model.width]) - 0.5) ** 2)

    sol = solve(f, Model(jnp.zeros(2), jnp.zeros(0), jnp.tanh, 2))
    assert (sol.x.activation, sol.x.width, sol.x.absent) == (jnp.tanh, 2, None)
    assert sol.x.empty.shape == (0,)
    close(sol.x.weight, np.full(2, np.arctanh(0.5)))


def test_complex_variables(dtype, close):
    def f(z):
        return jnp.sum(jnp.abs(z - (2 - 3j)) ** 2)

    close(solve(f, np.zeros(2, complex)).x, np.full(2, 2 - 3j))
    shrunk = (2 - 3j) * (1 - 0.5 / abs(2 - 3j))
    close(solve(f, np.zeros(2, complex), prox=prox.l1(1.0)).x, np.full(2, shrunk))


def test_a_free_intercept(dtype, close):
    def f(x):
        return jnp.sum((x["w"] - jnp.array([2, 0.5])) ** 2) / 2 + (x["b"] - 0.5) ** 2 / 2

    sol = solve(f, {"w": np.zeros(2), "b": 0.0}, prox={"w": prox.l1(1.0), "b": None})
    assert sol.x["w"][1] == 0
    close([sol.x["w"][0], sol.x["b"]], [1, 0.5])


@pytest.mark.parametrize("method", [None, gmm_jax.Method(pairs=0)], ids=str)
def test_entropy_from_the_boundary(dtype, close, method):
    centre = np.array([0.2, 0.3, 0.5])

    def f(x):
        return jnp.sum((x - centre) ** 2)

    for x0 in ([0, 0.5, 0.5], [-1.0, 1, 1], [1e-30, 0.5, 0.5], [0.0, 0, 0]):
        sol = solve(f, x0, prox=prox.simplex(), geometry=geometry.entropy(), method=method)
        assert sol.success, x0
        close(sol.x, centre, 5)


def test_invalid_traced_numbers_give_a_status(dtype):
    @jax.jit
    def status(weight, lower):
        return solve(bowl, jnp.ones(4), prox=prox.l1(weight, lower=lower, upper=2.0)).status

    assert status(0.1, 0.0) == Status.CONVERGED
    for weight, lower in ((-0.1, 0.0), (np.nan, 0.0), (0.1, 3.0)):
        assert status(weight, lower) == Status.INVALID_INPUT


def network_loss(x):
    inputs = jnp.linspace(-2, 2, 30)
    outputs = jnp.tanh(inputs[:, None] * x[None, :4] + x[None, 4:8]) @ x[8:]
    return jnp.mean((outputs - jnp.sin(2 * inputs)) ** 2) + 1e-3 * x @ x


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(
    ("f", "x0"),
    [(rosenbrock, np.tile([-1.2, 1], 5)), (network_loss, np.cos(np.arange(12.0)))],
    ids=["rosenbrock", "network"],
)
def test_not_convex(dtype, f, x0):
    sol = solve(f, x0, history=True)
    values = np.asarray(sol.history.value[: sol.num_steps + 1])
    assert sol.success
    assert np.all(np.diff(values) <= 64 * np.finfo(dtype).eps * values[:-1])  # rounding in f
    with jax.enable_x64(True):
        x = np.asarray(sol.x, float)
        polished = scipy.optimize.minimize(jax.jit(jax.value_and_grad(f)), x, jac=True, tol=1e-12)
        assert np.abs(jax.grad(f)(x)).max() <= (1e-2 if dtype == np.float32 else 1e-6)
    assert sol.value - polished.fun <= 1e-6

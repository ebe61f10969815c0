"""`minimize`, alone and as a method of SciPy's."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, OptimizeWarning, rosen, rosen_der

import gmm_jax
from benchmarks.problems.standard import COMPOSITE, SMOOTH

START = np.array([-1.2, 1.0, 0.5])


def through_scipy(*args, **options):
    return scipy.optimize.minimize(*args, method=gmm_jax.minimize, **options)


both_ways = pytest.mark.parametrize("minimize", [gmm_jax.minimize, through_scipy])


@pytest.mark.quick
@both_ways
def test_rosenbrock_in_float64_whatever_the_setting(minimize):
    calls = []

    def fun(x, shift):
        calls.append(jax.config.jax_enable_x64)
        assert type(x) is np.ndarray and x.dtype == np.float64
        return rosen(x - shift), rosen_der(x - shift)

    with jax.enable_x64(False):
        result = minimize(fun, START, args=(0.1,), jac=True)
        assert not jax.config.jax_enable_x64 and not any(calls)
    assert result.success and result.status == 0 and result.nit < result.nfev
    assert len(calls) <= result.nfev == result.njev
    assert_allclose(result.x, 1.1, atol=1e-9)
    assert result.fun == rosen(result.x - 0.1)
    assert_allclose(result.jac, rosen_der(result.x - 0.1))
    assert_allclose(
        result.hess_inv.todense(), np.linalg.inv(scipy.optimize.rosen_hess(np.ones(3))), rtol=0.3
    )


@both_ways
@pytest.mark.parametrize("jac", [rosen_der, None, "3-point"])
@pytest.mark.parametrize("bounds", [[(None, 0.5), (0, None), (0.1, 0.1)], Bounds(-2, [0.5, 2, 2])])
def test_bounds_hold_for_every_call(minimize, jac, bounds):
    points = []
    result = minimize(lambda x: points.append(x) or rosen(x), START, jac=jac, bounds=bounds)
    options = {"ftol": 0, "gtol": 1e-12}
    peer = scipy.optimize.minimize(rosen, result.x, jac=rosen_der, bounds=bounds, options=options)
    assert result.success and result.nfev == len(points) and np.max(points, 0)[0] <= 0.5
    assert_allclose(result.x, peer.x, atol=1e-6)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1, 1e6]])
def test_differences_in_any_units(units):
    result = gmm_jax.minimize(lambda x: 5 + rosen(x / units), START * units)
    assert result.success
    assert_allclose(result.x / units, 1, atol=1e-5)


@both_ways
def test_callbacks(minimize):
    points = []
    result = minimize(rosen, START, jac=rosen_der, callback=points.append)
    assert len(points) == result.nit and np.array_equal(points[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(rosen, START, jac=rosen_der, callback=stop)
    assert result.status == 99 and not result.success and 1e-3 < result.fun < 1


def test_budgets_and_options():
    result = through_scipy(rosen, START, jac=rosen_der, options={"maxiter": 4, "maxcor": 3})
    assert (result.nit, result.status, result.success) == (4, 1, False)
    result = through_scipy(rosen, START, options={"maxfun": 30})
    assert 26 < result.nfev <= 30 and result.status == 1 and result.fun < rosen(START)
    loose = through_scipy(rosen, START, jac=rosen_der, options={"gtol": 0.1, "disp": False})
    assert loose.success and 1e-6 < np.abs(loose.jac).max() <= 0.1
    with pytest.warns(OptimizeWarning, match="ftol, maxls"):
        through_scipy(rosen, START, jac=rosen_der, options={"ftol": 1e-3, "maxls": 5})


def test_equations_are_met_and_malformed_constraints_raise():
    result = through_scipy(lambda x: x @ x, START, constraints=LinearConstraint([[1, 2, 2]], 9, 9))
    assert result.success
    assert_allclose(result.x, [1, 2, 2], atol=1e-6)
    for constraint in (LinearConstraint(np.ones(2), 0, 1), {"type": "equal", "fun": np.sum}):
        with pytest.raises(ValueError, match=r"`constraints\[0\]`"):
            through_scipy(rosen, START, constraints=constraint)


def test_mistakes():
    with pytest.raises(ZeroDivisionError):
        gmm_jax.minimize(lambda x: 1 // 0, START)
    for words, options in {
        "`bounds`": {"bounds": [(1, 0)] * 3},
        "`bounds` does not fit": {"bounds": [(0, 1)] * 2},
        "`x0`": {"x0": np.ones((2, 2))},
        "`jac`": {"jac": lambda x: x[:2]},
        "`fun`": {"fun": lambda x: x},
    }.items():
        with pytest.raises(ValueError, match=words):
            gmm_jax.minimize(**({"fun": rosen, "x0": START} | options))
    result = gmm_jax.minimize(lambda x: np.nan, START)
    assert not result.success and "NaN" in result.message and np.array_equal(result.x, START)


def test_a_second_function_compiles_nothing(compilations):
    gmm_jax.minimize(rosen, START, jac=rosen_der)
    compilations.clear()
    assert gmm_jax.minimize(lambda x: np.cosh(x).sum(), START, jac=np.sinh).success
    assert not compilations


def test_basinhopping_finds_the_lowest_well():
    def fun(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    options = {"minimizer_kwargs": {"method": gmm_jax.minimize}, "niter": 30, "seed": 0}
    grid = np.linspace(-2, 2, 400_001)
    assert_allclose(
        scipy.optimize.basinhopping(fun, [1.0], **options).x, grid[fun([grid]).argmin()], atol=1e-4
    )


@pytest.mark.parametrize("name", ["logistic, cancer, raw", "SVM dual, cancer"])
def test_it_takes_the_calls_that_solve_takes(name):
    problem = (SMOOTH | COMPOSITE)[name]()
    oracle = jax.jit(jax.value_and_grad(problem.f))
    bounds = problem.bounds and Bounds(*problem.bounds)
    calls = []
    # The last bit of the data moves a count by a tenth, so this compares means.
    for bits in range(6):
        args = tuple(jnp.asarray(a * (1 + 1e-15 * bits)) for a in problem.args)
        sol = gmm_jax.solve(problem.f, problem.x0, args=args, prox=problem.prox)
        calls.append([int(sol.num_evals)])
        for options in ({"maxcor": sol.state.metric["pairs"]["weights"].size}, {}):
            given = {"args": args, "jac": True, "bounds": bounds, "options": options}
            result = through_scipy(oracle, problem.x0, **given)
            assert result.success
            assert_allclose(result.fun, sol.value, rtol=1e-10)
            calls[-1].append(result.nfev)
    by_solve, with_its_pairs, by_default = np.mean(calls, 0)
    assert_allclose(with_its_pairs, by_solve, rtol=0.1)
    assert by_default <= 1.1 * by_solve


class Recorder(list):
    """A callback that is false until its first call."""

    def __call__(self, seen):
        self.append(seen)


def test_gtol_with_large_x():
    result = through_scipy(
        lambda x: np.sum((x / 1e9 - 2) ** 2),
        [1e9, 1e9],
        jac=lambda x: 2 * (x / 1e9 - 2) / 1e9,
        options={"gtol": 1e-14},
    )
    assert result.success and np.abs(result.jac).max() <= 1e-14


def test_the_result_can_be_pickled():
    result = through_scipy(scipy.optimize.rosen, START, jac=scipy.optimize.rosen_der)
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(copy.hess_inv.todense(), result.hess_inv.todense())


def test_minimize_calls_a_callback_that_is_false():
    seen = Recorder()
    result = through_scipy(scipy.optimize.rosen, START, jac=scipy.optimize.rosen_der, callback=seen)
    assert len(seen) == result.nit


def test_solve_calls_a_callback_that_is_false():
    seen = Recorder()
    sol = gmm_jax.solve(lambda x: jnp.sum(jnp.cosh(x)), START, callback=seen)
    assert len(seen) == sol.num_steps > 0


def test_a_large_maxcor():
    assert through_scipy(rosen, START, jac=rosen_der, options={"maxcor": 1000}).success

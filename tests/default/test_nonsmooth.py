"""Nonsmooth functions, by the default method, against linear and quadratic programs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gmm_jax
from benchmarks.problems import nonsmooth
from gmm_jax._stored.conversion import to_iterate


def quantile_optimum(features, targets, level=0.7):
    rows, size = features.shape
    return scipy.optimize.linprog(
        np.r_[np.zeros(size), np.full(rows, level / rows), np.full(rows, (1 - level) / rows)],
        A_eq=np.c_[features, np.eye(rows), -np.eye(rows)],
        b_eq=targets,
        bounds=[(None, None)] * size + [(0, None)] * 2 * rows,
    ).fun


# An eager call returns to Python after each step from the dual, which takes most of its time.
jitted_solve = jax.jit(gmm_jax.solve, static_argnames=["f", "method"])


def check(problem, f, optimum, **options):
    sol = jitted_solve(f, problem.x0, args=problem.args, **options)
    with jax.enable_x64(True):
        value = float(f(np.asarray(sol.x, float), *problem.args))
    assert sol.success and sol.num_evals < 2000
    assert -1e-9 <= value - optimum <= 1e-6 * max(1, abs(optimum))


def test_quantile_regression(dtype):
    cases = [nonsmooth.quantile_regression(seed) for seed in range(3)]
    for problem in cases:
        check(problem, cases[0].f, quantile_optimum(*problem.args))


@pytest.mark.parametrize("bounds", [(None, None), (-0.05, 0.1)])
def test_maximum_of_affine_functions(dtype, bounds):
    cases = [nonsmooth.max_of_affine(seed) for seed in range(3)]
    for problem in cases:
        optimum = nonsmooth.affine_program(*problem.args, bounds).fun
        check(problem, cases[0].f, optimum, prox=gmm_jax.prox.box(*bounds))


def test_entries_that_end_at_zero_do_not_blunt_a_vertex():
    f, errors = nonsmooth.max_of_affine().f, []
    for seed in range(7):
        slopes, offsets = nonsmooth.max_of_affine(seed).args
        program = nonsmooth.affine_program(slopes, offsets)
        offsets = offsets + slopes[:, :15] @ program.x[:15]
        with jax.enable_x64(False):
            sol = jax.device_get(jitted_solve(f, np.zeros(30), args=(slopes, offsets)))
        assert sol.success
        errors.append(np.max(slopes @ sol.x + offsets) / program.fun - 1)
    assert np.median(errors) <= 2 * np.finfo("float32").eps


def test_frank_wolfe_does_not_chase_the_rounding_of_float32():
    cases = [nonsmooth.max_of_affine(seed) for seed in range(7)]
    with jax.enable_x64(False):
        runs = [jitted_solve(cases[0].f, case.x0, args=case.args) for case in cases]
    steps = sum(int(sol.num_dual_steps) for sol in runs)
    calls = sum(int(sol.num_evals) for sol in runs)
    # It takes about 20 a call, and over 150 if each QP runs to its budget.
    assert steps < 50 * calls


def test_a_level_step_that_ends_on_a_kink_is_not_noise():
    def f(x):
        return 1 - 1e-9 * x + 1e-3 * jnp.maximum(x - 1.000069, 0)

    points = []
    with jax.enable_x64(False):
        sol = gmm_jax.solve(
            lambda x: jax.debug.callback(points.append, x) or f(x), np.float32(1), max_evals=2
        )
        assert f(points[1]) == f(points[0]) and jax.grad(f)(points[1]) > 1e-4
    assert to_iterate(sol.state).noise <= np.finfo("float32").eps


def test_kinks_so_dense_that_they_look_smooth(dtype):
    problem = nonsmooth.NONSMOOTH["absolute error, diabetes, raw"]()
    check(problem, problem.f, quantile_optimum(*problem.args, level=0.5))


def test_hinge_loss(dtype):
    problem = nonsmooth.hinge_svm(weight=1e-2)
    margins = problem.args[1][:, None] * problem.args[0]

    def dual(a):
        w = margins.T @ a / len(a) / 1e-2
        return 1e-2 * w @ w / 2 - a.mean(), (margins @ w - 1) / len(a)

    options = {"ftol": 0, "gtol": 0, "maxcor": 50}
    lower = scipy.optimize.minimize(
        dual, np.zeros(len(margins)), jac=True, bounds=scipy.optimize.Bounds(0, 1), options=options
    )
    check(problem, problem.f, -lower.fun)


def test_a_start_on_a_kink_that_is_not_the_minimiser(dtype):
    def f(x):
        return 10 * jnp.abs(x[0] - x[1]) + jnp.abs(x[0] + x[1] - 2)

    sol = gmm_jax.solve(f, np.full(2, 0.25))
    assert sol.success
    np.testing.assert_allclose(sol.x, 1, atol=1e-5)


def test_a_start_on_a_nearly_level_edge(dtype):
    for seed, tiny, slope in itertools.product(range(3), (1, 1e-7), (1e-1, 1e-3)):
        problem = nonsmooth.slight_edge(slope, seed)
        edge = problem.x0 * [1, 1, tiny, 1, 1]
        sol = gmm_jax.solve(problem.f, edge, args=(edge, np.array(slope)))
        assert sol.success and sol.value - 1 <= 1e-5


def test_the_rounding_of_x_does_not_hide_the_slope_along_an_edge():
    """x has not moved when the check begins, so its first probes are barely above rounding."""
    f = nonsmooth.slight_edge(1e-4, 0).f
    run = jax.jit(lambda x0, args: gmm_jax.solve(f, x0, args=args))
    for seed in range(20):
        problem = nonsmooth.slight_edge(1e-4, seed)
        sol = run(problem.x0, problem.args)
        assert sol.success and sol.value - 1 <= 5e-5


def test_too_few_cuts_never_claim_a_false_success(dtype):
    problem = nonsmooth.max_of_affine()
    optimum = nonsmooth.affine_program(*problem.args).fun
    for cuts in (1, 4, None):
        method = gmm_jax.Method(cuts=cuts)
        sol = jitted_solve(problem.f, problem.x0, args=problem.args, method=method, max_evals=3000)
        assert not sol.success or sol.value - optimum < 1e-5
    assert sol.success  # with enough cuts


@pytest.mark.parametrize(
    "name", [*list(nonsmooth.haarala(50))[:5], "Brown 2", "chained crescent I"]
)
def test_haarala(name):
    problem, least = nonsmooth.haarala(200)[name]
    sol = gmm_jax.solve(problem.f, problem.x0)
    assert sol.success and abs(sol.value - least) <= 1e-5 * max(1, abs(least))


def test_many_entries_that_end_at_zero_excuse_no_error():
    problem, least = nonsmooth.haarala(200)["chained crescent II"]
    for bits in range(2):
        sol = gmm_jax.solve(problem.f, problem.x0 * (1 + 1e-14 * bits))
        assert sol.success and sol.value - least <= 5e-5


def test_total_variation_with_more_kinks_than_cuts():
    problem = nonsmooth.total_variation((200,))
    sol = gmm_jax.solve(problem.f, problem.x0, args=problem.args)
    assert sol.success and sol.num_evals < 2500
    assert sol.value == pytest.approx(nonsmooth.denoising_optimum(*problem.args), rel=1e-5)


def test_the_dual_of_an_assignment_has_the_value_of_its_primal():
    problem = nonsmooth.assignment_dual(200)
    sol, (costs,) = gmm_jax.solve(problem.f, problem.x0, args=problem.args), problem.args
    assert sol.success and sol.num_evals < 1000
    assert -sol.value == pytest.approx(costs[scipy.optimize.linear_sum_assignment(costs)].sum())

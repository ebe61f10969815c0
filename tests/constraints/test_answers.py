"""x, F and the multipliers under constraints and penalties, against CVXPY and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from benchmarks.problems.constrained import image_gradient
from gmm_jax import Status, constraint, paper_method, penalty, prox, solve
from tests.frontends.common import BOTH_METHODS, distance

cp = pytest.importorskip("cvxpy")


def conic(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


@pytest.fixture
def agree(dtype):
    def check(actual, expected):
        accuracy = 3e-3 if dtype == np.float32 else 3e-5
        assert_allclose(actual, expected, rtol=0, atol=accuracy * np.abs(expected).max())

    return check


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def test_a_lasso_under_more_inequalities_than_variables(dtype, agree):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A, b, rows = rng.normal(size=(60, 40)), 3 * rng.normal(size=60), rng.normal(size=(50, 40))
        x = cp.Variable(40)
        limits = [rows @ x <= 1, rows @ x >= -2]
        least = conic(cp.sum_squares(A @ x - b) / 2 + 3 * cp.norm1(x), limits)
        sol = solve(
            squares,
            np.zeros(40),
            args=(A, b),
            prox=prox.l1(3.0),
            constraints=constraint(rows, lower=-2, upper=1),
        )
        assert sol.success and sol.violation < (1e-4 if dtype == np.float32 else 1e-8)
        agree(sol.x, x.value)
        agree(sol.value, least)
        agree(sol.multipliers[0], limits[0].dual_value - limits[1].dual_value)


@BOTH_METHODS
def test_a_linear_programme(dtype, agree, method):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rows, gains = rng.uniform(size=(10, 20)), rng.uniform(0.5, 1, 20)
        x = cp.Variable(20, nonneg=True)
        limit = rows @ x <= 1
        conic(-gains @ x, [limit])
        sol = solve(
            lambda x, gains: -gains @ x,
            np.zeros(20),
            args=(gains,),
            prox=prox.nonnegative(),
            constraints=constraint(rows, upper=1),
            method=method,
        )
        assert sol.success
        agree(sol.x, x.value)
        agree(sol.multipliers[0], limit.dual_value)


def hs71(x0, x_units=1.0, f_unit=1.0, row_units=(1.0, 1.0), method=None):
    def f(u):
        x = u / x_units
        return f_unit * (x[0] * x[3] * jnp.sum(x[:3]) + x[2])

    product, sphere = row_units
    return solve(
        f,
        x0 * x_units,
        method=method,
        prox=prox.box(x_units, 5 * x_units),
        constraints=[
            constraint(lambda u: product * jnp.prod(u / x_units), lower=25 * product),
            constraint(
                lambda u: sphere * jnp.sum((u / x_units) ** 2), lower=40 * sphere, upper=40 * sphere
            ),
        ],
    )


@BOTH_METHODS
def test_hock_and_schittkowski_71_in_any_units(dtype, agree, method):
    rng = np.random.default_rng(0)
    decades = 4 if dtype == np.float32 else 9
    for _ in range(12):
        units = (10 ** rng.uniform(-decades, decades, 7)).astype(dtype)
        sol = hs71(np.array([1, 5, 5, 1], dtype), units[:4], units[4], units[5:], method)
        assert sol.success and sol.num_evals < (600 if method else 20)
        agree(sol.x / units[:4], [1, 4.7429996, 3.8211500, 1.3794083])
        agree(sol.value / units[4], 17.0140173)
        agree(np.array(sol.multipliers) * units[5:] / units[4], [-0.5522937, 0.1614686])


@pytest.mark.parametrize("each_its_own", [False, True])
def test_a_projection_from_zero_in_any_units(dtype, agree, each_its_own):
    rng = np.random.default_rng(1)
    rows, centre = rng.normal(size=(3, 5)), rng.normal(size=5)
    multipliers = np.linalg.solve(rows @ rows.T, rows @ centre - 1)
    decades = 3 if dtype == np.float32 else 7
    for _ in range(12):
        units = 10 ** rng.uniform(-decades, decades, 9)
        units[:5] = units[:5] ** 0.5 if each_its_own else units[0]
        matrix = units[5:8, None] * rows / units[:5]
        sol = solve(
            lambda x, scales, unit, centre: unit * distance(x / scales, centre),
            np.zeros(5),
            args=(units[:5], units[8], centre),
            constraints=constraint(matrix, lower=units[5:8], upper=units[5:8]),
        )
        assert sol.success
        agree(sol.x / units[:5].astype(dtype), centre - rows.T @ multipliers)


def test_slopes_that_differ_by_chance_are_not_taken_for_units():
    centre = np.random.default_rng(0).normal(size=40)
    sol = solve(
        distance, np.zeros(40), args=(centre,), constraints=constraint(lambda x, _: x @ x, upper=1)
    )
    assert sol.success and sol.num_evals < 30
    assert_allclose(sol.x, centre / np.linalg.norm(centre), atol=1e-8)


def test_redundant_equations():
    rows = np.array([[1.0, 1, 1], [2, 2, 2], [1, -1, 0], [2, 0, 1], [0, 0, 0]])
    right = rows @ [1, 1, 1]
    sol = solve(
        distance, np.zeros(3), args=(0.0,), constraints=constraint(rows, lower=right, upper=right)
    )
    assert sol.success
    assert_allclose(sol.x, 1, atol=1e-8)
    assert_allclose(sol.grad + rows.T @ sol.multipliers[0], 0, atol=1e-6)


def test_a_constraint_that_does_not_bind_has_no_multiplier():
    sol = solve(distance, np.zeros(3), args=(1.0,), constraints=constraint(np.ones(3), upper=5))
    assert sol.success and sol.multipliers == (0,) and sol.violation == 0
    assert_allclose(sol.x, 1, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_start_at_which_neither_f_nor_the_constraint_has_a_slope(unit):
    """The least eigenvalue, as the minimum on the sphere."""
    values = np.array([3.0, 1, 2])
    sol = solve(
        lambda x: unit * values @ x**2,
        np.zeros(3),
        constraints=constraint(lambda x: x @ x, lower=1, upper=1),
    )
    assert sol.success
    assert_allclose([sol.value / unit, sol.multipliers[0] / unit], [1, -1], rtol=1e-6)


def test_isotropic_total_variation_with_bounds(dtype, agree):
    seen = np.kron(np.eye(2), np.ones((4, 4))) + 0.3 * np.random.default_rng(2).normal(size=(8, 8))
    x = cp.Variable((8, 8), nonneg=True)
    change = np.vstack([np.diff(np.eye(8), axis=0), np.zeros(8)])
    slopes = cp.vstack([cp.vec(change @ x, "C"), cp.vec(x @ change.T, "C")])
    least = conic(cp.sum_squares(x - seen) / 2 + 0.2 * cp.sum(cp.norm(slopes, axis=0)))
    sol = solve(
        distance,
        np.zeros((8, 8)),
        args=(seen,),
        prox=prox.nonnegative(),
        penalties=penalty(prox.group_l1(0.2, axis=0), image_gradient),
    )
    assert sol.success and sol.x.min() == 0 and sol.multipliers[0].shape == (2, 8, 8)
    assert sol.value == pytest.approx(least, rel=1e-5 if dtype == np.float32 else 1e-8)
    assert_allclose(sol.x, x.value, atol=3e-3 if dtype == np.float32 else 1e-4)


def bent_series(seed):
    rng = np.random.default_rng(seed)
    bends = rng.normal(size=200) * (rng.uniform(size=200) < 0.05)
    return np.cumsum(np.cumsum(bends)) + rng.normal(size=200)


@pytest.mark.parametrize("start", ["zero", "the data"])
def test_trend_filtering_within_the_default_budget(start):
    """Second differences are ill-conditioned, and the data span three orders of magnitude."""
    series = bent_series(1)
    x = cp.Variable(200)
    least = conic(cp.sum_squares(x - series) / 2 + 20 * cp.norm1(cp.diff(x, 2)))
    sol = solve(
        distance,
        np.zeros(200) if start == "zero" else series,
        args=(series,),
        penalties=penalty(prox.l1(20.0), lambda x, _: jnp.diff(x, 2)),
    )
    assert sol.success
    assert_allclose(sol.value, least, rtol=1e-6)
    # Each second difference may be missed by 1e-10 of its terms, and x sums those misses twice.
    allowed = 1e-10 * 4 * np.abs(series).max()
    assert_allclose(sol.x, x.value, rtol=0, atol=allowed * series.size**2 / 2)


def test_least_absolute_deviations_with_no_f_at_all(agree):
    rng = np.random.default_rng(3)
    A, b = rng.normal(size=(30, 4)), rng.normal(size=30)
    x = cp.Variable(4)
    least = conic(cp.norm1(A @ x - b))
    sol = solve(
        lambda x, *_: 0.0,
        np.zeros(4),
        args=(A, b),
        penalties=penalty(prox.l1(1), lambda x, A, b: A @ x - b),
    )
    assert sol.success
    agree(sol.x, x.value)
    agree(sol.value, least)


def test_nonsmooth_functions_in_f_and_in_a_constraint():
    centre = np.array([3, -1, 0.2, 0.5])
    in_f = solve(
        lambda x: jnp.sum(jnp.abs(x - centre)),
        np.ones(4),
        constraints=constraint(lambda x: x @ x, upper=1),
    )
    in_constraint = solve(
        lambda x: distance(x, centre),
        np.ones(4),
        constraints=constraint(lambda x: jnp.sum(jnp.abs(x)), upper=2.5),
    )
    assert in_f.success and in_constraint.success
    level = (0.71 / 2) ** 0.5
    assert_allclose(in_f.x, [level, -level, 0.2, 0.5], atol=1e-5)
    assert_allclose(in_constraint.x, [2.25, -0.25, 0, 0], atol=1e-5)


def test_a_nonsmooth_f_under_a_stiff_penalty_is_a_success():
    centre = np.array([3, -1, 0.2, 0.5])
    ball = constraint(lambda x: x @ x, upper=1)
    fit = jax.jit(lambda x0: solve(lambda x: jnp.sum(jnp.abs(x - centre)), x0, constraints=ball))
    runs = [fit(x0) for x0 in np.random.default_rng(0).normal(1, 0.3, (60, 4))]
    values = [sol.value for sol in runs if sol.success]
    assert len(values) >= 51
    assert_allclose(values, 4 - 1.42**0.5, rtol=1e-7)


@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_corners_that_the_code_does_not_show_end_in_rounds(wrap):
    centre = np.array([3, -1, 0.2, 0.5])

    def f(x):
        return jnp.sum(jnp.sqrt((x - centre) ** 2 + 1e-40))

    sol = wrap(lambda x0: solve(f, x0, constraints=constraint(lambda x: x @ x, upper=1)))(
        np.ones(4)
    )
    assert sol.success and sol.num_dual_steps > 0
    assert_allclose(sol.value, 4 - 1.42**0.5, rtol=1e-7)


def test_a_constraint_with_a_reverse_rule_only():
    @jax.custom_vjp
    def squares(x):
        return jnp.stack([x @ x, x @ x - 1, x[0] ** 2])

    squares.defvjp(
        lambda x: (squares(x), x), lambda x, m: (2 * x * (m[0] + m[1] + m[2] * np.array([1.0, 0])),)
    )
    sol = solve(
        lambda x: distance(x, np.array([3.0, 4])),
        np.zeros(2),
        constraints=constraint(squares, upper=1),
    )
    assert sol.success and sol.num_evals < 30
    assert_allclose(sol.x, [0.6, 0.8])


def test_the_nearest_correlation_matrix(dtype, agree):
    """Higham's example, with the cone as the prox and as a penalty."""
    given = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    ones = constraint(lambda x, _: jnp.diagonal(x), lower=1, upper=1)
    for options in ({"prox": prox.psd()}, {"penalties": penalty(prox.psd())}):
        sol = solve(distance, np.eye(3), args=(given,), constraints=ones, **options)
        assert sol.success
        agree(np.asarray(sol.x)[0], [1, 0.760690, 0.157298])


def test_the_cone_holds_at_every_call(dtype):
    rng = np.random.default_rng(4)
    given = rng.normal(size=(2, 6, 6)).astype(dtype)
    weights = rng.uniform(1, 5, (2, 6, 6)).astype(dtype)
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(weights * (x - given) ** 2)

    sol = solve(f, given, prox=prox.psd())
    jax.effects_barrier()
    x = cp.Variable((6, 6), PSD=True)
    conic(cp.sum(cp.multiply(weights[1], (x - given[1]) ** 2)))
    assert sol.success and np.array_equal(seen, np.swapaxes(seen, -1, -2))
    assert np.linalg.eigvalsh(seen).min() >= -1e3 * np.finfo(dtype).eps
    assert_allclose(sol.x[1], x.value, atol=2e-3 if dtype == np.float32 else 3e-5)


def test_a_hundred_thousand_sparse_rows():
    size = 100_000
    centre = np.random.default_rng(5).normal(size=(size, 2))
    rows = scipy.sparse.kron(scipy.sparse.eye(size), [[1.0, 1.0]], "csr")
    sol = solve(distance, 0 * centre, args=(centre,), constraints=constraint(rows, upper=0))
    excess = np.maximum(centre.sum(1), 0) / 2
    assert sol.success and sum(leaf.size for leaf in jax.tree.leaves(sol.state)) < 80 * centre.size
    assert_allclose(sol.multipliers[0], excess, atol=1e-6)


def test_the_method_of_the_paper_inside():
    sol = solve(
        distance,
        np.zeros(2),
        args=(1.0,),
        constraints=constraint(np.ones(2), upper=1),
        method=paper_method(),
    )
    assert sol.success
    assert_allclose([*sol.x, sol.multipliers[0]], 0.5, atol=1e-6)


def test_a_start_on_a_saddle_of_the_sphere(dtype, agree):
    sphere = constraint(lambda x: x @ x, lower=1, upper=1)
    sol = solve(lambda x: jnp.array([3.0, 1, 2]) @ x**2, np.array([0.0, 0, 1]), constraints=sphere)
    assert sol.success
    agree(np.abs(sol.x), [0, 1, 0])


def test_a_solution_at_zero_where_the_rows_touch(dtype):
    """Hock and Schittkowski's 17."""
    sol = solve(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        np.array([-2.0, 1]),
        prox=prox.box([-0.5, -np.inf], [0.5, 1]),
        constraints=constraint(lambda x: x[::-1] ** 2 - x, lower=0),
    )
    assert sol.success
    assert_allclose(sol.x, 0, atol=1e-3)


def test_a_penalty_that_rounding_keeps_too_high_is_no_success():
    """In float32, misses that each row may have would add up to 0.6% of F."""
    series = bent_series(1)
    x = cp.Variable(200)
    least = conic(cp.sum_squares(x - series) / 2 + 20 * cp.norm1(cp.diff(x, 2)))
    with jax.enable_x64(False):
        single = series.astype(np.float32)
        bends = penalty(prox.l1(20.0), lambda x, _: jnp.diff(x, 2))
        sol = solve(distance, single, args=(single,), penalties=bends)
    assert sol.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert float(sol.value) <= least * (1.001 if sol.success else 1.02)

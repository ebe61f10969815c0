"""Constraints with the other options of `solve`, under transformations, and through `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import gmm_jax
from gmm_jax import Status, constraint, penalty, prox, solve
from tests.frontends.common import BOTH_METHODS, distance

CENTRE = np.array([3.0, 4.0])


def in_disc(radius, centre=CENTRE, **options):
    """x is the centre, shortened to the radius. The multiplier is `(|centre| / radius - 1) / 2`."""
    disc = constraint(lambda x, _: x @ x, upper=radius * jnp.abs(radius))
    return solve(distance, jnp.zeros(2), args=(centre,), constraints=disc, **options)


@pytest.mark.quick
def test_one_infeasible_instance_leaves_its_batch_alone():
    def fit(radius):
        sol = in_disc(radius)
        return sol.value, sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(jnp.array([1.0, -1.0, 9.0]))
    assert sol.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    assert_allclose(sol.x[::2], [CENTRE / 5, CENTRE], atol=1e-7)
    assert_allclose(sol.multipliers[0][::2], [2, 0], atol=1e-6)
    assert_allclose(slopes, [-4, np.nan, 0], atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_limit_and_in_f(dtype, mode):
    def fields(radius, centre):
        sol = in_disc(radius, centre)
        return sol.x, sol.value, sol.multipliers[0], sol.grad

    def exact(radius, centre):
        x = radius * centre / jnp.linalg.norm(centre)
        return x, distance(x, centre), (jnp.linalg.norm(centre) / radius - 1) / 2, x - centre

    found, expected = (jax.jit(mode(fn, (0, 1)))(2.0, jnp.array(CENTRE)) for fn in (fields, exact))
    for actual, wanted in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(actual, wanted, atol=2e-3 if dtype == np.float32 else 1e-6)


def test_derivatives_in_the_data_of_a_constraint_and_the_weight_of_a_penalty():
    rng = np.random.default_rng(0)
    centre, rows, change = rng.normal(size=8), rng.normal(size=(5, 8)), rng.normal(size=(5, 8))

    def fit(p):
        matrix = rows + p * change
        sol = solve(
            distance,
            jnp.zeros(8),
            args=(centre,),
            prox=prox.l1(0.05),
            constraints=constraint(
                jnp.vstack([matrix, 2 * matrix[:2]]), upper=-0.3 * np.r_[[1] * 5, 2, 2]
            ),
            penalties=penalty(prox.l1(0.1 + p), lambda x, _: jnp.diff(x)),
        )
        return jnp.append(sol.x, sol.value)

    both = jax.jit(lambda p: (fit(p), jax.jacrev(fit)(p)))
    expected = (both(1e-4)[0] - both(-1e-4)[0]) / 2e-4
    assert np.abs(expected).max() > 0.1
    assert_allclose(both(0.0)[1], expected, atol=1e-4)


def test_the_vertex_of_a_linear_programme_follows_its_limits():
    rows = np.array([[1.0, 2], [3, 1], [1, 1]])

    def vertex(limits):
        return solve(
            lambda x: -jnp.sum(x), jnp.zeros(2), constraints=constraint(rows, upper=limits)
        ).x

    expected = np.column_stack([np.linalg.inv(rows[:2]), np.zeros(2)])
    assert_allclose(jax.jacrev(vertex)(jnp.array([4.0, 6, 9])), expected, atol=1e-7)


def test_the_derivative_of_a_projection_onto_the_cone():
    def nearest(p):
        matrix = jnp.array([[1, p], [p, 1]])
        return solve(distance, jnp.eye(2), args=(matrix,), prox=prox.psd()).x

    assert_allclose(jax.jacrev(nearest)(2.0), np.full((2, 2), 0.5), atol=1e-7)


def test_a_pytree_with_fixed_entries_aux_history_and_a_callback():
    def f(x):
        return distance(x["w"], 1.0) + distance(x["b"], 1.0), {"total": jnp.sum(x["w"]) + x["b"]}

    values = []
    sol = solve(
        f,
        {"b": 0.25, "w": np.zeros(2)},
        fixed={"b": True, "w": False},
        constraints=constraint(np.ones(3), upper=1.25),
        penalties=penalty({"b": None, "w": prox.l1(0.1)}),
        has_aux=True,
        history=True,
        callback=lambda state: values.append(
            (state.value, f(state.x)[0] + 0.1 * jnp.sum(jnp.abs(state.x["w"])))
        ),
    )
    assert sol.success and sol.x["b"] == 0.25
    assert_allclose(sol.x["w"], 0.5, atol=1e-7)
    assert_allclose([sol.aux["total"], sol.multipliers[0], sol.grad["b"]], [1.25, 0.4, -0.75], 1e-6)
    assert_allclose(sol.multipliers[1]["w"], 0.1, atol=1e-7)
    reported, true = np.transpose(values)
    assert_allclose(reported, true, rtol=1e-12)
    assert_allclose(sol.history.value[1 : sol.num_steps + 1], true, rtol=1e-12)
    assert_allclose(sol.value, true[-1], rtol=1e-12)


def test_a_given_gradient_and_a_progress_bar(capsys):
    pytest.importorskip("tqdm")
    sol = solve(
        lambda x: (distance(x, CENTRE), x - CENTRE),
        np.zeros(2),
        value_and_grad=True,
        penalties=penalty(prox.l2_ball(1)),
        progress=True,
    )
    jax.effects_barrier()
    assert sol.success and sol.violation < 1e-8 and "F=8" in capsys.readouterr().err
    assert_allclose(sol.multipliers[0], 0.8 * CENTRE, atol=1e-6)


@BOTH_METHODS
def test_a_warm_start_keeps_the_multipliers(method):
    cold = in_disc(1.0, method=method)
    again = in_disc(1.0, state=cold.state, method=method)
    assert again.success and 2 * again.num_evals < cold.num_evals
    moved = in_disc(2.0, state=cold.state, method=method)
    assert moved.success
    assert_allclose(moved.multipliers[0], 0.75, atol=1e-6)


@BOTH_METHODS
def test_the_budget_bounds_all_calls_and_a_run_goes_on(method):
    sol = in_disc(1.0, max_evals=6, method=method)
    assert sol.status == Status.MAX_EVALS and sol.num_evals == 6
    assert_allclose(sol.value, distance(sol.x, CENTRE))
    assert_allclose(sol.violation, max(sol.x @ sol.x - 1, 0))
    for _ in range(30):
        sol = sol if sol.success else in_disc(1.0, max_evals=12, state=sol.state, method=method)
    assert sol.success
    assert_allclose(sol.x, CENTRE / 5, atol=1e-7)


def test_a_callback_stops_the_run():
    assert in_disc(1.0, callback=lambda state: state.num_steps == 3).status == Status.STOPPED


def test_new_limits_compile_nothing(compilations):
    in_disc(1.0)
    compilations.clear()
    assert in_disc(2.0).success and not compilations


def test_no_constraints_leave_the_program_as_it_is():
    def text(**options):
        run = jax.jit(lambda x: solve(distance, x, args=(1.0,), **options))
        return run.lower(np.zeros(2)).as_text()

    assert text() == text(constraints=[], penalties=None)
    sol = solve(distance, np.zeros(2), args=(1.0,))
    assert sol.multipliers == () and sol.violation == 0 and sol.state.multipliers is None


def test_a_sparse_row_of_one_axis():
    row = constraint(scipy.sparse.coo_array(np.ones(2)), upper=1)
    assert_allclose(solve(distance, np.zeros(2), args=(1.0,), constraints=row).x, 0.5)


def test_redundant_equations_keep_the_derivative(dtype):
    rows = np.array([[1.0, 1, 0], [0, 1, 1], [1, 2, 1], [2, 2, 0]])

    def nearest(centre):
        equations = constraint(rows, lower=rows.sum(1), upper=rows.sum(1))
        return solve(distance, jnp.zeros(3), args=(centre,), constraints=equations).x

    along = np.array([1, -1, 1])
    assert_allclose(jax.jacrev(nearest)(jnp.arange(3.0)), np.outer(along, along) / 3, atol=1e-3)


def test_a_matrix_with_no_rows():
    sol = solve(
        distance, np.zeros(2), args=(1.0,), constraints=constraint(np.zeros((0, 2)), upper=0)
    )
    assert sol.success and sol.multipliers[0].shape == (0,)


def square(x):
    return x * x


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"constraints": constraint(square, lower=1, upper=0)}, "must not exceed"),
        (lambda: {"constraints": constraint(square)}, "`lower`, `upper` or both"),
        (lambda: {"constraints": constraint(square, upper=np.ones(3))}, r"\[0\]` does not fit"),
        (lambda: {"constraints": constraint(np.ones((1, 3)), upper=1)}, "3 columns for 2"),
        (lambda: {"constraints": constraint(lambda x: x <= 1, upper=1)}, "must return floats"),
        (lambda: {"constraints": constraint(jnp.log, upper=1)}, "not finite at x0"),
        (lambda: {"constraints": constraint(np.sin, upper=1)}, "`fun` must be written in JAX"),
        (lambda: {"constraints": constraint("x", upper=1)}, "a function of x or a matrix"),
        (lambda: {"constraints": constraint([[1, np.nan]], upper=1)}, "NaN or infinite"),
        (lambda: {"constraints": constraint(aslinearoperator(np.eye(2)), upper=1)}, "Operator"),
        (lambda: {"constraints": prox.nonnegative()}, "must come from gmm_jax.constraint"),
        (lambda: {"constraints": constraint(square, upper=1), "target": 0}, "`target` cannot"),
        (lambda: {"penalties": penalty(square, prox.l1(1))}, "must come from gmm_jax.prox"),
        (lambda: {"penalties": penalty(prox.psd())}, "square matrices"),
        (lambda: {"state": in_disc(1.0).state}, "does not fit this call"),
    ],
)
def test_mistakes_name_their_cause(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(lambda x: distance(x, 1.0), np.zeros(2), **options())


def test_traced_mistakes_give_a_status():
    def status(start, lower):
        limit = constraint(jnp.log, lower=lower, upper=1)
        return solve(lambda x: distance(x, 1.0), start, constraints=limit).status

    found = jax.vmap(status)(jnp.array([2.0, -1, 2]), jnp.array([0.5, 0.5, 2]))
    assert found.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.INVALID_INPUT]


def test_there_is_no_gap_under_constraints():
    with pytest.raises(ValueError, match="constraints"):
        gmm_jax.optimality_gap(in_disc(1.0))


def sphere(x):
    return x @ x


FORMS = {
    "dicts": [
        {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: sphere(x) - 40, "jac": lambda x: 2 * x},
    ],
    "objects": [
        so.NonlinearConstraint(
            np.prod, 25, np.inf, jac=lambda x: scipy.sparse.csr_array([np.prod(x) / x])
        ),
        so.NonlinearConstraint(sphere, 40, 40),
    ],
}


@pytest.mark.parametrize("jac", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_hock_and_schittkowski_71_through_scipy(form, jac):
    def fun(x):
        value = x[0] * x[3] * x[:3].sum() + x[2]
        slopes = x[0] * x[3] * np.array([1, 1, 1, 0]) + x[:3].sum() * np.array([x[3], 0, 0, x[0]])
        return (value, slopes + np.array([0, 0, 1, 0])) if jac else value

    result = so.minimize(
        fun,
        [1, 5, 5, 1],
        jac=jac,
        bounds=[(1, 5)] * 4,
        constraints=FORMS[form],
        method=gmm_jax.minimize,
    )
    assert result.success and result.maxcv < 1e-6
    assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-5)
    assert_allclose(np.ravel(result.multipliers), [-0.5522937, 0.1614686], atol=1e-3)


@pytest.mark.parametrize(
    ("rows", "lower", "upper", "multipliers"),
    [
        ([[1, 1]], 1, 1, 3),
        ([[1, 1], [1, 1]], 1, 1, 3),
        (scipy.sparse.csr_array([[1, 1], [1, 0]]), -np.inf, [1, 5], 3),
    ],
)
def test_linear_constraints_through_scipy(rows, lower, upper, multipliers):
    result = gmm_jax.minimize(
        lambda x: (np.sum((x - CENTRE) ** 2) / 2, x - CENTRE),
        np.zeros(2),
        jac=True,
        constraints=so.LinearConstraint(rows, lower, upper),
    )
    assert result.success and result.maxcv < 1e-8
    assert_allclose([*result.x, result.multipliers[0].sum()], [0, 1, multipliers], atol=1e-6)


def test_an_infeasible_problem_through_scipy():
    result = gmm_jax.minimize(sphere, [1, 2], constraints=so.NonlinearConstraint(sphere, -9, -1))
    assert not result.success and "meets the constraints" in result.message
    assert result.maxcv == pytest.approx(1, rel=1e-3)

"""`accelerated_method` against its proof, and against known solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gmm_jax
from benchmarks.problems.standard import log_sum_exp
from gmm_jax import Status, accelerated_method, geometry, prox
from gmm_jax._stored.conversion import to_iterate

SIZE = 20


def tilted_squares(x, A, centre, tilt):
    return jnp.sum((A @ (x - centre)) ** 2) / 2 + tilt @ (x - centre)


def known_problem(name, seed, rows=15):
    """The term, its value and prox in NumPy, and data whose minimiser is `centre`."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, SIZE)) * np.geomspace(0.05, 1, SIZE)
    term, value, shrink = {
        "smooth": (None, lambda x: 0.0, lambda v, t: v),
        "l1": (
            prox.l1(0.3),
            lambda x: 0.3 * np.abs(x).sum(),
            lambda v, t: np.sign(v) * np.maximum(np.abs(v) - 0.3 * t, 0),
        ),
        "box": (prox.box(-0.5, 1), lambda x: 0.0, lambda v, t: np.clip(v, -0.5, 1)),
    }[name]
    point = rng.normal(size=SIZE)
    centre = shrink(point, 1)
    return term, value, shrink, (A, centre, centre - point)


@pytest.mark.parametrize("memory", [0, 8])
@pytest.mark.parametrize("name", ["smooth", "l1", "box"])
def test_the_invariant_and_the_rate_hold_at_every_step(name, memory):
    term = known_problem(name, 0)[0]
    options = {"prox": term, "method": accelerated_method(memory, L0=1.0), "tol": 0}

    def scan(*args):
        def advance(state, _):
            state = gmm_jax.step(tilted_squares, state, args=args, **options)
            return state, state

        first = gmm_jax.init(tilted_squares, jnp.zeros(SIZE), args=args, **options)
        return jax.lax.scan(advance, first, length=60)[1]

    scan = jax.jit(scan)
    for seed in range(5):
        _, psi, shrink, args = known_problem(name, seed)
        centre = args[1]
        largest_L = 2 * np.linalg.norm(args[0], 2) ** 2
        states = jax.device_get(scan(*args))
        since_restart = 0
        last_anchor = np.zeros(SIZE)
        for k in range(60):
            state = jax.tree.map(lambda leaf, k=k: leaf[k], states)
            weight = to_iterate(state).own.weight
            (anchor,) = to_iterate(state).own.anchor
            gap = state.value - psi(centre)
            since_restart = since_restart + 1 if np.array_equal(anchor, last_anchor) else 0
            last_anchor = anchor
            assert np.linalg.norm(state.x - centre) <= np.linalg.norm(centre) * (1 + 1e-12)
            assert weight >= since_restart**2 / (4 * largest_L)
            if weight == 0:
                continue

            slope = state.cuts["gradients"][0][0]

            def mix(u, state=state, slope=slope):
                return state.f - state.cuts["errors"][0] + slope @ (u - state.x)

            v = shrink(anchor - weight * slope, weight)
            bound = mix(v) + psi(v) + np.sum((v - anchor) ** 2) / (2 * weight)
            assert mix(centre) <= 1e-12  # l lies below f, which is zero there
            assert state.value <= bound + 1e-12
            assert gap <= np.sum((anchor - centre) ** 2) / (2 * weight) + 1e-12
        assert state.num_steps >= 50 or gap < 1e-12


@pytest.mark.parametrize("memory", [0, 16])
def test_restarts_make_the_rate_linear(memory):
    """Each further factor of 1e4 takes no more calls than a multiple of the condition's root."""
    curvatures = np.geomspace(1e-3, 1, 200)
    sol = gmm_jax.solve(
        lambda x: curvatures @ x**2 / 2,
        np.ones(200),
        method=accelerated_method(memory),
        target=1e-24,
        tol=0,
        history=True,
    )
    assert sol.status == Status.TARGET_REACHED
    history = jax.device_get(sol.history)
    calls = [history.num_evals[np.argmax(history.value <= 10.0**-k)] for k in range(4, 25, 4)]
    assert np.diff(calls).max() <= 4 * np.log(1e4) * 1e3**0.5


def test_memory_saves_calls_on_the_problem_of_the_paper():
    problem = log_sum_exp(100, 0.05)
    target = problem.f(np.zeros(100), *problem.args) + 1e-4
    methods = (accelerated_method(), accelerated_method(0), gmm_jax.paper_method(16, delta=5e-5))
    runs = [
        gmm_jax.solve(problem.f, problem.x0, args=problem.args, method=method, target=target)
        for method in methods
    ]
    assert all(sol.success for sol in runs)
    assert 1.3 * int(runs[0].num_evals) <= min(int(sol.num_evals) for sol in runs[1:])


TERMS = {
    "elastic net": prox.elastic_net(0.1, 0.1, lower=-0.2),
    "simplex": prox.simplex(),
    "ball": prox.l2_ball(0.5),
    "groups": prox.group_l1(0.5),
    "nuclear norm": prox.nuclear_norm(0.5),
    "variation": prox.total_variation(0.3),
    "equations": prox.linear_equality(np.ones(SIZE), 1.0, lower=-0.1),
}


@pytest.mark.parametrize("name", TERMS)
def test_every_kind_of_prox_agrees_with_the_default(name, default_modes):
    A, centre, _ = known_problem("smooth", 1, rows=40)[3]
    default, sol = (
        gmm_jax.solve(
            lambda x: jnp.sum((A @ (x.ravel() - centre)) ** 2) / 2,
            np.zeros((5, 4)),
            prox=TERMS[name],
            method=method,
        )
        for method in (None, accelerated_method())
    )
    assert sol.success
    np.testing.assert_allclose(sol.x, default.x, atol=1e-5)
    assert np.array_equal(sol.x == 0, default.x == 0)


def test_f_only_sees_feasible_points(dtype):
    seen = []
    centre = np.linspace(-1, 1, 8).astype(dtype)

    def f(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(np.arange(1, 9, dtype=dtype) ** 2 * (x - centre) ** 2)

    sol = gmm_jax.solve(f, np.ones(8), prox=prox.simplex(), method=accelerated_method())
    jax.effects_barrier()
    assert sol.success and len(seen) == sol.num_evals and np.min(seen) >= 0
    np.testing.assert_allclose(np.sum(seen, 1), 1, atol=64 * np.finfo(dtype).eps)


@pytest.mark.quick
def test_a_batch_with_derivatives_and_gaps():
    term, _, _, (A, centre, tilt) = known_problem("box", 2, rows=40)

    def fit(scale):
        args = (scale * A, centre, tilt)
        sol = gmm_jax.solve(
            tilted_squares, jnp.zeros(SIZE), args=args, prox=term, method=accelerated_method()
        )
        return sol.value, (sol, gmm_jax.optimality_gap(sol, prox=term))

    slopes, (sol, gaps) = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(jnp.array([1.0, 30.0]))
    assert sol.success.all() and np.all(sol.value <= gaps) and np.all(gaps < 1e-3)
    np.testing.assert_allclose(sol.x, [centre, centre], atol=1e-6)
    np.testing.assert_allclose(slopes, 0, atol=1e-9)


@pytest.mark.parametrize("memory", [0, 16])
def test_the_gap_of_an_unfinished_run_is_a_bound(memory):
    term, _, _, args = known_problem("box", 3)
    for budget in (1, 4, 15, 40):
        options = {"method": accelerated_method(memory), "max_evals": budget}
        sol = gmm_jax.solve(tilted_squares, np.zeros(SIZE), args=args, prox=term, **options)
        assert sol.value <= gmm_jax.optimality_gap(sol, prox=term) < np.inf


def test_a_function_that_is_not_convex_ends_at_a_minimiser():
    def rosenbrock(x):
        return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    sol = gmm_jax.solve(rosenbrock, np.array([-1.2, 1]), method=accelerated_method())
    assert sol.success
    np.testing.assert_allclose(sol.x, 1, atol=1e-4)


def test_a_function_that_is_not_smooth_is_no_false_success():
    A = known_problem("smooth", 4, rows=60)[3][0]
    b = np.random.default_rng(4).normal(size=60)
    least = -scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(SIZE), bounds=(-1, 1)).fun
    sol = gmm_jax.solve(
        lambda x: jnp.sum(jnp.abs(A @ x - b)), np.zeros(SIZE), method=accelerated_method()
    )
    assert least - 1e-9 <= sol.value < np.abs(b).sum()
    assert sol.value <= least * (1 + 1e-5) or sol.status in (Status.STALLED, Status.MAX_EVALS)


def test_a_diagonal_operator_is_used():
    curvatures = np.geomspace(1e-6, 1e6, 10)
    sol = gmm_jax.solve(
        lambda x: curvatures @ (x - 1) ** 2,
        np.zeros(10),
        geometry=geometry.euclidean(curvatures),
        method=accelerated_method(),
    )
    assert sol.success and sol.num_evals < 200
    np.testing.assert_allclose(sol.x, 1, atol=1e-7)


def test_what_is_refused():
    with pytest.raises(ValueError, match="Euclidean"):
        gmm_jax.solve(jnp.sum, np.ones(2), geometry=geometry.entropy(), method=accelerated_method())
    with pytest.raises(ValueError, match="memory"):
        accelerated_method(-1)
    with pytest.raises(ValueError, match="L0"):
        accelerated_method(L0=0)

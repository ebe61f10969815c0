"""`fixed`, `callback`, `sol.grad` and Ctrl-C."""

import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import gmm_jax
from gmm_jax import Status, prox, solve
from tests.frontends.common import distance, least_squares, train

RNG = np.random.default_rng(0)
FEATURES, TARGETS = RNG.normal(size=(20, 4)) + 1, RNG.normal(size=20)
DATA, START = (FEATURES, TARGETS), np.array([0.1, 0.7, -0.3, 0.2])
MASK = np.array([False, True, True, False])


def rest(bounds=(-np.inf, np.inf)):
    left = TARGETS - FEATURES[:, MASK] @ START[MASK]
    return scipy.optimize.lsq_linear(FEATURES[:, ~MASK], left, bounds, "bvls").x


@pytest.mark.parametrize("method", [None, gmm_jax.paper_method()], ids=["default", "paper"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.1, 0.5)], ids=["free", "box"])
def test_fixed_entries_keep_their_start(method, bounds):
    term = prox.box(*bounds) if np.isfinite(bounds[0]) else None
    sol = solve(least_squares, START, args=DATA, fixed=MASK, prox=term, method=method)
    assert sol.success
    assert_array_equal(sol.x[MASK], START[MASK])
    assert_allclose(sol.x[~MASK], rest(bounds), atol=1e-7)
    assert_allclose(sol.grad, jax.grad(least_squares)(sol.x, *DATA), atol=1e-13)


def test_fixed_as_a_prefix_a_list_and_in_every_front_end():
    def f(x):
        return least_squares(jnp.concatenate([x["a"], x["b"]["c"]]), *DATA)

    x0, fixed = {"a": START[:2], "b": {"c": START[2:]}}, {"a": [False, True], "b": {"c": MASK[2:]}}
    state = gmm_jax.init(f, x0, fixed=fixed)
    while state.status == Status.RUNNING:
        state = gmm_jax.step(f, state, fixed=fixed)
    opt = gmm_jax.gmm(fixed=fixed)
    for x in (state.x, train(opt, f, x0, opt.init(x0), 20)[0]):
        assert (x["a"][1], x["b"]["c"][0]) == tuple(START[MASK])
        assert_allclose([x["a"][0], x["b"]["c"][1]], rest(), atol=1e-7)
    sol = solve(f, x0, fixed={"a": False, "b": True})
    assert sol.success and np.array_equal(sol.x["b"]["c"], START[2:])
    assert solve(f, x0, fixed=True).success


def test_the_derivative_in_a_fixed_entry_profiles_the_rest():
    jacobian = jax.jacrev(lambda x0: solve(least_squares, x0, args=DATA, fixed=MASK).x)(START)
    assert_allclose(jacobian[MASK], np.eye(4)[MASK], atol=1e-12)
    expected = -np.linalg.lstsq(FEATURES[:, ~MASK], FEATURES * MASK)[0]
    assert_allclose(jacobian[~MASK], expected, atol=1e-8)


def test_a_fixed_that_does_not_fit():
    for fixed in (np.ones(3, bool), {"a": True}, np.ones(4)):
        with pytest.raises(ValueError, match="`fixed`"):
            solve(least_squares, START, args=DATA, fixed=fixed)
    sol = solve(least_squares, START, args=DATA, fixed=MASK, prox=prox.l2_ball(1.0))
    assert sol.status == Status.INVALID_INPUT and "`fixed`" in sol.message


def test_a_callback_sees_each_step_and_can_stop_the_run():
    states, whole = [], solve(least_squares, START, args=DATA, history=True, max_evals=100)
    sol = solve(least_squares, START, args=DATA, callback=states.append)
    assert sol.success and [state.num_steps for state in states] == list(
        range(1, sol.num_steps + 1)
    )
    assert_allclose([state.value for state in states], whole.history.value[1 : len(states) + 1])
    stopped = solve(least_squares, START, args=DATA, callback=lambda state: state.num_steps == 3)
    assert stopped.status == Status.STOPPED and not stopped.success and stopped.num_steps == 3
    for state in (stopped.state, states[2]):
        assert_array_equal(solve(least_squares, START, args=DATA, state=state).x, sol.x)
    with pytest.raises(TypeError, match="`callback` runs in Python"):
        jax.jit(lambda x: solve(distance, x, args=(1.0,), callback=print))(START)


def test_ctrl_c_ends_an_endless_solve():
    code = (
        "import signal, jax.numpy as jnp, gmm_jax\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def run(k): gmm_jax.solve(lambda x: jnp.cosh(x).sum(), jnp.ones(9), tol=0, max_evals=k)\n"
        "run(100); print('ready', flush=True); run(10**9)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()

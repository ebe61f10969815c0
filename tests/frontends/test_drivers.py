"""One core under its drivers: from Python, fused with f, and under a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gmm_jax
from benchmarks.problems.standard import squared_loss
from gmm_jax._drivers import python
from tests.frontends.test_solve import DATA, START, fit

BALL = gmm_jax.constraint(lambda x, *_: x @ x, upper=0.05)
OPTIONS = {
    "smooth": {},
    "l1": {"prox": gmm_jax.prox.l1(0.05)},
    "constrained": {"constraints": BALL},
    "dual": {"method": gmm_jax.Method(pairs=0)},
    "paper": {"method": gmm_jax.paper_method()},
    "accelerated": {"method": gmm_jax.accelerated_method()},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_all_three_take_the_same_steps(name, monkeypatch):
    def run():
        return fit(history=True, max_evals=2000, **OPTIONS[name])

    monkeypatch.setattr(python, "CALLS_FROM_PYTHON", 2000)
    unfused = run()
    monkeypatch.setattr(python, "CALLS_FROM_PYTHON", 4)
    for other in (run(), jax.jit(run)()):
        assert other.success and unfused.success
        assert_allclose(other.x, unfused.x, atol=1e-6)
        # Later on, rounding may part them.
        assert_allclose(other.history.value[:6], unfused.history.value[:6], rtol=1e-6)
        assert_array_equal(other.history.num_evals[:6], unfused.history.num_evals[:6])


@pytest.mark.parametrize("stop", [3, 4, 5, 11])
def test_a_run_goes_on_exactly_across_the_turn_to_the_fused_loop(stop, monkeypatch):
    monkeypatch.setattr(python, "CALLS_FROM_PYTHON", 4)
    whole = fit()
    rest = fit(state=fit(max_evals=stop).state)
    assert_array_equal(rest.x, whole.x)
    assert stop + rest.num_evals == whole.num_evals + 1


@pytest.mark.parametrize("name", ["smooth", "l1", "constrained"])
def test_an_edit_of_f_compiles_only_its_gradient(name, compilations, monkeypatch):
    monkeypatch.setattr(python, "CALLS_FROM_PYTHON", 2000)
    power = 4 + 2 * list(OPTIONS).index(name)
    fit(**OPTIONS[name])
    compilations.clear()
    edited = gmm_jax.solve(
        lambda x, *data: squared_loss(x, *data) + jnp.sum(x**power),
        START,
        args=DATA,
        **OPTIONS[name],
    )
    assert jax.device_get(edited.success) and len(compilations) == 1


def test_an_eager_derivative_compiles_no_loop_around_f(caplog):
    def value(targets):
        return gmm_jax.solve(squared_loss, START, args=(DATA[0], targets)).value

    with jax.log_compiles():
        slope = jax.grad(value)(DATA[1])
    assert "whole_run" not in caplog.text
    best = np.linalg.lstsq(*DATA)[0]
    assert_allclose(slope, jax.grad(squared_loss, 2)(best, *DATA), atol=1e-9)

"""`least_squares` under transformations, and with the options of `solve`."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from flax import serialization
from numpy.testing import assert_allclose, assert_array_equal

import gmm_jax
from gmm_jax import Status, least_squares, prox
from tests.fitting.common import NOISE, START, T, Y, by_scipy, residuals


def fit(y=Y, **options):
    return least_squares(residuals, START, args=(T, y), **options)


@pytest.mark.quick
def test_each_instance_of_a_batch_ends_as_it_would_alone():
    """The second is flat, so its rate is not determined. The third fails."""
    batch = np.stack([Y, np.ones(40), np.full(40, np.nan), Y + 0.1 * NOISE[::-1]])
    sol = jax.jit(jax.vmap(lambda y: fit(y, prox=prox.box(0, 4.9))))(batch)
    assert_array_equal(sol.success, [True, True, False, True])
    assert sol.value[1] < 1e-20 and np.isnan(sol.standard_errors[2]).all()
    for k in (0, 3):
        assert_allclose(sol.x[k], by_scipy(batch[k], bounds=(0, 4.9)).x, rtol=1e-7)
        alone = fit(batch[k], prox=prox.box(0, 4.9))
        assert_allclose(sol.covariance[k], alone.covariance, rtol=1e-6)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_derivatives_in_the_data_are_differences(loss):
    def rate(y):
        return fit(y, loss=loss, loss_scale=0.1, tol=1e-12).x[1]

    step = 1e-4 * NOISE[::-1]
    difference = (rate(Y + step) - rate(Y - step)) / 2
    assert_allclose(jax.grad(rate)(Y) @ step, difference, rtol=1e-5)


def test_the_derivative_of_an_error_is_no_silent_zero():
    assert np.isnan(jax.grad(lambda y: fit(y).standard_errors[0])(Y)).all()


def test_a_stored_run_goes_on_exactly():
    whole = fit(history=True, max_evals=50)
    first = fit(max_evals=4)
    state = serialization.from_bytes(first.state, serialization.to_bytes(first.state))
    second = fit(state=state)
    assert_array_equal(second.x, whole.x)
    assert first.num_evals + second.num_evals == whole.num_evals + 1
    assert whole.history.value[first.num_steps] == first.value
    assert_allclose(fit(2 * Y, state=whole.state).x, np.array([2.0, 1, 2]) * whole.x, rtol=1e-7)


def test_targets_tolerances_callbacks_and_aux():
    whole = fit()
    assert fit(target=1.0).status == Status.TARGET_REACHED
    loose = fit(tol=1e-2)
    assert loose.success and loose.num_evals < whole.num_evals
    assert_allclose(loose.x, whole.x, rtol=2e-2)
    stopped = fit(callback=lambda state: state.num_steps == 2)
    assert stopped.status == Status.STOPPED and stopped.num_steps == 2
    sol = least_squares(lambda p: (residuals(p, T, Y), {"sum": p.sum()}), START, has_aux=True)
    assert_allclose(sol.aux["sum"], sol.x.sum())


def test_a_new_model_compiles_only_its_jacobian(compilations):
    fit()
    compilations.clear()
    sol = jax.device_get(least_squares(lambda p, t, y: 2 * residuals(p, t, y), START, args=(T, Y)))
    assert sol.success and len(compilations) == 1


class Inner(NamedTuple):
    b: float
    c: float


def test_terms_and_fixed_entries_by_name():
    def distance(x):
        return sum((leaf - 9) ** 2 for leaf in jax.tree.leaves(x))

    start = {"a": 0.0, "inner": Inner(0.0, 0.0)}
    sol = gmm_jax.solve(distance, start, prox={"inner": {"c": prox.box(0, 5)}}, fixed={"a": True})
    assert_allclose(jax.tree.leaves(sol.x), [0, 9, 5])
    for option in ({"prox": {"tau": prox.box(0, 5)}}, {"fixed": {"inner": {"tau": True}}}):
        with pytest.raises(ValueError, match="'tau'"):
            gmm_jax.solve(distance, start, **option)

"""`stochastic_gmm` on mini-batches."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmm_jax
from benchmarks.experiments import stochastic


def first_update(opt, value=2.0):
    params = jnp.ones(2)
    return opt.update(jnp.array([1.0, -3.0]), opt.init(params), params, value=value)


@pytest.mark.quick
def test_the_first_step_is_adams_or_stops_at_the_bound():
    np.testing.assert_allclose(first_update(gmm_jax.stochastic_gmm(0.1))[0], [-0.1, 0.1])
    updates, _ = first_update(gmm_jax.stochastic_gmm(100.0, lower_bound=1.0))
    np.testing.assert_allclose(2 + updates @ np.array([1.0, -3]), 1, rtol=1e-6)
    assert np.all(first_update(gmm_jax.stochastic_gmm(lower_bound=5.0))[0] == 0)
    unbounded = gmm_jax.stochastic_gmm(0.1, lower_bound=-np.inf)
    np.testing.assert_allclose(first_update(unbounded)[0], [-0.1, 0.1])


def test_schedules_and_injected_hyperparameters():
    opt, params = gmm_jax.stochastic_gmm(optax.linear_schedule(0.1, 0.0, 1)), jnp.ones(2)
    updates, state = first_update(opt)
    np.testing.assert_allclose(updates, [-0.1, 0.1], rtol=1e-6)
    assert np.all(opt.update(params, state, params, value=2.0)[0] == 0)

    opt = optax.inject_hyperparams(gmm_jax.stochastic_gmm)(learning_rate=0.1)
    state = opt.init(params)
    state.hyperparams["learning_rate"] = jnp.asarray(0.01)
    np.testing.assert_allclose(jax.jit(opt.update)(params, state, params, value=2.0)[0], -0.01)


def test_a_bad_batch_is_skipped():
    updates, state = first_update(gmm_jax.stochastic_gmm(), value=np.nan)
    assert np.all(updates == 0) and state.count == 0
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize("model", stochastic.MODELS)
def test_the_defaults_match_a_tuned_adam(model, default_modes):
    with jax.enable_x64(False):
        excess = stochastic.excess_losses(model, (3e-3, 1e-2, 1.0), seeds=1, steps=1500)
    assert excess["stochastic_gmm"][2] <= 2 * excess["adam"].min()
    assert np.all(excess["stochastic_gmm"][1:] <= 1.2 * excess["momo_adam"][1:])

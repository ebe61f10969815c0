"""The transformations among optax's other tools."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import gmm_jax
from gmm_jax import prox
from tests.frontends.common import CENTRE, distance, train


@pytest.mark.parametrize("with_grad", [True, False], ids=["grad=grad", "no grad="])
def test_frozen_leaves_stay_put(with_grad):
    """After `optax.freeze` in a chain a frozen leaf does not move."""

    def f(params):
        return distance(params["free"], 1.0) + distance(params["frozen"], 5.0)

    opt = optax.chain(optax.freeze({"free": False, "frozen": True}), gmm_jax.gmm())
    params = {"free": jnp.zeros(2), "frozen": jnp.zeros(2)}
    state = opt.init(params)
    for _ in range(20):
        value, grad = jax.value_and_grad(f)(params)
        extras = {"grad": grad} if with_grad else {}
        updates, state = opt.update(grad, state, params, value=value, value_fn=f, **extras)
        params = optax.apply_updates(params, updates)
    assert_allclose(params["frozen"], 0.0)
    assert_allclose(params["free"], 1.0, rtol=1e-6)


@pytest.mark.parametrize("with_value_fn", [True, False])
def test_gmm_follows_an_injected_prox_weight(with_value_fn):
    """A new weight is a new objective: the params go on to its minimiser."""
    opt = optax.inject_hyperparams(lambda weight: gmm_jax.gmm(prox=prox.l1(weight)))(weight=2.0)
    f, params = functools.partial(distance, centre=CENTRE), jnp.zeros(2)
    params, state = train(opt, f, params, opt.init(params), 100, with_value_fn)
    assert_allclose(params, [0.0, -1.0], atol=1e-6)
    state.hyperparams["weight"] = jnp.asarray(0.5, float)
    params, state = train(opt, f, params, state, 100, with_value_fn)
    assert_allclose(params, [0.5, -2.5], atol=1e-6)


def test_bfloat16_with_value_and_grad_from_state():
    """The documented loop runs on bfloat16 params."""

    def f(x):
        return distance(x, jnp.asarray(CENTRE, x.dtype))

    opt, params = gmm_jax.gmm(), jnp.zeros(2, jnp.bfloat16)
    state = opt.init(params)
    for _ in range(15):
        value, grad = optax.value_and_grad_from_state(f)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=f)
        params = optax.apply_updates(params, updates)
    assert_allclose(params.astype(float), CENTRE, atol=0.05)


def test_map_params_on_the_state_of_stochastic_gmm():
    """`optax.tree.map_params` finds the copies of the params in the state, as it does for Adam."""
    opt, params = gmm_jax.stochastic_gmm(), {"w": jnp.zeros(3), "b": jnp.zeros(5)}
    state = optax.tree.map_params(opt, lambda leaf: leaf + 7, opt.init(params))
    changed = {leaf.shape for leaf in jax.tree.leaves(state) if np.all(leaf == 7)}
    assert changed == {(3,), (5,)}


@pytest.mark.parametrize("with_value_fn", [True, False])
def test_frozen_entries_stay_put_under_a_prox(with_value_fn):
    mask = optax.stateless(lambda g, _: g * jnp.array([1.0, 0.0]))
    opt, f = (
        optax.chain(mask, gmm_jax.gmm(prox.l1(0.5))),
        functools.partial(distance, centre=CENTRE),
    )
    params = jnp.full(2, 2.0)
    state, update = opt.init(params), jax.jit(opt.update, static_argnames="value_fn")
    for _ in range(25):
        value, grad = jax.value_and_grad(f)(params)
        extras = {"value_fn": f} if with_value_fn else {}
        updates, state = update(grad, state, params, value=value, grad=grad, **extras)
        params = optax.apply_updates(params, updates)
    assert_allclose(params, [0.5, 2.0])


def test_clipping_changes_nothing_and_weight_decay_is_not_ignored():
    f, params = functools.partial(distance, centre=CENTRE), jnp.zeros(2)
    opt = optax.chain(optax.clip(0.1), gmm_jax.gmm())
    assert_allclose(train(opt, f, params, opt.init(params), 20)[0], CENTRE)
    opt = optax.chain(optax.add_decayed_weights(0.5), gmm_jax.gmm())
    assert np.isnan(train(opt, f, params, opt.init(params), 20)[0]).all()
    with pytest.raises(ValueError, match="chain"):
        state = opt.init(params)
        for _ in range(20):
            value, grad = jax.value_and_grad(f)(params)
            updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=f)
            params = optax.apply_updates(params, updates)


@pytest.mark.parametrize("build", [gmm_jax.stochastic_gmm, gmm_jax.gmm])
def test_a_partition_whose_label_is_unused(build):
    opt = optax.partition({"ours": build(), "other": optax.sgd(1.0)}, {"w": "other"})
    params = {"w": jnp.ones(2)}
    updates, _ = opt.update(params, opt.init(params), params, value=1.0)
    assert_allclose(updates["w"], -1)


@pytest.mark.parametrize("conjugated", [False, True])
@pytest.mark.parametrize("build", [gmm_jax.stochastic_gmm, gmm_jax.gmm])
def test_complex_gradients_in_either_convention(build, conjugated):
    centre, opt = jnp.array([1 + 2j, -1 - 1j]), build(conjugated=conjugated)

    def update(carry, _):
        z, state = carry
        value, grad = jax.value_and_grad(lambda z: jnp.sum(jnp.abs(z - centre) ** 2))(z)
        updates, state = opt.update(jnp.conj(grad) if conjugated else grad, state, z, value=value)
        return (optax.apply_updates(z, updates), state), None

    z = jnp.zeros_like(centre)
    (z, _), _ = jax.lax.scan(update, (z, opt.init(z)), length=200)
    assert_allclose(z, centre, atol=1e-2)

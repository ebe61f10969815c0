"""`gmm` in the loops that optax users write."""

import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmm_jax
from benchmarks.problems.standard import squared_loss
from gmm_jax import geometry, prox

RNG = np.random.default_rng(0)
FEATURES, TARGETS = RNG.normal(size=(30, 5)) * np.geomspace(0.3, 3, 5), RNG.normal(size=30)
FIT = np.linalg.lstsq(FEATURES, TARGETS)[0]
modes = pytest.mark.parametrize("searches", [True, False], ids=["value_fn", "value"])


def loss(x):
    return squared_loss(x, FEATURES, TARGETS)


def train(opt, f, x0, searches, count=150):
    """The params after each update, and the last state."""

    def update(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(f)(params)
        extras = {"grad": grad, "value_fn": f} if searches else {}
        updates, state = opt.update(grad, state, params, value=value, **extras)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(update, (x0, opt.init(x0)), length=count)
    return path, state


@pytest.mark.quick
def test_replaces_lbfgs_in_its_loop(dtype, close):
    opt, calls = gmm_jax.gmm(), []

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return loss(x)

    def step(carry):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(f)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(params, updates), state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (optax.tree.norm(grad) > 30 * jnp.finfo(dtype).eps))

    params, state = jax.lax.while_loop(unfinished, step, (jnp.zeros(5), opt.init(jnp.zeros(5))))
    jax.effects_barrier()
    close(params, FIT)
    assert state.count < 40 and len(calls) < 1.5 * int(state.count)


@modes
def test_stays_put_after_convergence(dtype, close, searches):
    opt = optax.chain(gmm_jax.gmm(), optax.identity())
    path, state = train(opt, loss, jnp.zeros(5), searches, 1000)
    close(path[-1], FIT)
    assert np.all(path[200:] == path[-1:])
    np.testing.assert_array_equal(gmm_jax.best_params(state), path[-1])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, opt.init(jnp.zeros(5)))


@modes
@pytest.mark.parametrize(
    ("options", "lowest"),
    [({"prox": prox.box(0.01, 1.3)}, 0.01), ({"geometry": geometry.entropy()}, 0.0)],
    ids=["box", "entropy"],
)
def test_params_stay_feasible(dtype, close, searches, options, lowest):
    centre = np.array([-1.0, 0.5, 1.2, -3.0])

    def f(x):
        return jnp.sum(jnp.arange(1.0, 5) * (x - centre) ** 2)

    path, _ = train(gmm_jax.gmm(**options), f, jnp.array([1.0, 7.7, -2.0, -777.7]), searches)
    assert path.min() >= dtype.type(lowest) and path.min() > 0
    assert lowest == 0 or path.max() <= dtype.type(1.3)
    close(path[-1], np.maximum(centre, lowest))


@modes
def test_complex_params(searches):
    def f(z):
        return jnp.sum(jnp.abs(z - (2 - 3j)) ** 2)

    path, _ = train(gmm_jax.gmm(), f, jnp.zeros(2, complex), searches, 30)
    np.testing.assert_allclose(path[-1], 2 - 3j)


@modes
def test_follows_a_changed_objective_and_moved_params(searches):
    opt = gmm_jax.gmm(prox=prox.l1(1.0))

    def f(x, centre):
        return jnp.sum((x - centre) ** 2) / 2

    params = jnp.zeros(2)
    state = opt.init(params)
    for centre, shift in ((3.0, 0), (-4.0, 0), (-4.0, 10)):
        params += shift
        for _ in range(60):
            value, grad = jax.value_and_grad(f)(params, centre)
            extras = {"value_fn": f, "centre": centre, "unused": 1} if searches else {}
            updates, state = opt.update(grad, state, params, value=value, **extras)
            params = optax.apply_updates(params, updates)
        np.testing.assert_allclose(params, centre - np.sign(centre))


def test_errors_show_the_call_to_write():
    x = jnp.zeros(5)
    for opt in (gmm_jax.gmm(), gmm_jax.stochastic_gmm()):
        with pytest.raises(TypeError, match="value=value"):
            opt.update(x, opt.init(x), x)
    opt = gmm_jax.gmm()
    with pytest.raises(TypeError, match="features=features, targets=targets"):
        opt.update(x, opt.init(x), x, value=1.0, grad=x, value_fn=squared_loss)
    with pytest.raises(ValueError, match="state of one"):
        gmm_jax.best_params(optax.adam(1.0).init(x))


@modes
def test_flax(searches):
    from flax import nnx  # here, since it may not import on the newest JAX

    model = nnx.Linear(5, 1, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, gmm_jax.gmm(), wrt=nnx.Param)

    def f(model):
        return jnp.mean((model(FEATURES)[:, 0] - TARGETS) ** 2)

    @nnx.jit
    def step(model, optimizer):
        value, grad = nnx.value_and_grad(f)(model)
        graph = nnx.graphdef(model)
        extras = {"grad": grad, "value_fn": lambda p: f(nnx.merge(graph, p))} if searches else {}
        optimizer.update(model, grad, value=value, **extras)

    for _ in range(60):
        step(model, optimizer)
    np.testing.assert_allclose(model.kernel[...][:, 0], FIT, atol=1e-8)


def test_equinox():
    model = equinox.nn.MLP(5, "scalar", 1, 0, use_final_bias=False, key=jax.random.key(0))
    opt = gmm_jax.gmm()
    state = opt.init(equinox.filter(model, equinox.is_array))

    def f(model):
        return jnp.mean((jax.vmap(model)(FEATURES) - TARGETS) ** 2)

    @equinox.filter_jit
    def step(model, state):
        value, grad = equinox.filter_value_and_grad(f)(model)
        updates, state = opt.update(grad, state, model, value=value, grad=grad, value_fn=f)
        return equinox.apply_updates(model, updates), state

    for _ in range(40):
        model, state = step(model, state)
    np.testing.assert_allclose(model.layers[0].weight[0], FIT, atol=1e-8)

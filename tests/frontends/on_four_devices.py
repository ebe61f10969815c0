"""Sharding. `test_devices.py` runs these tests in a process that has four host devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import gmm_jax
from gmm_jax import prox

SIZE = 404  # no other dimension of the iteration has this length
RATES, CENTRE = np.geomspace(1, 10, SIZE), np.linspace(-2, 2, SIZE)
LASSO = np.sign(CENTRE) * np.maximum(np.abs(CENTRE) - 1 / RATES, 0)
axis_types = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def quadratic(x, rates, centre):
    return jnp.sum(rates * (x - centre) ** 2) / 2


def shard(mesh, *arrays):
    return [jax.device_put(array, NamedSharding(mesh, P("i"))) for array in arrays]


@axis_types
@pytest.mark.parametrize("term", [None, prox.l1(1.0)])
def test_sharded_parameters(kind, term):
    mesh = jax.make_mesh((4,), ("i",), (kind,))
    with jax.set_mesh(mesh):
        inputs = shard(mesh, np.zeros(SIZE), RATES, CENTRE)
        run = jax.jit(lambda x0, *args: gmm_jax.solve(quadratic, x0, args=args, prox=term))
        # With the passes that users get, some of which the other tests turn off.
        compiled = run.lower(*inputs).compile({"xla_disable_hlo_passes": ""})
        sol = compiled(*inputs)
    np.testing.assert_allclose(sol.x, CENTRE if term is None else LASSO, atol=1e-8)
    for leaf in jax.tree.leaves(sol):
        if SIZE in leaf.shape:
            assert leaf.addressable_shards[0].data.shape[-1] == SIZE // 4
    assert not re.search(rf"[\[,]{SIZE}[\],]", compiled.as_text().split("\n", 1)[1])


@axis_types
def test_sharded_data(kind):
    rng, mesh = np.random.default_rng(0), jax.make_mesh((4,), ("i",), (kind,))
    features, targets = rng.normal(size=(40, 3)), rng.normal(size=40)

    def f(x, features, targets):
        return jnp.mean((jnp.sum(features * x[None], axis=1) - targets) ** 2)

    with jax.set_mesh(mesh):
        sol = gmm_jax.solve(f, jnp.zeros(3), args=tuple(shard(mesh, features, targets)))
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(features, targets)[0], atol=1e-8)


@pytest.mark.parametrize("how", ["shard_map", "Auto", "Explicit"])
def test_a_sharded_batch(how):
    mesh = jax.make_mesh((4,), ("i",), (getattr(AxisType, how, AxisType.Explicit),))
    centres = np.random.default_rng(1).normal(size=(8, 3))
    method = gmm_jax.Method(cuts=3, pairs=2)

    @jax.vmap
    def run(centre):
        options = {"prox": prox.l1(1.0), "method": method}
        return gmm_jax.solve(lambda x: quadratic(x, 2.0, centre), jnp.zeros(3), **options).x

    with jax.set_mesh(mesh):
        run = jax.shard_map(run, in_specs=P("i"), out_specs=P("i")) if how == "shard_map" else run
        x = jax.jit(run)(*shard(mesh, centres))
    np.testing.assert_allclose(x, np.sign(centres) * np.maximum(abs(centres) - 0.5, 0), atol=1e-8)


def test_limits_that_differ_between_devices():
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Explicit,))
    limits = np.array([0.25, 1, 4, 16])

    @jax.vmap
    def run(limit):
        ball = gmm_jax.constraint(lambda x: x @ x, upper=limit)
        return gmm_jax.solve(lambda x: -x[0], jnp.zeros(2), constraints=ball).x[0]

    with jax.set_mesh(mesh):
        x = jax.jit(jax.shard_map(run, in_specs=P("i"), out_specs=P("i")))(*shard(mesh, limits))
    np.testing.assert_allclose(x, limits**0.5, rtol=1e-8)


@axis_types
@pytest.mark.parametrize("build", [gmm_jax.gmm, gmm_jax.stochastic_gmm])
def test_sharded_optimiser_states(kind, build):
    opt, mesh = build(), jax.make_mesh((4,), ("i",), (kind,))

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(quadratic)(params, RATES, CENTRE)
        updates, state = opt.update(grad, state, params, value=value)
        return params + updates, state

    with jax.set_mesh(mesh):
        (params,) = shard(mesh, np.zeros(SIZE))
        first = opt.init(params)
        params, state = step(params, first)
    assert quadratic(np.asarray(params), RATES, CENTRE) < quadratic(0, RATES, CENTRE)
    for leaf in jax.tree.leaves((params, first, state)):
        if SIZE in leaf.shape:
            assert leaf.addressable_shards[0].data.shape[-1] == SIZE // 4
